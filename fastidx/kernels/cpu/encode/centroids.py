"""Sketches against centres: the two steps of k-means, and the order in which a query probes."""

from __future__ import annotations

import numpy as np

from fastidx.arrays import BLOCK_ROWS, Blocks, Sketches
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    bits,
    convert,
    fma,
    item,
    lane_max,
    lane_numbers,
    load,
    lowest_bit,
    maximum,
    minimum,
    reinterpret,
    splat,
    store,
    store_first,
)
from fastidx.kernels.cpu.search.score import CENTRE_BATCH, STRIPE_ROWS, Queries, score_centres, scratch, stripe_blocks
from fastidx.kernels.cpu.search.selection import LARGEST_SCORE, append, shrink


def nearest_centres(centres: Blocks, rows: Queries) -> np.ndarray:
    """(n,) int64: the number of each row's nearest centre, the first among equals."""
    count = len(rows.words)
    labels = np.zeros(count, np.int64)
    _assign(centres, rows, np.full(count, np.inf, np.float32), scratch.scores, labels)
    return labels


@kernel
def _assign(centres: Blocks, rows: Queries, best: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> None:
    count, words = rows.words.shape
    blocks, stripe = len(centres.scales) // BLOCK_ROWS, stripe_blocks(words)
    for batch in range(0, count, CENTRE_BATCH):
        for first in range(0, blocks, stripe):
            stop = min(first + stripe, blocks)
            for row in range(batch, min(batch + CENTRE_BATCH, count), 4):
                least = score_centres(centres, first, stop, rows, row, scores)
                for turn in range(min(4, count - row)):
                    if least[turn] < item(best, row + turn):
                        best[row + turn] = least[turn]
                        label = 0
                        for block in range(stop - first - 1, -1, -1):
                            equal = bits(load(scores, turn * STRIPE_ROWS + block * BLOCK_ROWS) == least[turn])
                            label = block * BLOCK_ROWS + lowest_bit(equal) if equal else label
                        labels[row + turn] = first * BLOCK_ROWS + label


def ranked_centres(centres: Blocks, queries: Queries, count: int, firsts: np.ndarray | None = None) -> np.ndarray:
    """(n, count) int64: the numbers of each query's nearest centres, nearest first, but after its one of `firsts`."""
    room = len(centres.scales) + STRIPE_ROWS
    scores, numbers = aligned_empty((4, room), np.float32), np.empty(room, np.int64)
    ranked = np.zeros((len(queries.words), count), np.int64)
    _choose(
        centres, queries, np.empty(0, np.int64) if firsts is None else firsts, scratch.scores, scores, numbers, ranked
    )
    ranked.sort(axis=1)
    return ranked & 0xFFFFFFFF


@kernel
def _choose(
    centres: Blocks,
    queries: Queries,
    firsts: np.ndarray,
    stripe_scores: np.ndarray,
    scores: np.ndarray,
    numbers: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with score << 32 | centre for each query's best, in no order, the score as an integer that sorts."""
    (count, keep), slots, room = out.shape, len(centres.scales), len(numbers)
    stripe = stripe_blocks(queries.words.shape[1])
    for row in range(0, count, 4):
        for first in range(0, slots // BLOCK_ROWS, stripe):
            stop = min(first + stripe, slots // BLOCK_ROWS)
            score_centres(centres, first, stop, queries, row, stripe_scores)
            for turn in range(4):
                for at in range(0, (stop - first) * BLOCK_ROWS, LANES):
                    store(scores, turn * room + first * BLOCK_ROWS + at, load(stripe_scores, turn * STRIPE_ROWS + at))
        for turn in range(min(4, count - row)):
            if len(firsts):
                scores[turn, firsts[row + turn]] = -LARGEST_SCORE
            own, limit, found = scores[turn], _rough_limit(scores[turn], slots, keep), 0
            for at in range(0, slots, LANES):
                values = load(own, at)
                found = append(
                    own, numbers, found, values, convert(lane_numbers(), np.int64) + at, bits(values <= limit)
                )
            found = shrink(own, numbers, found, keep, np.int64(0), numbers[:0])[0]
            for at in range(0, found, LANES):
                order = reinterpret(load(own, at), np.int32)
                keys = convert(order ^ (order >> 31 & 0x7FFFFFFF), np.int64) << 32 | load(numbers, at)
                store_first(out, (row + turn) * keep + at, keys, found - at)


@inline
def _rough_limit(scores: np.ndarray, count: int, keep: int) -> np.float32:
    """A score that at least `keep` reach: each lane's least over a stretch is one, and the stretches are enough."""
    stretch = count // LANES // ((keep + LANES - 1) // LANES) * LANES
    worst = splat(np.float32(-np.inf))
    for first in range(0, (keep + LANES - 1) // LANES):
        least = splat(np.float32(np.inf))
        for at in range(first * stretch, (first + 1) * stretch, LANES):
            least = minimum(load(scores, at), least)
        worst = maximum(least, worst)
    return min(lane_max(worst), LARGEST_SCORE)


@kernel
def add_to_centres(rows: Sketches, labels: np.ndarray, sums: np.ndarray) -> None:
    """sums (centres, width) += the rows of each label."""
    count, width = rows.codes.shape
    for row in range(count):
        for column in range(0, width, LANES):
            at = item(labels, row) * width + column
            codes = convert(load(rows.codes, row * width + column), np.float32)
            store(sums, at, fma(codes, item(rows.scales, row), load(sums, at)))
