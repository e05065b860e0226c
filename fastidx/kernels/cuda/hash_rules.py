"""The rules that turn projected values into codes, and codes into labels."""

import math

import numpy as np

from fastidx.arrays import BUCKET_BITS, BUCKET_MASK
from fastidx.kernels.cpu.lsh.hash_rules import LAST_CELL
from fastidx.kernels.cuda.grids import TEAM, TEAMS
from fastidx.kernels.cuda.runtime import DeviceArray, cuda

_LAST_CELL = np.float32(LAST_CELL)


@cuda.jit
def sign_codes(values: DeviceArray, out: DeviceArray) -> None:
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        row, code = divmod(item, out.shape[1])
        out[row, code] = values[row, code] > np.float32(0)


@cuda.jit
def cell_codes(values: DeviceArray, scale: np.float32, offsets: DeviceArray, out: DeviceArray) -> None:
    """out (n, codes) = ⌊values · scale + offsets⌋."""
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        row, code = divmod(item, out.shape[1])
        out[row, code] = math.floor(max(-_LAST_CELL, min(_LAST_CELL, values[row, code] * scale + offsets[code])))


@cuda.jit
def vertex_codes(values: DeviceArray, dimension: int, out: DeviceArray) -> None:
    """out (n, codes): twice the axis of the first largest of each `dimension` values, plus 1 if that is negative."""
    magnitudes = cuda.shared.array((TEAMS, TEAM), np.float32)
    axes = cuda.shared.array((TEAMS, TEAM), np.int32)
    team, member = divmod(cuda.threadIdx.x, TEAM)
    row, code = divmod(cuda.blockIdx.x * TEAMS + team, out.shape[1])
    largest, best = np.float32(0), 0
    if row < len(out):
        for axis in range(member, dimension, TEAM):
            magnitude = abs(values[row, code * dimension + axis])
            if magnitude > largest:
                largest, best = magnitude, axis
    magnitudes[team, member], axes[team, member] = largest, best
    cuda.syncthreads()
    if member == 0 and row < len(out):
        for other in range(1, TEAM):
            if magnitudes[team, other] > largest or (magnitudes[team, other] == largest and axes[team, other] < best):
                largest, best = magnitudes[team, other], axes[team, other]
        out[row, code] = 2 * best + (values[row, code * dimension + best] < np.float32(0))


@cuda.jit
def combine_codes(codes: DeviceArray, multipliers: DeviceArray, out: DeviceArray) -> None:
    """out (n, tables) = table << 48 | Σ codes · multipliers (tables, hashes) mod 2^48."""
    tables, hashes = multipliers.shape
    for item in range(cuda.grid(1), out.size, cuda.gridsize(1)):
        row, table = divmod(item, tables)
        bucket = 0
        for code in range(hashes):
            bucket += codes[row, table * hashes + code] * multipliers[table, code]
        out[row, table] = table << BUCKET_BITS | bucket & BUCKET_MASK


@cuda.jit
def finite_rows(values: DeviceArray, out: DeviceArray) -> None:
    """out (n,): whether all of a row's values are finite."""
    verdicts = cuda.shared.array((TEAMS, TEAM), np.bool_)
    team, member = divmod(cuda.threadIdx.x, TEAM)
    row, finite = cuda.blockIdx.x * TEAMS + team, True
    if row < len(out):
        for column in range(member, values.shape[1], TEAM):
            finite &= math.isfinite(values[row, column])
    verdicts[team, member] = finite
    cuda.syncthreads()
    if member == 0 and row < len(out):
        for other in range(1, TEAM):
            finite &= verdicts[team, other]
        out[row] = finite
