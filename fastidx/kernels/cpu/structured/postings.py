"""Exact search of sparse rows in inverted lists.

A query adds its lists into a float32 sum for each row. Common columns have the longest lists and the smallest weights,
and once the query has k rows it skips some of them. All that they could add to a row is the query's length over those
columns times the row's length over the common ones. The rows that could still be near enough are measured exactly.

Skipping lists by a bound is the MaxScore of Turtle and Flood, "Query Evaluation: Strategies and Optimizations".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Nearest, Postings, Runs
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    bits,
    call_formula,
    fma,
    item,
    lane_numbers,
    load,
    lowest_bit,
    reinterpret,
    select,
    splat,
    store,
)
from fastidx.kernels.cpu.search.heap import push
from fastidx.kernels.cpu.structured.sparse_products import AHEAD, SparseQueries, distance_from, mark, prefetch_row

_UNTOUCHED = np.float32(-0.0)  # no sum that a list has been added to has this sign, but for an underflow
_UNTOUCHED_BITS = np.int32(-(1 << 31))
_ROUNDING, _UNDERFLOW, _LARGEST = 2.0**-20, 1e-30, 1e37
_MEASURED = np.float32(-np.inf)


class Lists(NamedTuple):
    """Postings as a batch of queries sees them."""

    postings: Postings
    positions: np.ndarray  # (rows,) int64, ascending
    entries: np.ndarray  # (the queries' non-zeros,) int64: the list of each one's column, or -1
    extremes: tuple[float, float, float, float]  # the least and the usual length; the usual and the most common length
    skipped_share: float  # of the product that a usual row needs, which the skipped lists may be able to add


class Formulas(NamedTuple):
    distance: int  # the address of `Metric.from_products`
    least_product: int
    ignores_length: bool


class Room(NamedTuple):
    sums: np.ndarray  # (65,536,) float32: any slot is safe
    commons: np.ndarray  # (the most non-zeros of a query,) int64
    worths: np.ndarray  # as many float64
    slots: np.ndarray  # (65,536,) int32
    slot_sums: np.ndarray  # as many float32

    @classmethod
    def empty(cls, most_entries: int) -> Room:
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
        commons, skipped, slack = _add_rare(lists, queries, query, factor, room), 0, 0.0
        for seeding in range(item(distances, 0) == np.inf, -1, -1):
            least, weight = _needs(metric, 0.5 if seeding else item(distances, 0), norm, factor, postings.unit)
            if seeding:
                count = _list_best(postings, weight, 2 * len(distances), room)
            else:
                allowed = lists.skipped_share * max(least + weight * usual_length**2, 0.0)
                for turn in range(commons):
                    at = item(room.commons, turn)
                    value = item(queries.values, at) * factor
                    if turn == skipped and (slack + value**2) * usual_common**2 < allowed**2:
                        skipped, slack = skipped + 1, slack + value**2
                    else:
                        _add(postings, item(lists.entries, at), np.float32(value), room.sums)
                slack = np.sqrt(slack) * (1 + _ROUNDING)
                touched_only = not skipped and _beats_unrelated(metric, norm, distances, positions, lists.positions[0])
                count = _list_passing(lists, (least, weight, slack, error), touched_only, room)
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
def _add_rare(lists: Lists, queries: SparseQueries, query: int, factor: float, room: Room) -> int:
    """Returns the number of the query's common lists. They are left in the room, those least worth their cost first."""
    count, bounds = 0, lists.postings.bounds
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
    return count


@inline
def _add(postings: Postings, entry: int, value: np.float32, sums: np.ndarray) -> None:
    for at in range(item(postings.bounds, entry), item(postings.bounds, entry + 1)):
        sums[item(postings.slots, at)] += value * item(postings.weights, at)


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
def _list_best(postings: Postings, weight: float, wanted: int, room: Room) -> int:
    """List the best row so far of each of about `wanted` groups, and leave those out of later lists."""
    count, rows = 0, len(postings.lengths)
    step = max(1, rows // max(wanted, LANES)) * LANES
    for first in range(0, rows, step):
        best, slots = splat(_MEASURED), splat(np.int32(-1))
        for slot in range(first, min(first + step, rows), LANES):
            lengths = load(postings.lengths, slot)
            scores = fma(load(postings.common_lengths, slot), 0, fma(lengths * lengths, -weight, load(room.sums, slot)))
            best, slots = select(scores > best, scores, best), select(scores > best, lane_numbers() + slot, slots)
        store(room.slots, count, slots)
        for lane in range(count, count + LANES):
            chosen = item(room.slots, lane)
            if chosen >= 0:
                room.slots[count], room.sums[chosen], count = chosen, _MEASURED, count + 1
    return count


@inline
def _list_passing(lists: Lists, needs: tuple, touched_only: bool, room: Room) -> int:
    """List the rows that may be near enough with their sums, and clear all sums."""
    (least, weight, slack, error), postings, count = needs, lists.postings, 0
    shortest, _, _, most_common = lists.extremes
    floor = np.float32(least + weight * shortest**2 - slack * most_common - 2 * error)  # no length is above 1
    for slot in range(0, len(postings.lengths), LANES):
        sums = load(room.sums, slot)
        if bits(sums >= floor):
            lengths = load(postings.lengths, slot)
            most = fma(lengths, fma(lengths, -weight, error), fma(load(postings.common_lengths, slot), slack, sums))
            chosen = bits(most >= least)
            if touched_only:
                chosen &= bits(reinterpret(sums, np.int32) != _UNTOUCHED_BITS)
            while chosen:
                lane = slot + lowest_bit(chosen)
                room.slots[count], room.slot_sums[count] = lane, item(room.sums, lane)
                count, chosen = count + 1, chosen & (chosen - 1)
        store(room.sums, slot, splat(_UNTOUCHED))
    return count
