"""Finds a near centroid for less than half the work of meeting all: a few leading columns pick some to score in full.

Centroid c competes in lane c % SHORTLIST, so the list is a running minimum, and needs no selection.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastidx.arrays import BLOCK_ROWS, CODE_BIAS, SHORTLIST, Blocks, Sketches
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.runtime.byte_dot import dot_step, dot_total
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, aligned_empty, aligned_zeros, round_up
from fastidx.kernels.cpu.runtime.shuffles import four_times, load_columns
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    convert,
    fma,
    item,
    join,
    lane_max,
    lane_min,
    lane_numbers,
    load,
    load_first,
    minimum,
    reinterpret,
    select,
    splat,
    store,
)
from fastidx.kernels.cpu.search.score import (
    CENTROID_BATCH,
    TILE_ROWS,
    Queries,
    as_queries,
    score_centroids,
    scratch,
    tile_blocks,
)


class Shortlister(NamedTuple):
    leading: Blocks  # the centroids' leading columns, padded to whole lists
    codes: np.ndarray  # (centroids, whole cache lines) uint8, biased
    scales: np.ndarray  # (centroids,) float32
    biases: np.ndarray  # (centroids,) float32


def prefix_columns(centroids: Sketches, prefix_dimensions: int) -> Sketches:
    codes = np.ascontiguousarray(centroids.codes[:, :prefix_dimensions])
    norms = np.square(codes, dtype=np.float32).sum(axis=1) * centroids.scales**2
    return centroids._replace(codes=codes, norms=np.where(np.isinf(centroids.norms), centroids.norms, norms))


def shortlister(centroids: Sketches, prefix_dimensions: int) -> Shortlister:
    """There must be at least SHORTLIST centroids."""
    count, width = centroids.codes.shape
    order = np.minimum(np.arange(round_up(count, SHORTLIST)), count - 1)
    leading = to_blocks(prefix_columns(centroids, prefix_dimensions), order, order)
    leading.biases[count:] = np.inf
    codes = aligned_zeros((count, round_up(width, CACHE_LINE)), np.uint8)
    codes[:, :width] = centroids.codes.view(np.uint8) ^ CODE_BIAS
    return Shortlister(leading, codes, centroids.scales, centroids.norms)


def near_centroids(centroids: Shortlister, rows: Queries) -> np.ndarray:
    """(n,) int64: the number of the nearest centroid on each row's shortlist, the first among equals."""
    count, prefix_dimensions = len(rows.words), len(centroids.leading.codes) // len(centroids.leading.scales)
    codes = np.ascontiguousarray(rows.words[:, : prefix_dimensions // 4]).view(np.int8)
    # Halving undoes the factor that as_queries puts in the scales.
    leading = as_queries(Sketches(codes, rows.scales / -2, rows.scales, rows.scales), 0.0)
    lists, labels = np.zeros((count, SHORTLIST), np.int32), np.empty(count, np.int64)
    _list(centroids.leading, leading, scratch.scores, aligned_empty((CENTROID_BATCH, SHORTLIST), np.float32), lists)
    own, floats = (
        aligned_empty((centroids.codes.shape[1] // 4,), np.int32),
        aligned_empty((LANES + 2, SHORTLIST), np.float32),
    )
    _pick(centroids, rows, lists, (own, floats[:LANES], floats[LANES:]), labels)
    return labels


@kernel
def _list(centroids: Blocks, rows: Queries, scores: np.ndarray, least: np.ndarray, lists: np.ndarray) -> None:
    count, words = rows.words.shape
    blocks, tile = len(centroids.scales) // BLOCK_ROWS, tile_blocks(words)
    for batch in range(0, count, CENTROID_BATCH):
        for at in range(0, least.size, LANES):
            store(least, at, splat(np.float32(np.inf)))
        for first in range(0, blocks, tile):
            stop = min(first + tile, blocks)
            for row in range(batch, min(batch + CENTROID_BATCH, count), 4):
                score_centroids(centroids, first, stop, rows, row, scores)
                for turn in range(min(4, count - row)):
                    own, listed = (row - batch + turn) * SHORTLIST, (row + turn) * SHORTLIST
                    best, numbers = load(least, own, SHORTLIST), load(lists, listed, SHORTLIST)
                    for at in range(0, (stop - first) * BLOCK_ROWS, SHORTLIST):
                        values = load(scores, turn * TILE_ROWS + at, SHORTLIST)
                        numbers = select(values < best, first * BLOCK_ROWS + at, numbers)
                        best = minimum(values, best)
                    store(least, own, best)
                    store(lists, listed, numbers)


@kernel
def _pick(centroids: Shortlister, rows: Queries, lists: np.ndarray, room: tuple, labels: np.ndarray) -> None:
    """`lists` holds each centroid's number less its lane."""
    own, partial, terms = room
    count, words = rows.words.shape
    lanes = join(lane_numbers(), lane_numbers() + LANES)
    for row in range(count):
        start = _padded_row(rows.words, row * words, words, own)
        numbers = load(lists, row * SHORTLIST, SHORTLIST) + lanes
        store(lists, row * SHORTLIST, numbers)
        for lane in range(0, SHORTLIST, 4):
            at = row * SHORTLIST + lane
            four = item(lists, at), item(lists, at + 1), item(lists, at + 2), item(lists, at + 3)
            store(partial, lane * LANES, convert(_partial_products(centroids.codes, four, own, start), np.float32))
            for turn in range(4):
                terms[0, lane + turn] = item(centroids.scales, four[turn])
                terms[1, lane + turn] = item(centroids.biases, four[turn])
        products = join(_row_sums(partial, 0), _row_sums(partial, LANES * LANES)) * load(terms, 0, SHORTLIST)
        scores = fma(products, item(rows.scales, row), load(terms, SHORTLIST, SHORTLIST))
        labels[row] = lane_min(select(scores == lane_min(scores), numbers, lane_max(numbers)))


@inline
def _padded_row(words: np.ndarray, first: int, count: int, out: np.ndarray) -> np.ndarray:
    """Copy a row to whole vectors. Returns the sums to start from, which cancel CODE_BIAS lane by lane."""
    start = splat(np.int32(0))
    for word in range(0, len(out), LANES):
        values = load_first(words, first + word, count - word)
        store(out, word, values)
        negated = reinterpret(0 - reinterpret(values, np.int8), np.int32)
        start = dot_step(start, splat(np.uint8(CODE_BIAS), CACHE_LINE), negated)
    return start


@inline
def _partial_products(codes: np.ndarray, four: tuple, own: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each of four centroids, 16 lanes that add up to its product with the row."""
    sums, width = four_times(start), codes.shape[1]
    for at in range(0, width, CACHE_LINE):
        low = join(load(codes, four[0] * width + at, CACHE_LINE), load(codes, four[1] * width + at, CACHE_LINE))
        high = join(load(codes, four[2] * width + at, CACHE_LINE), load(codes, four[3] * width + at, CACHE_LINE))
        sums = dot_step(sums, join(low, high), four_times(load(own, at >> 2)))
    return dot_total(sums)


@inline
def _row_sums(squares: np.ndarray, first: int) -> np.ndarray:
    """Whole numbers this small add up exactly in float32."""
    columns, sums = load_columns(squares, first, LANES), splat(np.float32(0))
    for column in range(LANES):
        sums += columns[column]
    return sums
