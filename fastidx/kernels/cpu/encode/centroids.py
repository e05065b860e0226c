"""Sketches against centroids: the two steps of k-means, and the order in which a query probes."""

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
from fastidx.kernels.cpu.search.score import CENTROID_BATCH, TILE_ROWS, Queries, score_centroids, scratch, tile_blocks
from fastidx.kernels.cpu.search.selection import LARGEST_SCORE, append, shrink


def nearest_centroids(centroids: Blocks, rows: Queries) -> np.ndarray:
    """(n,) int64: the number of each row's nearest centroid, the first among equals."""
    count = len(rows.words)
    labels = np.zeros(count, np.int64)
    _assign(centroids, rows, np.full(count, np.inf, np.float32), scratch.scores, labels)
    return labels


@kernel
def _assign(centroids: Blocks, rows: Queries, best: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> None:
    count, words = rows.words.shape
    blocks, tile = len(centroids.scales) // BLOCK_ROWS, tile_blocks(words)
    for batch in range(0, count, CENTROID_BATCH):
        for first in range(0, blocks, tile):
            stop = min(first + tile, blocks)
            for row in range(batch, min(batch + CENTROID_BATCH, count), 4):
                least = score_centroids(centroids, first, stop, rows, row, scores)
                for turn in range(min(4, count - row)):
                    if least[turn] < item(best, row + turn):
                        best[row + turn] = least[turn]
                        label = 0
                        for block in range(stop - first - 1, -1, -1):
                            equal = bits(load(scores, turn * TILE_ROWS + block * BLOCK_ROWS) == least[turn])
                            label = block * BLOCK_ROWS + lowest_bit(equal) if equal else label
                        labels[row + turn] = first * BLOCK_ROWS + label


def ranked_centroids(centroids: Blocks, queries: Queries, count: int, firsts: np.ndarray | None = None) -> np.ndarray:
    """(n, count) int64: the numbers of each query's nearest centroids, nearest first, but after its one of `firsts`."""
    room = len(centroids.scales) + TILE_ROWS
    scores, numbers = aligned_empty((4, room), np.float32), np.empty(room, np.int64)
    ranked = np.zeros((len(queries.words), count), np.int64)
    _choose(
        centroids, queries, np.empty(0, np.int64) if firsts is None else firsts, scratch.scores, scores, numbers, ranked
    )
    ranked.sort(axis=1)
    return ranked & 0xFFFFFFFF


@kernel
def _choose(
    centroids: Blocks,
    queries: Queries,
    firsts: np.ndarray,
    tile_scores: np.ndarray,
    scores: np.ndarray,
    numbers: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with score << 32 | centroid for each query's best, in no order, the score as an integer that sorts."""
    (count, depth), slots, room = out.shape, len(centroids.scales), len(numbers)
    tile = tile_blocks(queries.words.shape[1])
    for row in range(0, count, 4):
        for first in range(0, slots // BLOCK_ROWS, tile):
            stop = min(first + tile, slots // BLOCK_ROWS)
            score_centroids(centroids, first, stop, queries, row, tile_scores)
            for turn in range(4):
                for at in range(0, (stop - first) * BLOCK_ROWS, LANES):
                    store(scores, turn * room + first * BLOCK_ROWS + at, load(tile_scores, turn * TILE_ROWS + at))
        for turn in range(min(4, count - row)):
            if len(firsts):
                scores[turn, firsts[row + turn]] = -LARGEST_SCORE
            own, limit, found = scores[turn], _rough_limit(scores[turn], slots, depth), 0
            for at in range(0, slots, LANES):
                values = load(own, at)
                found = append(
                    own, numbers, found, values, convert(lane_numbers(), np.int64) + at, bits(values <= limit)
                )
            found = shrink(own, numbers, found, depth, np.int64(0), numbers[:0])[0]
            for at in range(0, found, LANES):
                order = reinterpret(load(own, at), np.int32)
                keys = convert(order ^ (order >> 31 & 0x7FFFFFFF), np.int64) << 32 | load(numbers, at)
                store_first(out, (row + turn) * depth + at, keys, found - at)


@inline
def _rough_limit(scores: np.ndarray, count: int, depth: int) -> np.float32:
    """A score that at least `depth` reach: each lane's least over a stretch is one, and the stretches are enough."""
    stretch = count // LANES // ((depth + LANES - 1) // LANES) * LANES
    worst = splat(np.float32(-np.inf))
    for first in range(0, (depth + LANES - 1) // LANES):
        least = splat(np.float32(np.inf))
        for at in range(first * stretch, (first + 1) * stretch, LANES):
            least = minimum(load(scores, at), least)
        worst = maximum(least, worst)
    return min(lane_max(worst), LARGEST_SCORE)


@kernel
def add_to_centroids(rows: Sketches, labels: np.ndarray, sums: np.ndarray) -> None:
    """sums (centroids, width) += the rows of each label."""
    count, width = rows.codes.shape
    for row in range(count):
        for column in range(0, width, LANES):
            at = item(labels, row) * width + column
            codes = convert(load(rows.codes, row * width + column), np.float32)
            store(sums, at, fma(codes, item(rows.scales, row), load(sums, at)))
