"""Stored rows to centred float32 rows of order one. The arithmetic is done in the type of `factors` and `mean`."""

import math

import numpy as np

from fastidx.kernels.cpu.encode import prepare
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cuda.grids import TEAM, TEAMS
from fastidx.kernels.cuda.runtime import DeviceArray, cuda, inline

_LARGEST = np.float32(prepare.LARGEST)


@cuda.jit
def unit_factors(rows: DeviceArray, factors: DeviceArray) -> None:
    """factors (n,) = 1 / the length of each row, and 0 for a zero row.

    Rows are divided by their peak first: that keeps the squares in range without float64, which most GPUs do slowly.
    """
    peaks = cuda.shared.array((TEAMS, TEAM), factors.dtype)
    sums = cuda.shared.array((TEAMS, TEAM), factors.dtype)
    real = factors.dtype.type
    team, member = divmod(cuda.threadIdx.x, TEAM)
    row = cuda.blockIdx.x * TEAMS + team
    columns = rows.shape[1] if row < len(rows) else 0
    peak = total = real(0)
    for column in range(member, columns, TEAM):
        peak = max(peak, abs(real(rows[row, column])))
    peaks[team, member] = peak
    cuda.syncthreads()
    for other in range(TEAM):
        peak = max(peak, peaks[team, other])
    if peak > real(0):
        for column in range(member, columns, TEAM):
            value = real(rows[row, column]) / peak
            total += value * value
    sums[team, member] = total
    cuda.syncthreads()
    if member == 0 and columns:
        for other in range(1, TEAM):
            total += sums[team, other]
        factors[row] = real(1) / real(math.sqrt(total)) / peak if peak > real(0) else real(0)


@cuda.jit
def fill_ones(factors: DeviceArray) -> None:
    for row in range(cuda.grid(1), len(factors), cuda.gridsize(1)):
        factors[row] = 1


@cuda.jit
def centre(rows: DeviceArray, factors: DeviceArray, mean: DeviceArray, gain: np.float32, out: DeviceArray) -> None:
    """out (n, d) = (rows * factors - mean) * gain."""
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        row, column = divmod(item, out.shape[1])
        out[row, column] = _prepared(rows, factors, mean, row, column, gain)


@cuda.jit
def fold(
    rows: DeviceArray,
    factors: DeviceArray,
    mean: DeviceArray,
    weights: DeviceArray,
    bounds: DeviceArray,
    firsts: DeviceArray,
    out: DeviceArray,
) -> None:
    """Centre and count-sketch in one pass. Each output gathers its columns, and 16 neighbours read one stretch.

    The 16 outputs of group g sum the 16 columns from each of firsts[bounds[g] : bounds[g + 1]], times their weights.
    """
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        row, output = divmod(item, out.shape[1])
        group, offset = divmod(output, LANES)
        total = np.float32(0)
        for entry in range(bounds[group], bounds[group + 1]):
            column = firsts[entry] + offset
            if column < rows.shape[1]:
                total += _prepared(rows, factors, mean, row, column, weights[column])
        out[row, output] = total


@inline
def _prepared(
    rows: DeviceArray, factors: DeviceArray, mean: DeviceArray, row: int, column: int, weight: np.float32
) -> np.float32:
    value = (mean.dtype.type(rows[row, column]) * factors[row] - mean[column]) * weight
    return max(-_LARGEST, min(_LARGEST, np.float32(value)))
