"""The one step that the hashes of terms and sets are made of."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline

_GOLDEN, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


@inline
def mixed(value: np.uint64) -> np.uint64:
    """One to one. The product carries each bit upwards, and the shift brings it down again."""
    value *= _GOLDEN
    return value ^ value >> _HALF
