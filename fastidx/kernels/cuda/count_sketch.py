"""Count sketches of any order. A signed slot is 2 * slot, plus 1 where the sign is negative.

A block sums a span of outputs for 32 rows in shared memory. Each lane of a warp takes one row and each warp owns some
of the outputs, so no sum has two writers and the branches on the hash are the same across a warp.
"""

import numpy as np

from fastidx.kernels.cuda.grids import THREADS, WARP, WARPS, blocks_for
from fastidx.kernels.cuda.runtime import DeviceArray, cuda, inline

_COLUMNS = 64
_MOST_OUTPUTS, _MOST_TABLES = 128, 16
_PADDED_ROWS = WARP + 1  # a tile is written along one axis and read along the other, both without bank conflicts


def output_span(size: int) -> int:
    """How many outputs a block sums. They may start in the middle of a table."""
    return min(_MOST_OUTPUTS, (_MOST_TABLES - 1) * size)


def sketch_blocks(rows: int, outputs: int, span: int) -> int:
    return blocks_for(rows, WARP) * blocks_for(outputs, span)


@cuda.jit
def sketch(
    rows: DeviceArray, signed_slots: DeviceArray, modes: DeviceArray, sizes: DeviceArray, span: int, out: DeviceArray
) -> None:
    """out (n, tables * size), from signed_slots (tables, sum of the modes), where mode k has sizes[k] slots."""
    tile = cuda.shared.array((_COLUMNS, _PADDED_ROWS), np.float32)
    sums = cuda.shared.array((_MOST_OUTPUTS, _PADDED_ROWS), np.float32)
    targets = cuda.shared.array((_MOST_TABLES, _COLUMNS), np.int32)
    (count, dimension), outputs, thread = rows.shape, out.shape[1], cuda.threadIdx.x
    warp, lane = divmod(thread, WARP)
    # Blocks that read the same rows are neighbours, so that they meet in the second-level cache.
    row_tile, output_tile = divmod(cuda.blockIdx.x, (outputs + span - 1) // span)
    first_row, first_output, size = row_tile * WARP, output_tile * span, outputs // len(signed_slots)
    height, width = min(WARP, count - first_row), min(span, outputs - first_output)
    first_table = first_output // size
    tables = (first_output + width - 1) // size - first_table + 1
    for output in range(warp, width, WARPS):
        sums[output, lane] = 0
    for start in range(0, dimension, _COLUMNS):
        columns = min(_COLUMNS, dimension - start)
        for item in range(thread, height * _COLUMNS, THREADS):
            row, column = divmod(item, _COLUMNS)
            if column < columns:
                tile[column, row] = rows[first_row + row, start + column]
        for item in range(thread, tables * _COLUMNS, THREADS):
            table, column = divmod(item, _COLUMNS)
            if column < columns:
                signed_slot = _signed_slot(signed_slots, first_table + table, modes, sizes, start + column)
                targets[table, column] = signed_slot + 2 * ((first_table + table) * size - first_output)
        cuda.syncthreads()
        if lane < height:
            for table in range(tables):
                for column in range(columns):
                    target = targets[table, column]
                    output = target >> 1
                    if 0 <= output < width and output % WARPS == warp:
                        sums[output, lane] += -tile[column, lane] if target & 1 else tile[column, lane]
        cuda.syncthreads()
    for row in range(warp, height, WARPS):
        for output in range(lane, width, WARP):
            out[first_row + row, first_output + output] = sums[output, row]


@inline
def _signed_slot(signed_slots: DeviceArray, table: int, modes: DeviceArray, sizes: DeviceArray, column: int) -> int:
    """The slots of a column's indices are the digits of its slot, and their signs multiply."""
    slot, sign, place, start = 0, 0, 1, signed_slots.shape[1]
    for mode in range(len(modes) - 1, -1, -1):
        column, index = divmod(column, modes[mode])
        start -= modes[mode]
        digit = signed_slots[table, start + index]
        slot += (digit >> 1) * place
        sign ^= digit & 1
        place *= sizes[mode]
    return 2 * slot + sign
