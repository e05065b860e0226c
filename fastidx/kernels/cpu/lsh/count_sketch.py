"""Count sketches. A signed slot is 2 * slot, plus 1 where the sign is negative.

Dense rows go 16 to a vector, so that adding a column to a slot is one vector addition. Each sign of a slot has a sum
of its own, which leaves the inner loop with no multiplication and no branch that depends on the hash.
"""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, load_left, prefetch, store, store_first
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, aligned_empty
from fastidx.kernels.cpu.runtime.shuffles import add_at, load_columns, store_square
from fastidx.kernels.cpu.runtime.simd import LANES, convert, splat

_SUMS_IN_CACHE = 384  # vectors that stay in the first-level cache beside the rows passing through
_AHEAD = 8 * LANES  # columns between a prefetch and its use
_FEW_SKETCHES = 4  # below this many rows times tables, transposing costs more than it saves


def sketch_dense(rows: np.ndarray, start: int, signed_slots: np.ndarray, out: np.ndarray) -> None:
    """Add to out (n, tables * size) the sketch of the columns from `start` that signed_slots (tables, width) covers."""
    tables = len(signed_slots)
    size = out.shape[1] // tables
    passes = -(-tables // max(1, _SUMS_IN_CACHE // (2 * size)))
    group = -(-tables // passes)
    sums = aligned_empty((2 * (group * size + LANES), LANES), np.float32)
    _sketch_dense(rows, start, signed_slots, sums, np.empty((group, LANES), np.int64), out)


@kernel
def _sketch_dense(
    rows: np.ndarray, start: int, signed_slots: np.ndarray, sums: np.ndarray, targets: np.ndarray, out: np.ndarray
) -> None:
    """`sums` holds two vectors for each output of a group of tables, then two squares of working space."""
    count, stride = rows.shape
    tables, width = signed_slots.shape
    size = out.shape[1] // tables
    square = sums.size - LANES * LANES
    for row in range(0, count, LANES):
        height = min(LANES, count - row)
        for table in range(0, tables, len(targets)):
            group = min(len(targets), tables - table)
            if height * group < _FEW_SKETCHES:
                for single in range(row, row + height):
                    for member in range(table, table + group):
                        _sketch_row(
                            rows[single, start:], signed_slots[member], sums, out[single, member * size :], size
                        )
                continue
            for at in range(0, square, LANES):
                store(sums, at, splat(np.float32(0)))
            for column in range(0, width, LANES):
                left = width - column
                for member in range(group):
                    at = (table + member) * width + column
                    slots = load_left(signed_slots, at, left)
                    # Whole addresses spare the additions an index register, and so a slot on the load ports.
                    first_sum = np.int64(sums.ctypes.data) + member * 2 * size * CACHE_LINE
                    store(targets, member * LANES, convert(slots, np.int64) * CACHE_LINE + first_sum)
                source, at, step = rows, row * stride + start + column, stride
                ahead = at + _AHEAD + (LANES * stride - width if left <= _AHEAD else 0)
                if height < LANES or left < LANES:
                    for lane in range(LANES):
                        store(sums, square + lane * LANES, load_first(rows, at + lane * stride, left * (lane < height)))
                    source, at, step = sums, square, LANES
                columns = load_columns(source, at, step)
                # Prefetches are spread between the tables, as a burst of them would stall the additions.
                for member in range(group):
                    prefetch(rows, ahead + (2 * member & 15) * stride)
                    prefetch(rows, ahead + (2 * member + 1 & 15) * stride)
                    add_at(targets, member * LANES, columns)
                for lane in range(2 * group, LANES):
                    prefetch(rows, ahead + lane * stride)
            _add_differences(sums, group * size, out, row * out.shape[1] + table * size, height)


@inline
def _add_differences(sums: np.ndarray, outputs: int, out: np.ndarray, first: int, height: int) -> None:
    """Add plus minus minus of each slot to `height` rows of `out`, from its flat index `first`."""
    square = sums.size - LANES * LANES
    for output in range(0, outputs, LANES):
        for lane in range(min(LANES, outputs - output)):
            plus = 2 * (output + lane) * LANES
            store(sums, square + lane * LANES, load(sums, plus) - load(sums, plus + LANES))
        store_square(sums, square, LANES, load_columns(sums, square, LANES))
        for row in range(height):
            at, left = first + row * out.shape[1] + output, outputs - output
            store_first(out, at, load_first(out, at, left) + load(sums, square + row * LANES), left)


@inline
def _sketch_row(row: np.ndarray, signed_slots: np.ndarray, sums: np.ndarray, out: np.ndarray, size: int) -> None:
    """One table of one row, added in the order of the vector loop so that the two agree to the bit."""
    for at in range(0, 2 * size, LANES):
        store(sums, at, splat(np.float32(0)))
    for column in range(len(signed_slots)):
        signed = item(signed_slots, column)
        store(sums, signed, load(sums, signed, 1) + item(row, column))
    for slot in range(size):
        out[slot] += item(sums, 2 * slot) - item(sums, 2 * slot + 1)


@inline
def _join(leading: int, trailing: int, size: int) -> int:
    """The signed slot over two groups of modes, of which the trailing one has `size` slots."""
    return ((leading & -2) * size + trailing) ^ (leading & 1)


@subroutine
def _signed_slot(signed_slots: np.ndarray, table: int, modes: np.ndarray, sizes: np.ndarray, column: int) -> int:
    """The signed slot of a flat index into `modes`, which may be only the leading modes of the sketch."""
    joined, slots, first = 0, 1, table * signed_slots.shape[1]
    for length in modes:
        first += length
    for mode in range(len(modes) - 1, -1, -1):
        first -= modes[mode]
        # A 32-bit division is several times as fast as a 64-bit one.
        rest = np.int64(np.uint32(column) // np.uint32(modes[mode])) if mode else 0
        joined = _join(item(signed_slots, first + column - rest * modes[mode]), joined, slots)
        column, slots = rest, slots * sizes[mode]  # type: ignore[assignment]
    return joined


@kernel
def expand_slots(signed_slots: np.ndarray, modes: np.ndarray, sizes: np.ndarray, start: int, tile: np.ndarray) -> None:
    """Fill tile (tables, width) with the signed slots of the columns from `start`, from those of each mode."""
    tables, width = tile.shape
    length = modes[-1]
    for table in range(tables):
        last_mode = (table + 1) * signed_slots.shape[1] - length
        run, offset, column = start // length, start % length, 0
        while column < width:
            leading = _signed_slot(signed_slots, table, modes[:-1], sizes, run)
            count = min(length - offset, width - column)
            for step in range(0, count, LANES):
                trailing = convert(load_first(signed_slots, last_mode + offset + step, count - step), np.int32)
                store_first(tile, table * width + column + step, _join(leading, trailing, sizes[-1]), count - step)
            run, offset, column = run + 1, 0, column + count


@kernel
def sketch_sparse(rows: tuple, signed_slots: np.ndarray, modes: np.ndarray, sizes: np.ndarray, out: np.ndarray) -> None:
    """Add to out (n, tables * size) the sketch of CSR rows (indptr, indices, values)."""
    indptr, indices, values = rows
    size = out.shape[1] // len(signed_slots)
    for table in range(len(signed_slots)):
        for row in range(len(out)):
            for entry in range(indptr[row], indptr[row + 1]):
                if len(modes) == 1:
                    slot = np.int64(signed_slots[table, indices[entry]])
                else:
                    slot = np.int64(_signed_slot(signed_slots, table, modes, sizes, np.int64(indices[entry])))
                out[row, table * size + (slot >> 1)] += values[entry] * np.float32(1 - 2 * (slot & 1))
