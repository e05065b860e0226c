"""Where wanted values stand in each query's list: what a calibration is read from."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import load_first
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.runtime.simd import LANES

ABSENT = 1 << 40


def places_in(lists: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(n, m) the first index of each of wanted (n, m) in its row of lists (n, length), or ABSENT."""
    out = np.full(wanted.shape, ABSENT)
    _find(np.ascontiguousarray(lists), np.ascontiguousarray(wanted), out)
    return out


@kernel
def _find(lists: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
    count, length = lists.shape
    for row in range(count):
        for column in range(wanted.shape[1]):
            for at in range(0, length, LANES):
                equal = bits(load_first(lists, row * length + at, length - at) == wanted[row, column])
                if equal and at + lowest_bit(equal) < length:
                    out[row, column] = at + lowest_bit(equal)
                    break
