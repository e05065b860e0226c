"""Arrays in the form that kernels want."""

import ctypes
import math

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that starts on a cache line: a vector load across two lines costs double."""
    raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    # Several times as quick as `address_of`, which a single query notices; it needs a writable array.
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % CACHE_LINE)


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
