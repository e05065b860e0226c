"""Arrays in the form that kernels want."""

from __future__ import annotations

import ctypes
import math
import weakref

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64
_LEAST_RECYCLED, _MOST_RECYCLED, _MOST_IDLE_BYTES = 1 << 17, 1 << 23, 1 << 25
_idle: dict[int, list[np.ndarray]] = {1 << bits: [] for bits in range(18, 25)}  # by size


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that starts on a cache line: a vector load across two lines costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = (
        _recycled(size + CACHE_LINE)
        if _LEAST_RECYCLED < size <= _MOST_RECYCLED
        else np.empty(size + CACHE_LINE, np.uint8)
    )
    # Several times as quick as `address_of`, which a single query notices; it needs a writable array.
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % CACHE_LINE)


def _recycled(size: int) -> np.ndarray:
    """Bytes that serve again once no array refers to them. Faulting in new pages was a fifth of a short search."""
    size = 1 << size.bit_length()
    try:
        owner = _idle[size].pop()
    except IndexError:
        owner = np.empty(size, np.uint8)
    lent = np.frombuffer(owner.data, np.uint8)  # views of it refer to it, and not to its owner
    weakref.finalize(lent, _take_back, owner).atexit = False
    return lent


def _take_back(owner: np.ndarray) -> None:
    if sum(size * len(owners) for size, owners in _idle.items()) + len(owner) <= _MOST_IDLE_BYTES:
        _idle[len(owner)].append(owner)


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


def address_of(array: np.ndarray) -> int:
    return array.ctypes.data


def loadable(rows: np.ndarray) -> np.ndarray:
    """Numba has no float16: kernels take its bits as uint16, which `simd.convert` widens."""
    return rows.view(np.uint16) if rows.dtype == np.float16 else rows


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple
