"""The bucket-major scan: a bucket's sketches come from memory once, for all the queries that visit it."""

from __future__ import annotations

import numpy as np

from fastidx.arrays import BLOCK_ROWS, Blocks, Candidates, Visits
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE
from fastidx.kernels.cpu.runtime.simd import LANES, bits, convert, item, load, prefetch
from fastidx.kernels.cpu.search.score import (
    STEP_BLOCKS,
    TILE_ROWS,
    Queries,
    score_four,
    score_one,
    scratch,
    tile_blocks,
)
from fastidx.kernels.cpu.search.selection import LARGEST_SCORE, append, shrink


def new_candidates(count: int, depth: int, repeats: bool = False) -> Candidates:
    """Room for `count` queries. `repeats` says that a row may be pushed more than once."""
    room = capacity(depth)
    limits = np.empty(count, np.float32)
    limits.fill(LARGEST_SCORE)
    return Candidates(
        np.empty((count, room), np.float32),
        np.empty((count, room), np.int64),
        np.zeros(count, np.int64),
        limits,
        np.empty(4 * room if repeats else 0, np.int64),
    )


def capacity(depth: int) -> int:
    # An odd number of cache lines, so that the queries' buffers do not all start in the same cache sets.
    return ((2 * depth + TILE_ROWS) // LANES + 3 | 1) * LANES


def scan(
    rows: Blocks, base: int, ranges: np.ndarray, visitors: np.ndarray, queries: Queries, found: Candidates, depth: int
) -> None:
    """Push rows, at positions from `base` on, to queries.

    Each row of `ranges` is (first slot, stop slot, first visitor, stop visitor); `visitors` holds query numbers.
    """
    _scan(rows, base, ranges, visitors, queries, found, depth, scratch.scores)


@kernel
def find_ranges(visits: Visits, keys: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> int:
    """Fill `out` with the ranges for those visited buckets that are among the sorted `keys`; return how many."""
    count = 0
    for visit in range(len(visits.keys)):
        key = item(visits.keys, visit)
        if len(keys) and item(keys, 0) <= key <= item(keys, len(keys) - 1):
            bucket = last_at_most(keys, key)
            if item(keys, bucket) == key:
                out[count, 0], out[count, 1] = item(bounds, bucket), item(bounds, bucket + 1)
                out[count, 2], out[count, 3] = item(visits.starts, visit), item(visits.stops, visit)
                count += 1
    return count


@inline
def last_at_most(ascending: np.ndarray, value: int) -> int:
    low, size = 0, len(ascending)
    while size > 1:
        half = size >> 1
        low += half if item(ascending, low + half) <= value else 0
        size -= half
    return low


@kernel
def settle(found: Candidates, depth: int) -> None:
    """Cut every query's candidates down to exactly its best `depth`, where it has that many."""
    for query in range(len(found.counts)):
        _tighten(found, query, depth, 0)


@inline
def _tighten(found: Candidates, query: int, depth: int, slack: int) -> None:
    count, worst = shrink(found.scores[query], found.positions[query], found.counts[query], depth, slack, found.seen)
    found.counts[query], found.limits[query] = count, min(worst, found.limits[query])


@kernel
def _scan(
    rows: Blocks,
    base: int,
    ranges: np.ndarray,
    visitors: np.ndarray,
    queries: Queries,
    found: Candidates,
    depth: int,
    scores: np.ndarray,
) -> None:
    words = queries.words.shape[1]
    tile = tile_blocks(words)
    for number in range(len(ranges)):
        start, stop = item(ranges, 4 * number), item(ranges, 4 * number + 1)
        first_visitor, stop_visitor = item(ranges, 4 * number + 2), item(ranges, 4 * number + 3)
        passes = (stop_visitor - first_visitor + 3) >> 2
        first, last = start >> 4, (stop + BLOCK_ROWS - 1) >> 4
        while first < last:
            end = min(first + tile, last)
            coming, coming_end = end, last
            if end == last and number + 1 < len(ranges):
                coming, coming_end = item(ranges, 4 * number + 4) >> 4, (item(ranges, 4 * number + 5) + 15) >> 4
            coming_end = min(coming_end, coming + tile)
            _prefetch_terms(rows, coming, coming_end)
            # The next tile's codes are fetched evenly over this tile's arithmetic.
            byte, steps = coming * words * CACHE_LINE, (end - first + STEP_BLOCKS - 1) // STEP_BLOCKS
            lines = int(np.float32((coming_end - coming) * words) / np.float32(passes * steps) + 0.9)
            at = first_visitor
            while at < stop_visitor:
                taken = min(4, stop_visitor - at)
                if taken > 2:
                    a, b, c = item(visitors, at), item(visitors, at + 1), item(visitors, at + 2)
                    four = (a, b, c, item(visitors, at + taken - 1))
                    least = score_four(rows, first, end, queries, four, scores, (byte, lines), np.bool_(False))
                else:
                    single = score_one(rows, first, end, queries, item(visitors, at), scores, (byte, lines))
                    taken, least = 1, (single, single, single, single)
                byte += lines * steps * CACHE_LINE
                lines = lines if byte < coming_end * words * CACHE_LINE else 0
                for turn in range(taken):
                    query = item(visitors, at + turn)
                    if least[turn] <= item(found.limits, query):
                        slots = (first * BLOCK_ROWS, start, min(stop, end * BLOCK_ROWS))
                        _collect(scores[turn], rows.positions, base, slots, found, query)
                        if item(found.counts, query) > 2 * depth:
                            _tighten(found, query, depth, depth >> 2)
                at += taken
            first = end


@inline
def _prefetch_terms(rows: Blocks, first: int, stop: int) -> None:
    for at in range(first * BLOCK_ROWS, stop * BLOCK_ROWS, BLOCK_ROWS):
        prefetch(rows.scales, at)
        prefetch(rows.biases, at)
        prefetch(rows.residuals, at)
        prefetch(rows.positions, at)


@inline
def _collect(scores: np.ndarray, positions: np.ndarray, base: int, slots: tuple, found: Candidates, query: int) -> None:
    """Append the rows of a scored tile that pass the query's limit. Buckets start and stop inside blocks."""
    first, start, stop = slots
    limit, count = item(found.limits, query), item(found.counts, query)
    own_scores, own_positions = found.scores[query], found.positions[query]
    for slot in range(first, stop, BLOCK_ROWS):
        values = load(scores, slot - first)
        chosen = bits(values <= limit)
        if chosen:
            chosen &= (-1 << max(start - slot, 0)) & ~(-1 << min(stop - slot, BLOCK_ROWS))
            places = convert(load(positions, slot), np.int64) + base
            count = append(own_scores, own_positions, count, values, places, chosen)
    found.counts[query] = count
