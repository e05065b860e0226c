"""Projected rows to int8 sketches."""

import numpy as np

from fastidx.arrays import Sketches
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import load, store
from fastidx.kernels.cpu.runtime.masks import select
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    absolute,
    convert,
    fma,
    lane_max,
    lane_numbers,
    lane_sum,
    maximum,
    rint,
    splat,
)

# See byte_dot: a pair of products must not saturate, 2 * 79 * (128 + 79) < 2**15, and by Cauchy-Schwarz the dot
# product over either half of the columns fits 16 bits if that half is no longer than 181.
LARGEST_CODE = 79
LONGEST_HALF = 181
TINY = 1e-30


@kernel
def quantize(projected: np.ndarray, whole_norms: np.ndarray, out: Sketches) -> None:
    """Sketch (n, width) projections of rows whose squared lengths before the projection were `whole_norms`."""
    count, width = projected.shape
    longest = np.float32(LONGEST_HALF - 0.5 * np.sqrt(width / 2))  # rounding may lengthen it by that much
    low_pairs = (lane_numbers() & 2) == 0
    for row in range(count):
        squares = largest = splat(np.float32(0))
        for at in range(row * width, (row + 1) * width, LANES):
            values = load(projected, at)
            squares = fma(values, values, squares)
            largest = maximum(absolute(values), largest)
        norm, low = lane_sum(squares), lane_sum(select(low_pairs, squares, 0))
        half = np.sqrt(max(low, norm - low))
        scale = max(max(lane_max(largest) / np.float32(LARGEST_CODE), half / longest), np.float32(TINY))
        inverse = np.float32(1) / scale
        squares = splat(np.float32(0))
        for at in range(row * width, (row + 1) * width, LANES):
            codes = rint(load(projected, at) * inverse)
            squares = fma(codes, codes, squares)
            store(out.codes, at, convert(convert(codes, np.int32), np.int8))
        left_out = max(whole_norms[row] - norm, np.float32(0))
        out.scales[row] = scale
        # The quantised length, not the true one: the error of a score then shrinks with the distance.
        out.norms[row] = lane_sum(squares) * scale * scale + left_out
        out.residuals[row] = np.sqrt(left_out)
