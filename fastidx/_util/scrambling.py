"""Random choices of rows that depend on nothing but their numbers."""

import numpy as np


def scrambled(numbers: np.ndarray) -> np.ndarray:
    """A uint64 for each number, all distinct and as good as random: the output function of SplitMix64."""
    mixed = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        mixed = (mixed ^ mixed >> np.uint64(shift)) * np.uint64(multiplier)
    return mixed ^ mixed >> np.uint64(31)


def sampled_numbers(count: int, size: int) -> np.ndarray:
    """`size` of the numbers below `count`, in the order of their scrambled values."""
    return np.argsort(scrambled(np.arange(count)))[:size]
