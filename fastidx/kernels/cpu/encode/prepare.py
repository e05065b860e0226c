"""Stored rows to centred float32 rows of order one. The arithmetic is done in the type of `mean`."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, load_streamed, store, store_first
from fastidx.kernels.cpu.runtime.simd import LANES, convert, fma, lane_sum, maximum, minimum, splat

LARGEST = 1e15  # the sum of squares of a row clipped to this is finite in float32


@kernel
def unit_factors(rows: np.ndarray, out: np.ndarray) -> None:
    """out (n,) = 1 / the length of each row, and 0 for a zero row."""
    count, dimension = rows.shape
    for row in range(count):
        squares = splat(0.0)
        for column in range(0, dimension, LANES):
            values = convert(load_streamed(rows, row * dimension + column, dimension - column), np.float64)
            squares = fma(values, values, squares)
        total = lane_sum(squares)
        out[row] = 1 / np.sqrt(total) if total > 0 else 0


@kernel
def centre(rows: np.ndarray, factors: np.ndarray, mean: np.ndarray, gain: float, out: np.ndarray) -> None:
    """out (n, d) = (rows * factors - mean) * gain. `mean` is padded to whole vectors."""
    count, dimension = rows.shape
    for row in range(count):
        for column in range(0, dimension, LANES):
            at, left = row * dimension + column, dimension - column
            values = _centred(rows, at, left, item(factors, row), mean, column)
            store_first(out, at, _clipped(values * gain), left)


@kernel
def fold(
    rows: np.ndarray, factors: np.ndarray, mean: np.ndarray, weights: np.ndarray, slots: np.ndarray, out: np.ndarray
) -> None:
    """Centre and count-sketch in one pass: 16 columns at a time, times their signed `weights`, go to 16 slots.

    Moving whole vectors needs no transpose, and each column still has a sign of its own.
    """
    count, dimension = rows.shape
    width = out.shape[1]
    for row in range(count):
        for slot in range(0, width, LANES):
            store(out, row * width + slot, splat(np.float32(0)))
        for column in range(0, dimension, LANES):
            values = _centred(rows, row * dimension + column, dimension - column, item(factors, row), mean, column)
            at = row * width + item(slots, column // LANES)
            store(out, at, load(out, at) + _clipped(values * convert(load(weights, column), mean.dtype.type)))


@kernel
def squared_lengths(rows: np.ndarray, out: np.ndarray) -> None:
    count, dimension = rows.shape
    for row in range(count):
        squares = splat(np.float32(0), 32)
        for column in range(0, dimension, 32):
            values = load_first(rows, row * dimension + column, dimension - column, 32)
            squares = fma(values, values, squares)
        out[row] = lane_sum(squares)


@inline
def _centred(rows: np.ndarray, at: int, left: int, factor: float, mean: np.ndarray, column: int) -> np.ndarray:
    return convert(load_streamed(rows, at, left), mean.dtype.type) * factor - load(mean, column)


@inline
def _clipped(values: np.ndarray) -> np.ndarray:
    return maximum(minimum(convert(values, np.float32), LARGEST), -LARGEST)
