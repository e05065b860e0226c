"""Randomised Walsh-Hadamard transforms, with the butterflies in shared memory.

`signs` is (transforms, rounds, length) int8 and `samples` (tables, size); each table stacks the same number of
transforms. The first round scales by size^-1/2 and each later one by length^-1/2.
"""

import numpy as np

from fastidx.kernels.cuda.grids import THREADS
from fastidx.kernels.cuda.runtime import DeviceArray, cuda, inline

TILE = 4096  # values that a block holds: several short rows, or a segment of a long one


@cuda.jit
def transform_short(
    rows: DeviceArray,
    signs: DeviceArray,
    samples: DeviceArray,
    scale: np.float32,
    rescale: np.float32,
    out: DeviceArray,
) -> None:
    """Every round and the sampling of one transform of TILE / length rows, without leaving shared memory."""
    tile = cuda.shared.array(TILE, np.float32)
    (transforms, rounds, length), (tables, size), thread = signs.shape, samples.shape, cuda.threadIdx.x
    row_tile, transform = divmod(cuda.blockIdx.x, transforms)
    first_row = row_tile * (TILE // length)
    height = min(TILE // length, len(rows) - first_row)
    for turn in range(rounds):
        for item in range(thread, height * length, THREADS):
            column, value = item & (length - 1), np.float32(0)
            if turn:
                value = tile[item] * rescale
            elif column < rows.shape[1]:
                value = rows[first_row + item // length, column] * scale
            tile[item] = value * np.float32(signs[transform, turn, column])
        _butterflies(tile, height * length, length)
    table, stack = divmod(transform, transforms // tables)
    taken = min(length, size - stack * length)
    for item in range(thread, height * taken, THREADS):
        row, place = divmod(item, taken)
        output = stack * length + place
        out[first_row + row, table * size + output] = tile[row * length + samples[table, output]]


@cuda.jit
def transform_segments(
    source: DeviceArray, signs: DeviceArray, transform: int, turn: int, scale: np.float32, work: DeviceArray
) -> None:
    """Start a round of a long transform: the signs, and the butterflies inside each segment. `source` may be `work`."""
    tile = cuda.shared.array(TILE, np.float32)
    row, segment = divmod(cuda.blockIdx.x, work.shape[1] // TILE)
    for item in range(cuda.threadIdx.x, TILE, THREADS):
        column = segment * TILE + item
        value = source[row, column] * scale if column < source.shape[1] else np.float32(0)
        tile[item] = value * np.float32(signs[transform, turn, column])
    _butterflies(tile, TILE, TILE)
    for item in range(cuda.threadIdx.x, TILE, THREADS):
        work[row, segment * TILE + item] = tile[item]


@cuda.jit
def join_segments(work: DeviceArray, step: int) -> None:
    """The butterflies of one distance that is too long for a block."""
    for item in range(cuda.grid(1), work.size // 2, cuda.gridsize(1)):
        row, pair = divmod(item, work.shape[1] // 2)
        at = 2 * pair - (pair & (step - 1))
        low, high = work[row, at], work[row, at + step]
        work[row, at], work[row, at + step] = low + high, low - high


@cuda.jit
def take_samples(work: DeviceArray, samples: DeviceArray, table: int, first: int, taken: int, out: DeviceArray) -> None:
    """The `taken` outputs of a table from `first` on, out of the long transform that they sample."""
    for item in range(cuda.grid(1), len(work) * taken, cuda.gridsize(1)):
        row, place = divmod(item, taken)
        out[row, table * samples.shape[1] + first + place] = work[row, samples[table, first + place]]


@inline
def _butterflies(tile: DeviceArray, filled: int, length: int) -> None:
    """Transform each `length` of the first `filled` values. The whole block must call it."""
    cuda.syncthreads()
    step = 1
    while step < length:
        for pair in range(cuda.threadIdx.x, filled // 2, THREADS):
            at = 2 * pair - (pair & (step - 1))
            low, high = tile[at], tile[at + step]
            tile[at], tile[at + step] = low + high, low - high
        cuda.syncthreads()
        step *= 2
