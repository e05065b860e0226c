"""Exact search of sparse rows in inverted lists.

A query adds its lists into a float32 sum for each row. Common columns have the longest lists and the smallest weights,
and once the query has k rows it skips some of them. All that they could add to a row is the query's length over those
columns times the row's length over the common ones. The rows that could still be near enough are measured exactly.

Skipping lists by a bound is the MaxScore of Turtle and Flood, "Query Evaluation: Strategies and Optimizations".
"""

from typing import NamedTuple, Self

import numpy as np

from fastidx.arrays import NO_POSITION, POSTINGS_ROWS, Nearest, Postings, Runs
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, prefetch, store
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import LANES, call_formula, fma, lane_numbers, maximum, reinterpret, splat
from fastidx.kernels.cpu.search.heap import push
from fastidx.kernels.cpu.search.selection import bisect
from fastidx.kernels.cpu.structured.sparse_products import AHEAD, SparseQueries, distance_from, mark, prefetch_row

_UNTOUCHED = np.float32(-0.0)  # no sum that a list has been added to has this sign, but for an underflow
_UNTOUCHED_BITS = np.int32(-(1 << 31))
_ROUNDING, _UNDERFLOW, _LARGEST = 2.0**-20, 1e-30, 1e37
_SKIPPED_SHARE = 0.35  # of a usual row's product: skipping more lists measures more rows [forms]
_ROWS_PER_ENTRY = 4  # that a pass over the sums looks at in the time of one entry [text]
_MEASURED = np.float32(-np.inf)
_PREFETCHED = 96  # entries
_HALF, _STRIDE = 32, 64  # rows that are looked at together
_GROUPS_PER_SEED, _PLACE = 4, (POSTINGS_ROWS >> 4) - 1


class Lists(NamedTuple):
    """Postings as a batch of queries sees them."""

    postings: Postings
    positions: np.ndarray  # (rows,) int64, ascending
    entries: np.ndarray  # (the queries' non-zeros,) int64: the list of each one's column, or -1
    extremes: tuple[float, float, float, float]  # the least and the usual length; the usual and the most common length
    hides: bool  # any rows


class Formulas(NamedTuple):
    """A metric as a search of posting lists takes it."""

    distance: int  # the address of `Metric.from_products`
    least_product: int
    ignores_length: bool


class Room(NamedTuple):
    """One thread's working arrays for a search of posting lists."""

    sums: np.ndarray  # (65,536,) float32: any slot is safe
    commons: np.ndarray  # (the most non-zeros of a query,) int64
    worths: np.ndarray  # as many float64
    slots: np.ndarray  # (65,536,) int32
    slot_sums: np.ndarray  # as many float32

    @classmethod
    def empty(cls, most_entries: int) -> Self:
        sums, slots = aligned_empty((1 << 16,), np.float32), np.empty(1 << 16, np.int32)
        sums.fill(_UNTOUCHED)
        return cls(
            sums, np.empty(most_entries, np.int64), np.empty(most_entries), slots, np.empty(len(slots), np.float32)
        )


@kernel
def search_lists(lists: Lists, queries: SparseQueries, rows: Runs, metric: Formulas, room: Room, out: Nearest) -> None:
    """Push to each query all the rows that can be among its nearest."""
    postings, (_, usual_length, usual_common, _) = lists.postings, lists.extremes
    for query in range(len(queries.norms)):
        distances, positions, norm = out.distances[query], out.positions[query], item(queries.norms, query)
        factor = 1 / max(np.sqrt(norm), 1e-150 if metric.ignores_length else 1e-12 / postings.unit)
        error = (item(queries.indptr, query + 1) - item(queries.indptr, query) + 16) * 2.0**-23
        mark(queries, query, True)
        (commons, entries), skipped, slack = _add_rare(lists, queries, query, factor, room), 0, 0.0
        is_brief = not commons and entries * _ROWS_PER_ENTRY < len(postings.lengths)
        is_wide = item(distances, 0) >= call_formula(metric.distance, 0.0, 0.0, norm) - _ROUNDING
        seeds = item(distances, 0) == np.inf or (is_wide and item(positions, 0) == NO_POSITION and not is_brief)
        _prefetch_lists(lists, queries, min(query + 1, len(queries.norms) - 1))
        for seeding in range(seeds, -1, -1):
            least, weight = _needs(metric, 0.5 if seeding else item(distances, 0), norm, factor, postings.unit)
            if seeding:
                count = _list_best(lists, weight, len(distances), room)
            else:
                allowed = _SKIPPED_SHARE * max(least + weight * usual_length**2, 0.0)
                for turn in range(commons):
                    at = item(room.commons, turn)
                    value = item(queries.values, at) * factor
                    if turn == skipped and (slack + value**2) * usual_common**2 < allowed**2:
                        skipped, slack = skipped + 1, slack + value**2
                    else:
                        _add(postings, item(lists.entries, at), np.float32(value), room.sums)
                slack = np.sqrt(slack) * (1 + _ROUNDING)
                touched_only = not skipped and _beats_unrelated(metric, norm, distances, positions, lists.positions[0])
                floor = _least_sum(lists, least, weight, slack, error)
                if is_brief and not seeds and (touched_only or floor > 0):
                    count = _list_touched(lists, queries, query, floor, room)
                else:
                    count = _list_passing(lists, (least, weight, slack, error), floor, touched_only, room)
            for turn in range(count):
                slot, total = np.int64(item(room.slots, turn)), item(room.slot_sums, turn)
                length, position = item(postings.lengths, slot), item(lists.positions, slot)
                if not seeding:
                    if total + slack * item(postings.common_lengths, slot) + length * (error - weight * length) < least:
                        continue
                    is_unrelated = not skipped and total == 0 and np.signbit(total)
                    if is_unrelated and _beats_unrelated(metric, norm, distances, positions, position):
                        continue
                prefetch_row(rows, item(lists.positions, item(room.slots, min(turn + AHEAD, count - 1))))
                distance = distance_from(queries, query, rows, position, metric.distance)
                if distance <= item(distances, 0):
                    push(distances, positions, distance, position)
                    least, weight = _needs(metric, item(distances, 0), norm, factor, postings.unit)
        mark(queries, query, False)


@inline
def _prefetch_lists(lists: Lists, queries: SparseQueries, query: int) -> None:
    """Most lists are over before the hardware has noticed them."""
    for at in range(item(queries.indptr, query), item(queries.indptr, query + 1)):
        entry = item(lists.entries, at)
        if entry >= 0:
            start = item(lists.postings.bounds, entry)
            for ahead in range(start, min(item(lists.postings.bounds, entry + 1), start + _PREFETCHED), LANES):
                prefetch(lists.postings.slots, ahead)
                prefetch(lists.postings.weights, ahead)


@inline
def _add_rare(lists: Lists, queries: SparseQueries, query: int, factor: float, room: Room) -> tuple[int, int]:
    """Returns (the query's common lists, the entries added). The lists are left in the room, the least worth first."""
    count, added, bounds = 0, 0, lists.postings.bounds
    for at in range(item(queries.indptr, query), item(queries.indptr, query + 1)):
        entry, value = item(lists.entries, at), item(queries.values, at) * factor
        size = item(bounds, entry + 1) - item(bounds, entry) if entry >= 0 else 0
        if size >= lists.postings.common_size:
            place, worth, count = count, value**2 / size, count + 1
            while place and item(room.worths, place - 1) > worth:
                room.commons[place], room.worths[place] = room.commons[place - 1], room.worths[place - 1]
                place -= 1
            room.commons[place], room.worths[place] = at, worth
        elif size:
            _add(lists.postings, entry, np.float32(value), room.sums)
            added += size
    return count, added


@inline
def _add(postings: Postings, entry: int, value: np.float32, sums: np.ndarray) -> None:
    start, stop = item(postings.bounds, entry), item(postings.bounds, entry + 1)
    slots, weights = postings.slots, postings.weights
    whole = stop - (stop - start & 3)
    for at in range(start, whole, 4):  # a list has each slot once, so the four loads need not wait for the stores
        a, b, c, d = item(slots, at), item(slots, at + 1), item(slots, at + 2), item(slots, at + 3)
        sums[a] = sums[a] + value * item(weights, at)
        sums[b] = sums[b] + value * item(weights, at + 1)
        sums[c] = sums[c] + value * item(weights, at + 2)
        sums[d] = sums[d] + value * item(weights, at + 3)
    for at in range(whole, stop):
        sums[item(slots, at)] += value * item(weights, at)


@subroutine
def _needs(metric: Formulas, distance: float, norm: float, factor: float, unit: float) -> tuple:
    """(least, weight): a row within the distance has a sum of at least `least + weight * length²`. Both err low."""
    if distance == np.inf:
        return -_LARGEST, 0.0
    distance += 1e-9 * abs(distance)
    if metric.ignores_length:
        least, weight = call_formula(metric.least_product, distance + 1e-12, 1.0, 1.0), 0.0
    else:
        least = call_formula(metric.least_product, distance, 0.0, norm)
        step = max(norm, distance**2, unit**-2)  # so that the difference does not cancel
        weight = (call_formula(metric.least_product, distance, step, norm) - least) / step * factor / unit
        least *= factor * unit
    return min(max(least - _ROUNDING * abs(least) - _UNDERFLOW, -_LARGEST), _LARGEST), weight * (1 - _ROUNDING)


@inline
def _beats_unrelated(metric: Formulas, norm: float, distances: np.ndarray, positions: np.ndarray, first: int) -> bool:
    """Whether all rows that share no column with the query tie, and none from position `first` on can be a hit."""
    tied = call_formula(metric.distance, 0.0, 0.0, norm)
    if tied != call_formula(metric.distance, 0.0, 1 + 3 * norm, norm):
        return False
    return item(distances, 0) < tied or (item(distances, 0) == tied and item(positions, 0) < first)


@inline
def _list_best(lists: Lists, weight: float, wanted: int, room: Room) -> int:
    """List about `wanted` of the best rows so far, and leave those out of later lists. Each is the best of a group."""
    postings, count, rows = lists.postings, 0, len(lists.postings.lengths)
    step = max(1, rows // (_GROUPS_PER_SEED * wanted + LANES)) * LANES
    for first in range(0, rows, step):
        best = splat(_MEASURED)
        for slot in range(first, min(first + step, rows), LANES):
            scores = load(room.sums, slot)
            if weight or lists.hides or slot + LANES == rows:  # the padding is hidden too
                lengths = load(postings.lengths, slot)
                scores = fma(load(postings.common_lengths, slot), 0, fma(lengths * lengths, -weight, scores))
            # The last bits of a score make way for its place. A hidden row's is NaN, which never wins.
            best = maximum(reinterpret(reinterpret(scores, np.int32) & ~_PLACE | slot >> 4, np.float32), best)
        store(room.slot_sums, count, 0 - best)
        store(room.slots, count, (reinterpret(best, np.int32) & _PLACE) * LANES + lane_numbers())
        count += LANES
    limit, kept = bisect(room.slot_sums, count, wanted, wanted >> 2), 0
    for group in range(count):
        if item(room.slot_sums, group) <= limit:
            slot = int(item(room.slots, group))
            room.slots[kept], room.sums[slot], kept = slot, _MEASURED, kept + 1
    return kept


@inline
def _least_sum(lists: Lists, least: float, weight: float, slack: float, error: float) -> np.float32:
    """That any row near enough has. No length is above 1."""
    shortest, _, _, most_common = lists.extremes
    return np.float32(least + weight * shortest**2 - slack * most_common - 2 * error)


@inline
def _list_touched(lists: Lists, queries: SparseQueries, query: int, floor: np.float32, room: Room) -> int:
    """`_list_passing` by way of the query's own lists, where those are far shorter than the rows."""
    postings, count = lists.postings, 0
    for at in range(item(queries.indptr, query), item(queries.indptr, query + 1)):
        entry = item(lists.entries, at)
        if entry < 0:
            continue
        for place in range(item(postings.bounds, entry), item(postings.bounds, entry + 1)):
            slot = item(postings.slots, place)
            total, room.sums[slot] = room.sums[slot], _UNTOUCHED
            room.slots[np.uint64(count)], room.slot_sums[np.uint64(count)] = slot, total
            is_shown = not lists.hides or item(postings.common_lengths, slot) >= 0
            count += is_shown & (total >= floor) & (np.float32(total).view(np.int32) != _UNTOUCHED_BITS)
    return count


@inline
def _list_passing(lists: Lists, needs: tuple, floor: np.float32, touched_only: bool, room: Room) -> int:
    """List the rows that may be near enough with their sums, and clear all sums."""
    (least, weight, slack, error), postings, count = needs, lists.postings, 0
    for first in range(0, len(postings.lengths), _STRIDE):
        if bits(maximum(load(room.sums, first, _HALF), load(room.sums, first + _HALF, _HALF)) >= floor):
            for slot in range(first, min(first + _STRIDE, len(postings.lengths)), LANES):
                sums, lengths = load(room.sums, slot), load(postings.lengths, slot)
                most = fma(lengths, fma(lengths, -weight, error), fma(load(postings.common_lengths, slot), slack, sums))
                chosen = bits(most >= least)
                if touched_only:
                    chosen &= bits(reinterpret(sums, np.int32) != _UNTOUCHED_BITS)
                while chosen:
                    lane = slot + lowest_bit(chosen)
                    room.slots[count], room.slot_sums[count] = lane, item(room.sums, lane)
                    count, chosen = count + 1, chosen & (chosen - 1)
        store(room.sums, first, splat(_UNTOUCHED, _STRIDE))
    return count
