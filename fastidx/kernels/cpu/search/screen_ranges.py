"""Rules out rows by a float32 product with an error bound, where each query has its own range of rows."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Nearest
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load_left
from fastidx.kernels.cpu.runtime.simd import LANES, fma, lane_sum, splat
from fastidx.kernels.cpu.search.heap import push


class Bounded(NamedTuple):
    """Prepared rows. The score of two is both norms less twice their product, to within both errors."""

    values: np.ndarray  # (n, dimension) float32
    norms: np.ndarray  # (n,) float64
    errors: np.ndarray  # (n,) float64


class Passing(NamedTuple):
    """Pairs of a query and a row that have not been ruled out."""

    queries: np.ndarray  # int64
    rows: np.ndarray  # int64
    scores: np.ndarray  # float64: the least that each can be


@kernel
def screen_ranges(
    queries: Bounded, asking: np.ndarray, edges: np.ndarray, rows: Bounded, tightens: bool, most: Nearest, out: Passing
) -> tuple[int, int]:
    """List the pairs whose score may be within the query's `most`. Returns (queries done, pairs) when `out` is full.

    Query asking[i] meets the rows in the range with a hole that edges[i] gives. Queries with one range lie together.
    If it `tightens`, `most` gets the greatest score that each listed pair can have.
    """
    found = turn = 0
    while turn < len(asking) and found + 4 * len(rows.norms) <= len(out.rows):
        start, stop, taken = edges[turn, 0], edges[turn, 3], 1
        while taken < 4 and turn + taken < len(asking) and edges[turn + taken, 3] == stop:
            taken += 1
        last = turn + taken - 1
        four = asking[turn], asking[min(turn + 1, last)], asking[min(turn + 2, last)], asking[last]
        for row in range(start, stop, 2):
            products = _products(queries.values, four, rows.values, row, min(row + 1, stop - 1))
            for other in range(row, min(row + 2, stop)):
                for which in range(taken):
                    query = four[which]
                    score = item(queries.norms, query) + item(rows.norms, other) - 2 * products[other - row][which]
                    error = item(queries.errors, query) + item(rows.errors, other)
                    if (
                        score - error > most.distances[query, 0]
                        or edges[turn + which, 1] <= other < edges[turn + which, 2]
                    ):
                        continue
                    out.queries[found], out.rows[found], out.scores[found] = query, other, score - error
                    found += 1
                    if tightens:
                        push(most.distances[query], most.positions[query], score + error, other)
        turn += taken
    return turn, found


@inline
def _products(queries: np.ndarray, four: tuple, rows: np.ndarray, first: int, second: int) -> tuple:
    dimension, zeros = rows.shape[1], splat(np.float32(0))
    with_first = with_second = (zeros, zeros, zeros, zeros)
    for at in range(0, dimension, LANES):
        left = dimension - at
        a, b = load_left(queries, four[0] * dimension + at, left), load_left(queries, four[1] * dimension + at, left)
        c, d = load_left(queries, four[2] * dimension + at, left), load_left(queries, four[3] * dimension + at, left)
        with_first = _add(with_first, (a, b, c, d), load_left(rows, first * dimension + at, left))
        with_second = _add(with_second, (a, b, c, d), load_left(rows, second * dimension + at, left))
    return _totals(with_first), _totals(with_second)


@inline
def _add(sums: tuple, four: tuple, row: np.ndarray) -> tuple:
    return (
        fma(four[0], row, sums[0]),
        fma(four[1], row, sums[1]),
        fma(four[2], row, sums[2]),
        fma(four[3], row, sums[3]),
    )


@inline
def _totals(sums: tuple) -> tuple:
    return lane_sum(sums[0]), lane_sum(sums[1]), lane_sum(sums[2]), lane_sum(sums[3])
