"""Checks on the values of incoming rows."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import load_streamed, store_first
from fastidx.kernels.cpu.runtime.masks import bits
from fastidx.kernels.cpu.runtime.memory import loadable
from fastidx.kernels.cpu.runtime.simd import LANES, convert, fma, maximum, minimum, splat


def usable_rows(rows: np.ndarray) -> np.ndarray:
    """(n,) True where a row holds no NaN and nothing beyond the range of float32."""
    usable = np.ones(len(rows), np.bool_)
    if rows.dtype.kind == "f":
        _check(loadable(rows), usable)
    return usable


def narrowed(rows: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    """Float rows as uint8, int8 or float32, or None if that would change a value or one is not finite."""
    limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    out = np.empty(rows.shape, dtype)
    via = np.empty(0, np.float32 if dtype.kind == "f" else np.int32)
    return out if _narrow(rows, float(limits.min), float(limits.max), via, out) else None


@kernel
def _check(rows: np.ndarray, usable: np.ndarray) -> None:
    count, dimension = rows.shape
    for row in range(count):
        zeros = splat(np.float32(0))
        for column in range(0, dimension, LANES):
            values = load_streamed(rows, row * dimension + column, dimension - column)
            zeros = fma(convert(values, np.float32), 0, zeros)  # NaN from a NaN or an infinity
        usable[row] = bits(zeros != 0) == 0


@kernel
def _narrow(rows: np.ndarray, least: float, most: float, via: np.ndarray, out: np.ndarray) -> bool:
    for at in range(0, rows.size, LANES):
        left = rows.size - at
        values = load_streamed(rows, at, left)
        small = convert(maximum(minimum(values, most), least), via.dtype.type)
        if bits(convert(small, rows.dtype.type) != values):
            return False
        store_first(out, at, convert(small, out.dtype.type), left)
    return True
