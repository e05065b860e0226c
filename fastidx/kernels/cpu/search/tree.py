"""Beam search down a tree of centroids. Rows that go through the same node are scored against it four at a time."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import BLOCK_ROWS, Blocks, Probes, Tree
from fastidx.kernels.cpu.runtime.byte_dot import dot_step, dot_total
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, count_bits, lowest_bit, select
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, aligned_empty
from fastidx.kernels.cpu.runtime.simd import LANES, convert, fma, lane_min, lane_sum, splat
from fastidx.kernels.cpu.search.ordering import Ordering, choose_least, group_minima
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.selection import INFINITY

SHORT_LIST = 32  # of buckets: shorter lists cost as much
_PROBES_PER_NODE = 8  # at most: a wider beam ranks better, and costs more [peers]
_SHARING, _FEWEST_IN_TILE, _MOST_TILE_SCORES = 12, 32, 1 << 18  # about this many rows share each read of a node
FAR_GROUPS, _NEAR_BUCKETS, DENSITY_BUCKETS = 128, 3, 16  # more steady a query's contrast, and cost more [recall]


class Descent(NamedTuple):
    """Room for a tile of rows on their way down. A *pair* is a row and one node of its beam."""

    scores: np.ndarray  # (tile, room) float32: the children of the row's nodes, best node first
    blocks: np.ndarray  # (tile, room / 16) int32: the block of the tree that each 16 of them came from
    filled: np.ndarray  # (tile,) int64
    row_filled: np.ndarray  # (tile,) int64: how many of them the nodes of a row's beam filled
    own: np.ndarray  # (tile,) int64: the leaf that a query would get as a row
    beams: np.ndarray  # (tile,) int64
    pairs: np.ndarray  # (pairs, 3) int32: the row, where its scores go, and the node's next pair
    first_pairs: np.ndarray  # (nodes,) int32, all -1 between levels
    visited: np.ndarray  # (pairs,) int32: the nodes that have a pair
    ordering: Ordering


class Ranking(NamedTuple):
    """A tree as the queries of one view of an index see it."""

    tree: Tree  # a centroid with no row beneath it has an infinite bias
    labels: np.ndarray  # (leaves,) int64
    densities: np.ndarray  # (leaves,) float32: the share of each bucket's rows that are in the view
    tables: int
    own_first: bool  # the bucket that the query would get as a row comes first, so that it finds its own copy


def new_descent(tree: Tree, rows: int, beam: int, roots: int) -> Descent:
    sizes = np.diff(tree.bounds)
    beam = min(max(beam, roots), len(sizes))
    room = BLOCK_ROWS * int(np.sort(sizes)[-beam:].sum())
    tile = min(rows, max(_FEWEST_IN_TILE, _SHARING * len(sizes) // beam), max(4, _MOST_TILE_SCORES // room))
    return Descent(
        aligned_empty((tile, room), np.float32),
        np.empty((tile, room // BLOCK_ROWS), np.int32),
        np.empty(tile, np.int64),
        np.empty(tile, np.int64),
        np.empty(tile, np.int64),
        np.empty(tile, np.int64),
        np.empty((tile * beam, 3), np.int32),
        np.full(len(sizes), -1, np.int32),
        np.empty(tile * beam, np.int32),
        Ordering.empty(room),
    )


@subroutine
def descend(
    tree: Tree, first_root: int, stop_root: int, rows: Queries, first: int, count: int, ordered: int, work: Descent
) -> None:
    """Leave in `work` the scores of the leaves that `count` rows from `first` on meet, within `work.beams`.

    The best `ordered` nodes of a beam come first.
    """
    for level in range(tree.levels):
        pairs = nodes = 0
        for row in range(count):
            beam = stop_root - first_root
            if level:
                met, beam = item(work.filled, row), item(work.beams, row)
                beam = choose_least(work.scores[row], met, beam, ordered, work.ordering)
                for turn in range(beam):  # before `blocks` is written again
                    work.ordering.order[turn] = child_at(tree, work, row, item(work.ordering.order, turn))
            filled = work.row_filled[row] = 0
            for turn in range(beam):
                node = np.int64(item(work.ordering.order, turn)) if level else first_root + turn
                earlier = item(work.first_pairs, node)
                work.pairs[pairs, 0], work.pairs[pairs, 1], work.pairs[pairs, 2] = row, filled, earlier
                work.first_pairs[np.uint64(node)], work.visited[np.uint64(nodes)] = pairs, node
                pairs, nodes = pairs + 1, nodes + (earlier < 0)
                for block in range(item(tree.bounds, node), item(tree.bounds, node + 1)):
                    work.blocks[row, filled >> 4] = block
                    filled += BLOCK_ROWS
                if turn < tree.beam:
                    work.row_filled[row] = filled
            work.filled[row] = filled
        for number in range(nodes):
            _score_node(tree, np.int64(item(work.visited, number)), rows, first, work)


@inline
def child_at(tree: Tree, work: Descent, row: int, place: int) -> np.int64:
    """The node or leaf whose score is at a place."""
    return np.int64(item(tree.centroids.positions, slot_at(work, row, place)))


@inline
def slot_at(work: Descent, row: int, place: int) -> np.int64:
    return np.int64(item(work.blocks, row * work.blocks.shape[1] + (place >> 4))) * BLOCK_ROWS + (place & 15)


@inline
def least_place(scores: np.ndarray, count: int) -> int:
    """The first among equals."""
    least = lane_min(group_minima(scores, count, 0, LANES))
    for at in range(0, count, LANES):
        equal = bits(load(scores, at) == least)
        if equal:
            return at + lowest_bit(equal)
    return 0


@inline
def _score_node(tree: Tree, node: int, rows: Queries, first: int, work: Descent) -> None:
    blocks, a = (item(tree.bounds, node), item(tree.bounds, node + 1)), np.int64(item(work.first_pairs, node))
    work.first_pairs[node] = -1
    while a >= 0:
        b = _next_pair(work, a)
        c = _next_pair(work, b)
        if c >= 0:
            d = _next_pair(work, c)
            last = _target(work, c if d < 0 else d, first)
            four = _target(work, a, first), _target(work, b, first), _target(work, c, first), last
            _score_four(tree.centroids, blocks, rows, four, work.scores)
            a = _next_pair(work, d)
        else:
            _score_one(tree.centroids, blocks, rows, _target(work, a, first), work.scores)
            a = b


@inline
def _next_pair(work: Descent, pair: int) -> np.int64:
    return np.int64(item(work.pairs, 3 * pair + 2) if pair >= 0 else -1)


@inline
def _target(work: Descent, pair: int, first: int) -> tuple:
    """(the row's number, where in `work.scores` its scores go)."""
    row = np.int64(item(work.pairs, 3 * pair))
    return first + row, row * work.scores.shape[1] + item(work.pairs, 3 * pair + 1)


@inline
def _score_four(centroids: Blocks, blocks: tuple, rows: Queries, four: tuple, out: np.ndarray) -> None:
    words, (a, b, c, d) = rows.words.shape[1], four
    for block in range(blocks[0], blocks[1]):
        sums_a, sums_b = splat(item(rows.starts, a[0])), splat(item(rows.starts, b[0]))
        sums_c, sums_d = splat(item(rows.starts, c[0])), splat(item(rows.starts, d[0]))
        for group in range(words >> 2):
            for step in range(4):
                word = 4 * group + step
                codes = load(centroids.codes, (block * words + word) * CACHE_LINE, CACHE_LINE)
                sums_a = dot_step(sums_a, codes, item(rows.words, a[0] * words + word))
                sums_b = dot_step(sums_b, codes, item(rows.words, b[0] * words + word))
                sums_c = dot_step(sums_c, codes, item(rows.words, c[0] * words + word))
                sums_d = dot_step(sums_d, codes, item(rows.words, d[0] * words + word))
        at = (block - blocks[0]) * BLOCK_ROWS
        store(out, a[1] + at, _scores(centroids, block, sums_a, item(rows.scales, a[0])))
        store(out, b[1] + at, _scores(centroids, block, sums_b, item(rows.scales, b[0])))
        store(out, c[1] + at, _scores(centroids, block, sums_c, item(rows.scales, c[0])))
        store(out, d[1] + at, _scores(centroids, block, sums_d, item(rows.scales, d[0])))


@inline
def _score_one(centroids: Blocks, blocks: tuple, rows: Queries, target: tuple, out: np.ndarray) -> None:
    words, (row, at) = rows.words.shape[1], target
    for block in range(blocks[0], blocks[1]):
        sums = splat(item(rows.starts, row))
        for group in range(words >> 2):
            for step in range(4):
                word = 4 * group + step
                codes = load(centroids.codes, (block * words + word) * CACHE_LINE, CACHE_LINE)
                sums = dot_step(sums, codes, item(rows.words, row * words + word))
        store(out, at + (block - blocks[0]) * BLOCK_ROWS, _scores(centroids, block, sums, item(rows.scales, row)))


@inline
def _scores(centroids: Blocks, block: int, sums: np.ndarray, scale: np.float32) -> np.ndarray:
    products = convert(dot_total(sums), np.float32) * load(centroids.scales, block * BLOCK_ROWS)
    return fma(products, scale, load(centroids.biases, block * BLOCK_ROWS))


@kernel
def query_beam(row_beam: int, probes: int) -> int:
    """It grows in steps, so that lists of nearly the same length begin alike."""
    served = SHORT_LIST
    while served < probes:
        served *= 2
    return max(int(row_beam * np.sqrt(served) / 2), served // _PROBES_PER_NODE)


def list_buckets(ranking: Ranking, queries: Queries, counts: np.ndarray, ordered: int) -> Probes:
    """The `counts` most promising buckets of each query, with the first `ordered` of them in order."""
    probes, beam = Probes.empty(counts, FAR_GROUPS * bool(ordered)), query_beam(ranking.tree.beam, int(counts.max()))
    rank_buckets(ranking, queries, new_descent(ranking.tree, len(counts), beam, ranking.tables), ordered, probes)
    return probes


@kernel
def rank_buckets(ranking: Ranking, queries: Queries, work: Descent, ordered: int, out: Probes) -> None:
    """Fill in `out`, whose `starts` say how many buckets each query wants."""
    tile, tree, puts_own_first = len(work.filled), ranking.tree, ranking.own_first and ordered > 0
    # With one table of two levels, a query's beam begins with that of a row.
    descends_twice = puts_own_first and tree.levels + (ranking.tables > 1) > 2
    for first in range(0, len(queries.words), tile):
        count = min(tile, len(queries.words) - first)
        if descends_twice:
            for row in range(count):
                work.beams[row] = tree.beam
            descend(tree, np.int64(0), np.int64(1), queries, first, count, tree.beam, work)
            _note_own_leaves(tree, work, count)
        for row in range(count):
            work.beams[row] = query_beam(tree.beam, item(out.starts, first + row + 1) - item(out.starts, first + row))
        descend(tree, np.int64(0), ranking.tables, queries, first, count, tree.beam if ordered else 0, work)
        if puts_own_first and not descends_twice:
            _note_own_leaves(tree, work, count)
        for row in range(count):
            _fill_list(ranking, work, row, first + row, ordered, out)
            if puts_own_first and item(work.own, row) >= 0:
                _put_first(item(ranking.labels, item(work.own, row)), first + row, out)


@inline
def _note_own_leaves(tree: Tree, work: Descent, count: int) -> None:
    for row in range(count):
        scores, filled = work.scores[row], item(work.row_filled, row)
        place = least_place(scores, filled)
        work.own[row] = child_at(tree, work, row, place) if filled and item(scores, place) < INFINITY else -1


@inline
def _put_first(label: int, query: int, out: Probes) -> None:
    moved = label
    for at in range(item(out.starts, query), item(out.starts, query + 1)):
        out.labels[at], moved = moved, item(out.labels, at)
        if moved == label:
            break


@inline
def _fill_list(ranking: Ranking, work: Descent, row: int, query: int, ordered: int, out: Probes) -> None:
    start, stop = item(out.starts, query), item(out.starts, query + 1)
    found = choose_least(work.scores[row], item(work.filled, row), stop - start, ordered, work.ordering)
    if ordered:
        _describe(ranking, work, row, min(found, ordered, DENSITY_BUCKETS), query, out)
    for turn in range(stop - start):
        leaf = child_at(ranking.tree, work, row, item(work.ordering.order, turn)) if turn < found else -1
        out.labels[np.uint64(start + turn)] = item(ranking.labels, leaf) if leaf >= 0 else -1


@inline
def _describe(ranking: Ranking, work: Descent, row: int, best: int, query: int, out: Probes) -> None:
    """Work out the query's contrast, gaps and density from its `best` buckets."""
    scores, order, near, density = work.scores[row], work.ordering.order, np.float32(0), np.float32(0)
    for turn in range(best):
        near += item(scores, item(order, turn)) / min(best, _NEAR_BUCKETS) if turn < _NEAR_BUCKETS else 0
        density += item(ranking.densities, child_at(ranking.tree, work, row, item(order, turn)))
    least = item(scores, item(order, 0)) if best else np.float32(0)
    out.contrasts[query] = _far_score(scores, item(work.filled, row), least, out.gaps[query]) - near
    out.densities[query] = density / best if best else 1


@inline
def _far_score(scores: np.ndarray, count: int, best: np.float32, gaps: np.ndarray) -> np.float32:
    """The mean of many groups' minima: about the score of the hundredth bucket, with no need to find that one."""
    total, groups = splat(np.float32(0)), 0
    for first in range(0, FAR_GROUPS, LANES):
        least = group_minima(scores, count, first, FAR_GROUPS)
        store(gaps, first, least - best)
        total += select(least < INFINITY, least, 0)
        groups += count_bits(bits(least < INFINITY))
    return lane_sum(total) / np.float32(max(groups, 1))
