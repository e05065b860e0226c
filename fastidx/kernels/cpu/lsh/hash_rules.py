"""The rules that turn projected values into codes, and codes into labels.

An alternative is another code that a hash might have given a near neighbour. It is one int64, so that plain sorting
orders alternatives by cost: the bits of a float32 cost of at least 0 above, the int32 change of the code below.
"""

from typing import Any

import numpy as np

from fastidx.arrays import BUCKET_BITS, BUCKET_MASK
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load_first, store_first
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit, select
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    absolute,
    convert,
    floor,
    fma,
    lane_max,
    lane_numbers,
    lane_sum,
    maximum,
    minimum,
    reinterpret,
    splat,
)

LAST_CELL = 1 << 30  # E2LSH codes saturate here
_HIGHEST_COST = 1e30  # also stands in for NaN
_NO_ALTERNATIVE = np.iinfo(np.int64).max


@inline
def _alternatives(gaps: Any, changes: Any) -> Any:
    """A code costs the gap by which the row missed it: on real data that finds neighbours sooner than its square."""
    costs = minimum(absolute(gaps), _HIGHEST_COST)
    return convert(reinterpret(costs, np.int32), np.int64) << 32 | convert(changes, np.int64) & 0xFFFFFFFF


@kernel
def sign_codes(values: np.ndarray, out: np.ndarray) -> None:
    for at in range(0, values.size, LANES):
        left = values.size - at
        store_first(out, at, select(load_first(values, at, left) > 0, splat(np.int32(1)), 0), left)


@kernel
def sign_alternatives(values: np.ndarray, out: np.ndarray) -> None:
    """out (n, codes, 1): the other sign."""
    for at in range(0, values.size, LANES):
        left = values.size - at
        value = load_first(values, at, left)
        store_first(out, at, _alternatives(value, select(value > 0, splat(np.int32(-1)), 1)), left)


@inline
def _positions(values: np.ndarray, row: int, code: int, scale: float, offsets: np.ndarray) -> Any:
    """Sixteen values in units of the cell width."""
    left = len(offsets) - code
    positions = fma(load_first(values, row * len(offsets) + code, left), scale, load_first(offsets, code, left))
    return maximum(minimum(positions, LAST_CELL), -LAST_CELL)


@kernel
def cell_codes(values: np.ndarray, scale: float, offsets: np.ndarray, out: np.ndarray) -> None:
    """out (n, codes) = ⌊values · scale + offsets⌋."""
    codes = len(offsets)
    for row in range(len(values)):
        for code in range(0, codes, LANES):
            cells = floor(_positions(values, row, code, scale, offsets))
            store_first(out, row * codes + code, convert(cells, np.int32), codes - code)


@kernel
def cell_alternatives(values: np.ndarray, scale: float, offsets: np.ndarray, out: np.ndarray) -> None:
    """out (n, 2, codes): the nearer neighbouring cell, then the farther one."""
    codes = len(offsets)
    for row in range(len(values)):
        for code in range(0, codes, LANES):
            positions = _positions(values, row, code, scale, offsets)
            below = positions - floor(positions)
            gap, step = minimum(below, 1 - below), select(below < 0.5, splat(np.int32(-1)), 1)
            store_first(out, 2 * row * codes + code, _alternatives(gap, step), codes - code)
            store_first(out, (2 * row + 1) * codes + code, _alternatives(1 - gap, 0 - step), codes - code)


@inline
def nearest_vertex(values: np.ndarray, start: int, dimension: int) -> tuple[int, float]:
    """The code and the magnitude of the first largest coordinate."""
    magnitudes = splat(np.float32(0))
    for axis in range(0, dimension, LANES):
        magnitudes = maximum(absolute(load_first(values, start + axis, dimension - axis)), magnitudes)
    largest = lane_max(magnitudes)
    for axis in range(0, dimension, LANES):
        found = bits(absolute(load_first(values, start + axis, dimension - axis)) == largest)
        if found:
            first = min(axis + lowest_bit(found), dimension - 1)  # padding matches if all else is NaN
            return 2 * first + (item(values, start + first) < 0), largest
    return 0, largest


@kernel
def vertex_codes(values: np.ndarray, dimension: int, out: np.ndarray) -> None:
    """out (n, codes): twice the axis of the largest of each `dimension` values, plus 1 if that value is negative."""
    for code in range(out.size):
        store_first(out, code, splat(np.int32(nearest_vertex(values, code * dimension, dimension)[0]), 1), 1)


@kernel
def vertex_alternatives(values: np.ndarray, dimension: int, out: np.ndarray) -> None:
    """out (n · codes, 2 · dimension): every other vertex, unsorted, and one entry that sorts last."""
    for code in range(len(out)):
        own, largest = nearest_vertex(values, code * dimension, dimension)
        for axis in range(0, dimension, LANES):
            left, at = dimension - axis, 2 * code * dimension + axis
            value, changes = load_first(values, code * dimension + axis, left), (lane_numbers() + axis) * 2 - own
            store_first(out, at, _alternatives(largest - value, changes), left)
            store_first(out, at + dimension, _alternatives(largest + value, changes + 1), left)
        out[code, (own & 1) * dimension + (own >> 1)] = _NO_ALTERNATIVE


@kernel
def combine_codes(codes: np.ndarray, multipliers: np.ndarray, out: np.ndarray) -> None:
    """out (n, tables) = table << 48 | Σ codes · multipliers (tables, hashes) mod 2^48."""
    tables, hashes = multipliers.shape
    for row in range(len(out)):
        for table in range(tables):
            sums = splat(np.int64(0))
            for code in range(0, hashes, LANES):
                some = convert(load_first(codes, (row * tables + table) * hashes + code, hashes - code), np.int64)
                sums += some * load_first(multipliers, table * hashes + code, hashes - code)
            out[row, table] = table << BUCKET_BITS | lane_sum(sums) & BUCKET_MASK
