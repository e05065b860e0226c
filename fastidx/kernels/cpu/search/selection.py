"""Keeps each query's best candidates by threshold: a few vector passes now and then, in place of a heap."""

from __future__ import annotations

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, subroutine
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    bits,
    count_bits,
    item,
    lane_max,
    lane_min,
    load,
    lowest_bit,
    maximum,
    minimum,
    select,
    splat,
    store,
    store_chosen,
)
from fastidx.kernels.cpu.runtime.target import AVX512

INFINITY, LARGEST_SCORE = np.float32(np.inf), np.finfo(np.float32).max


@subroutine
def shrink(scores: np.ndarray, positions: np.ndarray, count: int, depth: int, slack: int, seen: np.ndarray) -> tuple:
    """Leave the best `depth` to `depth + slack` of one query's candidates, by (score, position).

    Returns their count, and the worst score among them, or infinity if there are fewer than `depth`.
    """
    if len(seen):
        count = _drop_repeats(scores, positions, count, seen)
    if count < depth:
        return count, INFINITY
    store(scores, count, splat(INFINITY))
    low, high, passing = np.float32(-INFINITY), LARGEST_SCORE, count
    middle = high
    while True:
        # Bisect, and snap the ends to real scores, so that neither outliers nor ties cost extra rounds.
        below, least, most_below, least_above = _split(scores, count, middle)
        if below >= depth:
            high, passing, low = most_below, below, max(low, least)
        else:
            low = least_above
        if passing <= depth + slack or low >= high:
            break
        middle = np.float32(0.625) * low + np.float32(0.375) * high
        if not low <= middle < high:
            middle = low
    kept = 0
    for at in range(0, count, LANES):
        values = load(scores, at)
        kept = append(scores, positions, kept, values, load(positions, at), bits(values <= high))
    if kept > depth + slack:
        kept = _drop_late_ties(scores, positions, kept, depth, high)
    return kept, high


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
            passing += count_bits(_before(load(scores, at), load(positions, at), worst, middle))
        low, high = (low, middle) if passing >= depth else (middle + 1, high)
    kept = 0
    for at in range(0, count, LANES):
        values, places = load(scores, at), load(positions, at)
        kept = append(scores, positions, kept, values, places, _before(values, places, worst, high))
    return min(kept, depth)  # a damaged file may list one position many times


@inline
def _before(values: np.ndarray, places: np.ndarray, score: float, position: int) -> int:
    return bits((values < score) | ((values == score) & (places <= position)))


@inline
def _drop_repeats(scores: np.ndarray, positions: np.ndarray, count: int, seen: np.ndarray) -> int:
    size = LANES
    while size < 2 * count:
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
