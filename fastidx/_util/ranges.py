"""Many ranges of whole numbers at once."""

from __future__ import annotations

import itertools

import numpy as np


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The numbers of all these ranges, end to end."""
    return (starts - sizes.cumsum() + sizes).repeat(sizes) + np.arange(sizes.sum())


def cuts(sizes: np.ndarray, most: int) -> list[slice]:
    """Consecutive items in parts that come to less than `most` without their last item."""
    firsts = np.flatnonzero(np.diff((sizes.cumsum() - sizes) // max(1, most), prepend=-1)).tolist()
    return list(itertools.starmap(slice, itertools.pairwise([*firsts, len(sizes)])))
