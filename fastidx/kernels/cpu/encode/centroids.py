"""The two steps of k-means on sketches, and the choice of a row's second bucket.

The second bucket is that of Sun, Simcha, Dopson, Guo and Kumar, "SOAR: Improved Indexing for Approximate Nearest
Neighbor Search". A query misses a row's first centroid when it lies along the row's residual from it. So the second
centroid is a near one whose own residual is close to a right angle with that.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import CODE_BIAS, Sketches, Tree
from fastidx.kernels.cpu.encode.interleave import from_blocks
from fastidx.kernels.cpu.runtime.byte_dot import dot_step, dot_total
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, prefetch, store
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, aligned_empty, aligned_zeros, round_up
from fastidx.kernels.cpu.runtime.simd import LANES, convert, fma, lane_sum, reinterpret, splat
from fastidx.kernels.cpu.search.ordering import order_least
from fastidx.kernels.cpu.search.score import Queries, as_queries
from fastidx.kernels.cpu.search.tree import Descent, child_at, descend, least_place, new_descent, slot_at

SPILL_CHOICES = 10  # the nearest centroids that are weighed: more cost build time [peers]
SPILL_WEIGHT = 2.0  # of the second residual's part along the first: more prefers a right angle [peers]
_NO_SPILL = np.empty((0, CACHE_LINE), np.uint8)


class _Spill(NamedTuple):
    """The centroids, and room to choose a row's second bucket among them."""

    codes: np.ndarray  # (slots, whole cache lines) uint8: the tree's centroids one after another, or none
    lengths: np.ndarray  # (rows,) float32: the squared length of each row's sketch
    own: np.ndarray  # int32 room for the codes of one centroid


def centroid_rows(tree: Tree) -> np.ndarray:
    """What `assign` needs to choose second buckets."""
    codes = from_blocks(tree.centroids).codes
    rows = aligned_zeros((len(codes), round_up(codes.shape[1], CACHE_LINE)), np.uint8)
    rows[:, : codes.shape[1]] = codes.view(np.uint8)
    rows ^= CODE_BIAS
    return rows


def assign(tree: Tree, root: int, rows: Sketches, spill_rows: np.ndarray | None = None) -> np.ndarray:
    """(n, 1) int64: the nearest leaf that each row meets. With the `centroid_rows`, (n, 2): its second leaf too."""
    codes = _NO_SPILL if spill_rows is None else spill_rows
    spill = _Spill(codes, rows.norms - rows.residuals**2, aligned_empty((codes.shape[1] // 4,), np.int32))
    leaves = np.empty((len(rows.codes), 1 + (spill_rows is not None)), np.int64)
    if len(leaves):
        _assign(tree, root, as_queries(rows, 0.0), spill, new_descent(tree, len(leaves), tree.beam, 1), leaves)
    return leaves


@kernel
def _assign(tree: Tree, root: int, rows: Queries, spill: _Spill, work: Descent, leaves: np.ndarray) -> None:
    tile = len(work.filled)
    for row in range(tile):
        work.beams[row] = tree.beam
    for first in range(0, len(leaves), tile):
        count = min(tile, len(leaves) - first)
        descend(tree, root, root + 1, rows, first, count, tree.beam, work)
        for row in range(count):
            if len(spill.codes):
                nearest, second = _two_places(tree, work, row, spill, item(spill.lengths, first + row))
                leaves[first + row, 1] = child_at(tree, work, row, second)
            else:
                nearest = least_place(work.scores[row], item(work.filled, row))
            leaves[first + row, 0] = child_at(tree, work, row, nearest)


@inline
def _two_places(tree: Tree, work: Descent, row: int, spill: _Spill, length: np.float32) -> tuple:
    """The inner product of two residuals comes from the three sides of their triangle."""
    scores, order, centroids = work.scores[row], work.ordering.order, tree.centroids
    choices, width = order_least(scores, item(work.filled, row), SPILL_CHOICES, work.ordering), spill.codes.shape[1]
    for turn in range(choices):
        for at in range(0, width, CACHE_LINE):
            prefetch(spill.codes, slot_at(work, row, item(order, turn)) * width + at)
    nearest = second = np.int64(item(order, 0)) if choices else 0
    first, least = slot_at(work, row, nearest), np.float32(np.inf)
    first_side, start = max(item(scores, nearest) + length, np.float32(1e-30)), _as_query(spill, first)
    for turn in range(1, choices):
        place = np.int64(item(order, turn))
        slot, sums = slot_at(work, row, place), start
        for at in range(0, width, CACHE_LINE):
            sums = dot_step(sums, load(spill.codes, slot * width + at, CACHE_LINE), load(spill.own, at >> 2))
        product = np.float32(lane_sum(dot_total(sums))) * item(centroids.scales, first) * item(centroids.scales, slot)
        between = item(centroids.biases, first) + item(centroids.biases, slot) - np.float32(2) * product
        side = item(scores, place) + length
        along = np.float32(0.5) * (first_side + side - between)
        loss = side + np.float32(SPILL_WEIGHT) * along * (along / first_side)
        if loss < least or turn == 1:
            least, second = loss, place
    return nearest, second


@inline
def _as_query(spill: _Spill, slot: int) -> np.ndarray:
    """Copy a centroid's signed codes to `spill.own`. Returns the sums to start from, which cancel CODE_BIAS."""
    start, bias, width = splat(np.int32(0)), splat(np.uint8(CODE_BIAS), CACHE_LINE), spill.codes.shape[1]
    for at in range(0, width, CACHE_LINE):
        codes = load(spill.codes, slot * width + at, CACHE_LINE)
        store(spill.own, at >> 2, reinterpret(codes - bias, np.int32))
        start = dot_step(start, bias, reinterpret(bias - codes, np.int32))
    return start


@kernel
def add_to_centroids(rows: Sketches, labels: np.ndarray, sums: np.ndarray) -> None:
    """sums (centroids, width) += the rows of each label."""
    count, width = rows.codes.shape
    for row in range(count):
        for column in range(0, width, LANES):
            at = item(labels, row) * width + column
            codes = convert(load(rows.codes, row * width + column), np.float32)
            store(sums, at, fma(codes, item(rows.scales, row), load(sums, at)))
