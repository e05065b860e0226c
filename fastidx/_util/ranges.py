"""Many ranges of whole numbers at once."""

import itertools

import numpy as np


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The numbers of all these ranges, end to end."""
    return (starts - sizes.cumsum() + sizes).repeat(sizes) + np.arange(sizes.sum())


def cuts(sizes: np.ndarray, most: int) -> list[slice]:
    """Consecutive items in parts that come to less than `most` without their last item."""
    firsts = np.flatnonzero(np.diff((sizes.cumsum() - sizes) // max(1, most), prepend=-1)).tolist()
    return list(itertools.starmap(slice, itertools.pairwise([*firsts, len(sizes)])))


def covered(starts: np.ndarray, stops: np.ndarray, unit: int) -> np.ndarray:
    """The ascending numbers of the units that some ranges reach into."""
    firsts = starts // unit
    numbers = np.sort(ranges(firsts, np.where(stops > starts, (stops - 1) // unit + 1 - firsts, 0)))
    return numbers[np.diff(numbers, prepend=-1) > 0]


def merged(numbers: np.ndarray, most_gap: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """(starts, stops) of ranges that hold some ascending numbers, and bridge gaps up to this size."""
    breaks = np.flatnonzero(np.diff(numbers) > 1 + most_gap)
    return np.concatenate([numbers[:1], numbers[breaks + 1]]), np.concatenate([numbers[breaks], numbers[-1:]]) + 1
