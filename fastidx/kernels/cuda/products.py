"""Matrix products: a block stages tiles of both operands in shared memory, and a thread sums 4 × 4 in registers.

Matrices come as (depth, batches, columns), one for each batch.
"""

import numpy as np

from fastidx.kernels.cuda.grids import THREADS, blocks_for
from fastidx.kernels.cuda.runtime import DeviceArray, cuda, inline

_SIDE = 4
_ACROSS = 16  # threads side by side; a thread's columns lie this far apart, so that neighbours read different banks
_ROWS, _COLUMNS, _DEPTH = THREADS // _ACROSS * _SIDE, _ACROSS * _SIDE, 32
_PADDED_DEPTH = _DEPTH + 1  # puts the rows that one warp reads in different banks


def multiply_blocks(rows: int, matrices: DeviceArray) -> int:
    return blocks_for(rows, _ROWS) * matrices.shape[1] * blocks_for(matrices.shape[2], _COLUMNS)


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
