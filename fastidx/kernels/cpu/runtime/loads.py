"""Loads from rows whose length is no multiple of a vector's."""

from __future__ import annotations

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline
from fastidx.kernels.cpu.runtime.simd import LANES, load, load_first, prefetch

_AHEAD = 1024  # values; the hardware prefetcher stops at each page


@inline
def load_left(memory: np.ndarray, at: int, left: int) -> np.ndarray:
    """Up to `left` values, then zeros. Only the last load of a row pays for a mask."""
    return load(memory, at) if left >= LANES else load_first(memory, at, left)


@inline
def load_streamed(memory: np.ndarray, at: int, left: int) -> np.ndarray:
    """`load_left` of memory that is read once, in order."""
    prefetch(memory, at + _AHEAD)
    return load_left(memory, at, left)
