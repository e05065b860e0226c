"""Matrix products: a block stages tiles of both operands in shared memory, and a thread sums 4 × 4 in registers.

Matrices come as (depth, batches, columns), one for each batch.
"""

from __future__ import annotations

import numpy as np

from fastidx.arrays import BUCKET_BITS, SHORTLIST
from fastidx.kernels.cuda.grids import THREADS, blocks_for
from fastidx.kernels.cuda.runtime import DeviceArray, cuda, inline

_SIDE = 4
_ACROSS = 16  # threads side by side; a thread's columns lie this far apart, so that neighbours read different banks
_ROWS, _COLUMNS, _DEPTH = THREADS // _ACROSS * _SIDE, _ACROSS * _SIDE, 32
_PADDED_DEPTH = _DEPTH + 1  # puts the rows that one warp reads in different banks
_LANES = SHORTLIST // _ACROSS  # of a shortlist, that one thread holds
_INFINITY = np.float32(np.inf)


def multiply_blocks(rows: int, matrices: DeviceArray) -> int:
    return nearest_blocks(rows, matrices) * blocks_for(matrices.shape[2], _COLUMNS)


def nearest_blocks(rows: int, centroids: DeviceArray) -> int:
    return blocks_for(rows, _ROWS) * centroids.shape[1]


@cuda.jit
def multiply(rows: DeviceArray, start: int, depth: int, matrices: DeviceArray, out: DeviceArray) -> None:
    """out (n, batches * columns): batch b is the `depth` columns of the rows from start + b * depth, times its matrix.

    A start above 0 continues a product, and adds to `out`.
    """
    sums = cuda.local.array((_SIDE, _SIDE), np.float32)
    _, batches, columns = matrices.shape
    rest, column_tile = divmod(cuda.blockIdx.x, (columns + _COLUMNS - 1) // _COLUMNS)
    row_tile, batch = divmod(rest, batches)
    down, across = divmod(cuda.threadIdx.x, _ACROSS)
    _tile_product(rows, row_tile * _ROWS, start + batch * depth, depth, matrices, batch, column_tile * _COLUMNS, sums)
    for i in range(_SIDE):
        for j in range(_SIDE):
            row, column = row_tile * _ROWS + down * _SIDE + i, column_tile * _COLUMNS + j * _ACROSS + across
            if row < len(rows) and column < columns:
                output = batch * columns + column
                out[row, output] = sums[i, j] + (out[row, output] if start else np.float32(0))


@cuda.jit
def near_centroids(
    codes: DeviceArray,
    scales: DeviceArray,
    centroids: DeviceArray,
    terms: DeviceArray,
    prefix_dimensions: int,
    keys: DeviceArray,
) -> None:
    """keys (n, tables): the centroid of least bias - 2 * (sketch · centroid) on the row's shortlist.

    centroids is (width, tables, buckets) int8, and terms (3, tables, buckets) holds their scales, their biases, and
    those of their prefix dimensions, which draw up the list. If the prefix is all columns, the list has the nearest.
    Products of sketches stay far below 2^24, so they are exact in float32. The scores never leave the block.
    """
    least_scores = cuda.shared.array((_ACROSS, _ROWS), np.float32)
    least_labels = cuda.shared.array((_ACROSS, _ROWS), np.int32)
    sums = cuda.local.array((_SIDE, _SIDE), np.float32)
    least, labels = cuda.local.array((_SIDE, _LANES), np.float32), cuda.local.array((_SIDE, _LANES), np.int32)
    width, tables, buckets = centroids.shape
    row_tile, table = divmod(cuda.blockIdx.x, tables)
    first_row, thread = row_tile * _ROWS, cuda.threadIdx.x
    down, across = divmod(thread, _ACROSS)
    for i in range(_SIDE):
        for lane in range(_LANES):
            least[i, lane], labels[i, lane] = _INFINITY, -1
    for first in range(0, buckets, _COLUMNS):
        _tile_product(codes, first_row, 0, prefix_dimensions, centroids, table, first, sums)
        for i in range(_SIDE):
            for j in range(_SIDE):
                row, label = first_row + down * _SIDE + i, first + j * _ACROSS + across
                if row < len(codes) and label < buckets:
                    score = _score(sums[i, j], scales[row], terms[0, table, label], terms[2, table, label])
                    if score < least[i, j % _LANES]:
                        least[i, j % _LANES], labels[i, j % _LANES] = score, label
    for i in range(_SIDE):
        row, best, nearest = first_row + down * _SIDE + i, _INFINITY, 0
        for lane in range(_LANES):
            score, label = least[i, lane], labels[i, lane]
            if label >= 0 and prefix_dimensions < width:
                product = np.float32(0)
                for column in range(width):
                    product += np.float32(codes[row, column]) * np.float32(centroids[column, table, label])
                score = _score(product, scales[row], terms[0, table, label], terms[1, table, label])
            if label >= 0 and _beats(score, label, best, nearest):
                best, nearest = score, label
        least_scores[across, down * _SIDE + i], least_labels[across, down * _SIDE + i] = best, nearest
    cuda.syncthreads()
    if thread < _ROWS and first_row + thread < len(codes):
        best, nearest = least_scores[0, thread], least_labels[0, thread]
        for other in range(1, _ACROSS):
            if _beats(least_scores[other, thread], least_labels[other, thread], best, nearest):
                best, nearest = least_scores[other, thread], least_labels[other, thread]
        keys[first_row + thread, table] = table << BUCKET_BITS | np.int64(nearest)


@inline
def _score(product: np.float32, row_scale: np.float32, scale: np.float32, bias: np.float32) -> np.float32:
    return product * scale * (np.float32(-2) * row_scale) + bias


@inline
def _beats(score: np.float32, label: int, best: np.float32, nearest: int) -> bool | np.bool_:
    return score < best or (score == best and label < nearest)


@inline
def _tile_product(
    rows: DeviceArray,
    first_row: int,
    start: int,
    depth: int,
    matrices: DeviceArray,
    batch: int,
    first_column: int,
    sums: DeviceArray,
) -> None:
    """This thread's share of one tile of the product. The whole block must call it."""
    left = cuda.shared.array((_ROWS, _PADDED_DEPTH), np.float32)
    right = cuda.shared.array((_DEPTH, _COLUMNS), np.float32)
    thread = cuda.threadIdx.x
    down, across = divmod(thread, _ACROSS)
    height, width = len(rows) - first_row, matrices.shape[2] - first_column
    for i in range(_SIDE):
        for j in range(_SIDE):
            sums[i, j] = 0
    for done in range(0, depth, _DEPTH):
        steps = min(_DEPTH, depth - done)
        for item in range(thread, _ROWS * _DEPTH, THREADS):
            row, step = divmod(item, _DEPTH)
            inside = row < height and step < steps
            left[row, step] = np.float32(rows[first_row + row, start + done + step]) if inside else np.float32(0)
        for item in range(thread, steps * _COLUMNS, THREADS):
            step, column = divmod(item, _COLUMNS)
            inside = column < width
            right[step, column] = (
                np.float32(matrices[done + step, batch, first_column + column]) if inside else np.float32(0)
            )
        cuda.syncthreads()
        if down * _SIDE < height and across < width:
            for step in range(steps):
                for i in range(_SIDE):
                    value = left[down * _SIDE + i, step]
                    for j in range(_SIDE):
                        sums[i, j] += value * right[step, j * _ACROSS + across]
        cuda.syncthreads()
