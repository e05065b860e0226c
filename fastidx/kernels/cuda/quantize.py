"""Projected rows to int8 sketches, within the limits that the CPU's scan relies on."""

import math

import numpy as np

from fastidx.kernels.cpu.encode.quantize import LARGEST_CODE, LONGEST_HALF, TINY
from fastidx.kernels.cuda.grids import TEAM, TEAMS
from fastidx.kernels.cuda.runtime import DeviceArray, cuda, inline

_ROUNDER = np.float32(1.5 * 2**23)  # a sum with this has no bits for a fraction; `round` would go through float64


@cuda.jit
def quantize(
    reduced: DeviceArray,
    projected: DeviceArray,
    codes: DeviceArray,
    scales: DeviceArray,
    norms: DeviceArray,
    residuals: DeviceArray,
) -> None:
    """Sketch `projected` (n, width), the coordinates of the `reduced` rows in an orthonormal basis."""
    whole_squares = cuda.shared.array((TEAMS, TEAM), np.float32)
    kept_squares = cuda.shared.array((TEAMS, TEAM), np.float32)
    code_squares = cuda.shared.array((TEAMS, TEAM), np.float32)
    peaks = cuda.shared.array((TEAMS, TEAM), np.float32)
    team, member = divmod(cuda.threadIdx.x, TEAM)
    row, width = cuda.blockIdx.x * TEAMS + team, projected.shape[1]
    present = row < len(projected)
    if present:
        whole_squares[team, member], _ = _squares_and_peak(reduced, row, member)
        kept_squares[team, member], peaks[team, member] = _squares_and_peak(projected, row, member)
    cuda.syncthreads()
    low = high = peak = scale = squares = np.float32(0)
    if present:
        for other in range(TEAM):
            peak = max(peak, peaks[team, other])
            if other & 2:  # the halves take turns by pairs of columns
                high += kept_squares[team, other]
            else:
                low += kept_squares[team, other]
        longest = np.float32(LONGEST_HALF) - np.float32(math.sqrt(np.float32(width) / np.float32(8)))
        scale = max(peak / np.float32(LARGEST_CODE), np.float32(math.sqrt(max(low, high))) / longest, np.float32(TINY))
        inverse = np.float32(1) / scale
        for column in range(member, width, TEAM):
            code = projected[row, column] * inverse + _ROUNDER - _ROUNDER
            squares += code * code
            codes[row, column] = np.int32(code)
        code_squares[team, member] = squares
    cuda.syncthreads()
    if present and member == 0:
        whole = whole_squares[team, 0]
        for other in range(1, TEAM):
            whole += whole_squares[team, other]
            squares += code_squares[team, other]
        left_out = max(whole - (low + high), np.float32(0))
        scales[row], norms[row], residuals[row] = scale, squares * scale * scale + left_out, math.sqrt(left_out)


@cuda.jit
def lengthen_zero_rows(factors: DeviceArray, squared_gain: np.float32, norms: DeviceArray) -> None:
    """Under cosine, a zero row is as far away as one at right angles."""
    for row in range(cuda.grid(1), len(norms), cuda.gridsize(1)):
        if factors[row] == factors.dtype.type(0):
            norms[row] += squared_gain


@inline
def _squares_and_peak(rows: DeviceArray, row: int, member: int) -> tuple[np.float32, np.float32]:
    """Of one team member's columns."""
    squares = peak = np.float32(0)
    for column in range(member, rows.shape[1], TEAM):
        value = rows[row, column]
        squares += value * value
        peak = max(peak, abs(value))
    return squares, peak
