"""Keeps each query's best candidates by threshold: a few vector passes now and then, in place of a heap."""

import numpy as np

from fastidx.arrays import Candidates
from fastidx.kernels.cpu.runtime.compiler import inline, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, count_bits, lowest_bit, select, store_chosen
from fastidx.kernels.cpu.runtime.simd import LANES, lane_max, lane_min, maximum, minimum, splat
from fastidx.kernels.cpu.runtime.target import AVX512
from fastidx.kernels.cpu.search.margins import CONSTANT, with_margin

INFINITY, LARGEST_SCORE = np.float32(np.inf), np.finfo(np.float32).max


@inline
def tighten(found: Candidates, query: int, rank: int, exact: bool) -> None:
    """Drop the query's candidates that are not worth keeping; unless `exact`, a few of them may stay."""
    scores, positions, count = found.scores[query], found.positions[query], item(found.counts, query)
    depth, margin = item(found.depths, query), found.margins[query]
    count, limit = _cut(scores, positions, count, found.seen, rank, depth, margin, exact)
    found.counts[query], found.limits[query] = count, min(limit, item(found.limits, query))
    found.crowded[query] = 2 * min(max(count, found.rank) + LANES, depth)


@inline
def limit_from_minima(found: Candidates, query: int, minima: np.ndarray) -> None:
    """A first limit from the scores of 16 different rows, so that a query need not collect all its first bucket."""
    spare, count, reached = found.scores[query], item(found.counts, query), splat(np.int32(0))
    store(spare, count, minima)
    for lane in range(LANES):
        reached = select(minima >= item(spare, count + lane), reached + 1, reached)
    ranked, terms = lane_min(select(reached >= found.rank, minima, INFINITY)), found.margins[query]
    if item(terms, CONSTANT) < INFINITY:
        ranked = with_margin(ranked, terms)
    elif item(found.depths, query) > found.rank:
        return
    if ranked < LARGEST_SCORE:
        found.limits[query] = ranked


@inline
def ranked_score(found: Candidates, query: int, rank: int) -> np.float32:
    """The score of the query's `rank`-th best row, or infinity if it has fewer."""
    scores, count = found.scores[query], item(found.counts, query)
    if len(found.seen):
        count = found.counts[query] = _drop_repeats(scores, found.positions[query], count, found.seen)
    return bisect(scores, count, rank, np.int64(0)) if count >= rank else INFINITY


@subroutine
def _cut(
    scores: np.ndarray,
    positions: np.ndarray,
    count: int,
    seen: np.ndarray,
    rank: int,
    depth: int,
    margin: np.ndarray,
    exact: bool,
) -> tuple:
    if len(seen):
        count = _drop_repeats(scores, positions, count, seen)
    limit = INFINITY
    if count >= rank and item(margin, CONSTANT) < INFINITY:
        limit = with_margin(bisect(scores, count, rank, 0 if exact else rank >> 2), margin)
        count = keep_passing(scores, positions, count, limit)
    if count >= depth:
        slack = 0 if exact else depth >> 2
        limit = bisect(scores, count, depth, slack)
        count = keep_passing(scores, positions, count, limit)
        if count > depth + slack:
            count = _drop_late_ties(scores, positions, count, depth, limit)
    return count, limit


@subroutine
def bisect(scores: np.ndarray, count: int, wanted: int, slack: int) -> np.float32:
    """One of the scores that `wanted` to `wanted + slack` of them reach, or more where they tie."""
    store(scores, count, splat(INFINITY))
    low, high, passing = np.float32(-INFINITY), LARGEST_SCORE, count
    middle = high
    while True:
        # The ends snap to real scores, so that neither outliers nor ties cost extra rounds.
        below, least, most_below, least_above = _split(scores, count, middle)
        if below >= wanted:
            high, passing, low = most_below, below, max(low, least)
        else:
            low = least_above
        if passing <= wanted + slack or low >= high:
            return high
        middle = np.float32(0.5) * low + np.float32(0.5) * high
        if not low <= middle < high:
            middle = low


@inline
def keep_passing(scores: np.ndarray, positions: np.ndarray, count: int, limit: np.float32) -> int:
    kept = 0
    for at in range(0, count, LANES):
        values = load(scores, at)
        chosen = bits(values <= limit) & ~(-1 << min(count - at, LANES))
        kept = append(scores, positions, kept, values, load(positions, at), chosen)
    return kept


@inline
def append(
    scores: np.ndarray, positions: np.ndarray, at: int, values: np.ndarray, places: np.ndarray, chosen: int
) -> int:
    """Write the `chosen` lanes from `at` on, and scribble on up to 16 slots after them. Returns the next slot."""
    if AVX512:
        store_chosen(scores, at, values, chosen)
        store_chosen(positions, at, places, chosen)
        return at + count_bits(chosen)
    store(scores, at, values)
    store(positions, at, places)
    first = at
    while chosen:
        lane = first + lowest_bit(chosen)
        scores[at], positions[at] = item(scores, lane), item(positions, lane)
        chosen &= chosen - 1
        at += 1
    return at


@inline
def _split(scores: np.ndarray, count: int, middle: float) -> tuple:
    below = 0
    most_below = splat(np.float32(-INFINITY))
    least = least_above = splat(INFINITY)
    for at in range(0, count, LANES):
        values = load(scores, at)
        passes = values <= middle
        below += count_bits(bits(passes))
        least = minimum(values, least)
        most_below = select(passes, maximum(values, most_below), most_below)
        least_above = select(passes, least_above, minimum(values, least_above))
    return below, lane_min(least), lane_max(most_below), lane_min(least_above)


@inline
def _drop_late_ties(scores: np.ndarray, positions: np.ndarray, count: int, depth: int, worst: float) -> int:
    store(scores, count, splat(INFINITY))
    low, high = 0, 1 << 48
    while low < high:
        middle, passing = (low + high) >> 1, 0
        for at in range(0, count, LANES):
            passing += count_bits(before(load(scores, at), load(positions, at), worst, middle))
        low, high = (low, middle) if passing >= depth else (middle + 1, high)
    kept = 0
    for at in range(0, count, LANES):
        values, places = load(scores, at), load(positions, at)
        kept = append(scores, positions, kept, values, places, before(values, places, worst, high))
    return min(kept, depth)  # a damaged file may list one position many times


@inline
def before(values: np.ndarray, places: np.ndarray, score: float, position: int) -> int:
    return bits((values < score) | ((values == score) & (places <= position)))


@subroutine
def _drop_repeats(scores: np.ndarray, positions: np.ndarray, count: int, seen: np.ndarray) -> int:
    size = LANES
    while size < 4 * count:
        size *= 2
    for at in range(0, size, LANES):
        store(seen, at, splat(np.int64(-1)))
    kept = 0
    for at in range(count):
        position = item(positions, at)
        slot = (position * 0x2545F4914F6CDD1D) >> 32 & (size - 1)
        while item(seen, slot) != -1 and item(seen, slot) != position:
            slot = (slot + 1) & (size - 1)
        scores[kept], positions[kept] = item(scores, at), position
        kept += item(seen, slot) == -1
        seen[slot] = position
    return kept
