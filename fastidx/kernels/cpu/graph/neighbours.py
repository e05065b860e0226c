"""Every row's nearest rows by sketch: from all pairs inside buckets, then from the neighbours of its neighbours.

A row's *list* is ascending int64 entries: the bits of a float32 squared distance above, the other row's number below.
It ends up as the best of what it was offered, in whatever order threads made the offers.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from fastidx.arrays import BLOCK_ROWS
from fastidx.kernels.cpu.join.meetings import RUN, bits_between, score_partners, stop_of_askers
from fastidx.kernels.cpu.join.records import (
    BIAS_WORD,
    NORM,
    PIECE_ROWS,
    RESIDUAL,
    SCALE,
    TERMS,
    Tile,
    load_tile,
    prefetch_record,
)
from fastidx.kernels.cpu.runtime.byte_dot import dot_step, dot_total
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, prefetch, store
from fastidx.kernels.cpu.runtime.locks import acquire, release
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.runtime.memory import aligned_empty, aligned_zeros
from fastidx.kernels.cpu.runtime.shuffles import shifted_up
from fastidx.kernels.cpu.runtime.simd import LANES, lane_sum, maximum, minimum, reinterpret, splat
from fastidx.kernels.cpu.search.score import COPY_RATIO, TILE_ROWS

LIST_STEP = 8  # a list's length is a multiple of this
FORWARD_LINKS = 10  # a list's best entries, which lead to second neighbours; the other links are reverse [joins]
NO_ROW = 0xFFFFFFFF
NO_ENTRY = int(np.float32(np.inf).view(np.int32)) << 32 | NO_ROW
_LEAST = np.float32(1e-37)  # of a distance, so that an entry read as a float64 is a normal number
_AHEAD = 8  # rows
_TILE_BITS = TILE_ROWS.bit_length() - 1


class Copies(NamedTuple):
    """The lists of a tile's rows, which a thread works on in its own cache."""

    lists: np.ndarray  # (rows, depth) int64
    worst: np.ndarray  # (rows,) float32: the distance of each last entry
    versions: np.ndarray  # (rows,) int32: of the shared list, when it was copied
    offers: np.ndarray  # (some, 2) int64: bits of a run; twice its place in the scores, plus 1 if it is for the columns

    @classmethod
    def empty(cls, depth: int) -> Self:
        rows = 2 * PIECE_ROWS + RUN
        lists, worst = aligned_empty((rows, depth), np.int64), aligned_zeros((rows,), np.float32)
        return cls(lists, worst, np.empty(rows, np.int32), np.empty((8 * TILE_ROWS // RUN + 1, 2), np.int64))


@kernel
def link_meetings(
    records: np.ndarray,
    members: np.ndarray,
    numbers: np.ndarray,
    meetings: np.ndarray,
    tile: Tile,
    own: Copies,
    lists: np.ndarray,
    versions: np.ndarray,
) -> None:
    """Offer the rows of each meeting to each other. Members ascend, so that a pair always gets the same distance.

    A member is a place in `records`, `lists` and `versions`. Entries name it by its item of `numbers`.
    """
    for meeting in range(len(meetings)):
        start = meetings[meeting, 0]
        rows, split = members[start : meetings[meeting, 2]], meetings[meeting, 1] - start
        load_tile(records, rows, tile)
        _copy_in(rows, lists, versions, own)
        for column in range(split & -BLOCK_ROWS, len(rows), TILE_ROWS):
            end = min(column + TILE_ROWS, len(rows))
            row, askers_stop = 0, stop_of_askers(0, split, end)
            while row < askers_stop:
                first = max(column, (row + 1) & -BLOCK_ROWS)
                taken = score_partners(tile, row, askers_stop, first, end)
                count = _list_offers(tile, (row, taken), (first, split, end), own)
                _make_offers(tile, row, first, count, numbers[start:], own)
                row += taken
        _copy_out(rows, own, lists, versions)


@inline
def _list_offers(tile: Tile, askers: tuple, partners: tuple, own: Copies) -> int:
    """List the runs of scores that some list wants, with no branch: most runs hold one such score, or none."""
    (first, split, stop), count = partners, 0
    for turn in range(askers[1]):
        row = askers[0] + turn
        norm, worst, start = item(tile.sketches.norms, row), item(own.worst, row), max(row + 1, split)
        for at in range(first, stop, RUN):
            place = turn * TILE_ROWS + at - first
            distances, inside = load(tile.scores, place, RUN) + norm, bits_between(at, start, stop)
            for_row = bits(distances <= worst) & inside
            for_others = bits(distances <= load(own.worst, at, RUN)) & inside
            own.offers[np.uint64(count), 0], own.offers[np.uint64(count), 1] = for_row, 2 * place
            count += for_row != 0
            own.offers[np.uint64(count), 0], own.offers[np.uint64(count), 1] = for_others, 2 * place + 1
            count += for_others != 0
    return count


@inline
def _make_offers(tile: Tile, first_row: int, first: int, count: int, numbers: np.ndarray, own: Copies) -> None:
    run = 0
    while run < count:
        wanted, code = item(own.offers, 2 * run), item(own.offers, 2 * run + 1)
        place, left = (code >> 1) + lowest_bit(wanted), wanted & (wanted - 1)
        own.offers[np.uint64(run), 0] = left
        run += left == 0
        row, other = first_row + (place >> _TILE_BITS), first + (place & (TILE_ROWS - 1))
        distance = item(tile.scores, place) + item(tile.sketches.norms, row)
        swap = (row ^ other) & -(code & 1)
        own.worst[np.uint64(row ^ swap)] = offer(own.lists, row ^ swap, _entry(distance, item(numbers, other ^ swap)))


@inline
def _entry(distance: np.float32, number: int) -> Any:
    return np.int64(np.float32(max(distance, _LEAST)).view(np.int32)) << 32 | np.int64(number)


@inline
def distance_of(entry: int) -> np.float32:
    return np.int32(entry >> 32).view(np.float32)


@inline
def _has_row(lists: np.ndarray, row: int, entry: int) -> bool:
    depth, listed = lists.shape[1], 0
    for at in range(row * depth, (row + 1) * depth, LIST_STEP):
        listed |= bits((load(lists, at, LIST_STEP) ^ entry) << 32 == 0)
    return listed != 0


@inline
def offer(lists: np.ndarray, row: int, entry: int) -> np.float32:
    """Put an entry in its place, with no branch, unless the list has its row. Returns the list's worst distance."""
    depth, listed = lists.shape[1], _has_row(lists, row, entry)
    # As float64, entries are in the same order, and every CPU has a minimum and a maximum for those.
    offered, below = np.int64(NO_ENTRY if listed else entry).view(np.float64), splat(0.0, LIST_STEP)
    for at in range(row * depth, (row + 1) * depth, LIST_STEP):
        entries = reinterpret(load(lists, at, LIST_STEP), np.float64)
        store(lists, at, reinterpret(maximum(shifted_up(below, entries), minimum(entries, offered)), np.int64))
        below = entries
    return distance_of(item(lists, (row + 1) * depth - 1))


@inline
def _copy_in(rows: np.ndarray, lists: np.ndarray, versions: np.ndarray, own: Copies) -> None:
    depth = lists.shape[1]
    for row in range(len(rows)):
        number, coming = np.int64(item(rows, row)), np.int64(item(rows, min(row + _AHEAD, len(rows) - 1)))
        prefetch(versions, coming)
        version = own.versions[row] = acquire(versions, number)
        for at in range(0, depth, LIST_STEP):
            prefetch(lists, coming * depth + at)
            store(own.lists, row * depth + at, load(lists, number * depth + at, LIST_STEP))
        release(versions, number, version)
        own.worst[row] = distance_of(item(own.lists, (row + 1) * depth - 1))


@inline
def _copy_out(rows: np.ndarray, own: Copies, lists: np.ndarray, versions: np.ndarray) -> None:
    depth = lists.shape[1]
    for row in range(len(rows)):
        number = np.int64(item(rows, row))
        version = acquire(versions, number)
        if version == item(own.versions, row):
            for at in range(0, depth, LIST_STEP):
                store(lists, number * depth + at, load(own.lists, row * depth + at, LIST_STEP))
        else:  # another thread has written the list since
            for at in range(depth):
                offer(lists, number, item(own.lists, row * depth + at))
        release(versions, number, version + 2)


@kernel
def add_reverse_links(
    lists: np.ndarray, first: int, reaches: np.ndarray, owned: tuple[int, int], links: np.ndarray, counts: np.ndarray
) -> None:
    """Append row first + i to the links of the `owned` rows in lists[i, :FORWARD_LINKS], where there is room.

    A row that is within the other's reach is among its links already.
    """
    for row in range(len(lists)):
        for rank in range(min(FORWARD_LINKS, lists.shape[1])):
            entry = lists[row, rank]
            other = entry & NO_ROW
            wanted = owned[0] <= other < owned[1] and distance_of(entry) > item(reaches, other)
            if wanted and item(counts, other) < links.shape[1]:
                links[other, item(counts, other)] = first + row + 1
                counts[other] += 1


class Walk(NamedTuple):
    """A thread's room for one row's second neighbours."""

    met: np.ndarray  # uint32, a small table of the rows that were met last
    found: np.ndarray  # int64 numbers
    words: np.ndarray  # int32: the row's signed codes, and zeros up to a whole vector
    before: np.ndarray  # (1, depth) int64: the row's list as it was

    @classmethod
    def empty(cls, links: int, width: int, depth: int) -> Self:
        met = np.zeros(1 << (4 * links * links).bit_length(), np.uint32)
        found, words = np.empty(links * links + links + 1, np.int64), aligned_zeros((width // 4 + LANES,), np.int32)
        return cls(met, found, words, aligned_empty((1, depth), np.int64))


@kernel
def link_second_neighbours(
    records: np.ndarray, links: np.ndarray, rows: np.ndarray, residual_cosine: float, walk: Walk, lists: np.ndarray
) -> None:
    """Offer to lists[i] the links of the links of rows[i]. A link is a row's number plus one, or 0 for none."""
    stride, width, mask = records.shape[1], links.shape[1], len(walk.met) - 1
    words, depth = stride - TERMS, lists.shape[1]
    for turn in range(len(rows)):
        row, count = item(rows, turn), 0
        for at in range(width):
            prefetch(links, (np.int64(item(links, item(rows, min(turn + 1, len(rows) - 1)) * width + at)) - 1) * width)
        for at in range(depth):
            entry = walk.before[0, at] = item(lists, turn * depth + at)
            link = (entry + 1) & NO_ROW
            walk.met[np.uint64(link & mask)] = link
        for at in range(width):
            through = np.int64(item(links, row * width + at)) - 1
            if through < 0:
                break
            for step in range(width):
                link = np.int64(item(links, through * width + step))
                walk.found[np.uint64(count)] = link - 1
                count += (item(walk.met, link & mask) != link) & (link != 0) & (link != row + 1)
                walk.met[np.uint64(link & mask)] = link
        start, own = _as_query(records, row, walk.words), row * stride + words
        scale, norm = -2 * item(records, own + SCALE), item(records, own + NORM)
        residual, worst = -2 * item(records, own + RESIDUAL), distance_of(item(lists, (turn + 1) * depth - 1))
        for at in range(min(count, 2 * _AHEAD)):
            prefetch_record(records, item(walk.found, at))
        for at in range(count):
            other, sums = item(walk.found, at), start
            prefetch_record(records, item(walk.found, min(at + 2 * _AHEAD, count - 1)))
            for word in range(0, words, LANES):
                codes = reinterpret(load_first(records, other * stride + word, words - word), np.uint8)
                sums = dot_step(sums, codes, load(walk.words, word))
            terms = other * stride + words
            product = lane_sum(dot_total(sums)) * scale * item(records, terms + SCALE)
            sketched, unknown = norm + item(records, terms + NORM) + product, residual * item(records, terms + RESIDUAL)
            distance = min(sketched + residual_cosine * unknown, COPY_RATIO * (sketched + unknown))
            # `met` may have forgotten a listed row, which must not come back at a distance that is rounded otherwise.
            if distance <= worst and not _has_row(walk.before, 0, other):
                worst = offer(lists, turn, _entry(distance, other))
        for at in range(0, len(walk.met), LANES):
            store(walk.met, at, splat(np.uint32(0)))


@inline
def _as_query(records: np.ndarray, row: int, out: np.ndarray) -> np.ndarray:
    """Write a record's signed codes to `out`. Returns the sums to start from, which cancel the bias of other codes."""
    words, start, bias = records.shape[1] - TERMS, splat(np.int32(0)), reinterpret(splat(BIAS_WORD), np.uint8)
    for word in range(words):
        out[word] = np.float32(item(records, row * records.shape[1] + word)).view(np.int32) ^ BIAS_WORD
    for word in range(0, words, LANES):
        negated = reinterpret(0 - reinterpret(load(out, word), np.uint8), np.int32)
        start = dot_step(start, bias, negated)
    return start
