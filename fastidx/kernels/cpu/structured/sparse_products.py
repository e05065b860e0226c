"""Exact distances between sparse rows, in float64.

A product and a squared length both add their terms in rising column order with a fused multiply-add, so that a row is
at distance 0 from its copy.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Runs
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.hashes import mixed
from fastidx.kernels.cpu.runtime.loads import item, pointer, prefetch
from fastidx.kernels.cpu.runtime.simd import call_formula, fma, lane_sum, splat
from fastidx.kernels.cpu.search.scan import last_at_most

MARKS = 1 << 13  # a query's columns are looked up by their low bits, in the first-level cache
_RUN = 4  # the addresses of a run are the size of a value, and where its row offsets, columns and values lie
AHEAD = 3  # rows


class SparseQueries(NamedTuple):
    """Sparse rows as the kernels take them for queries."""

    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray  # float64
    norms: np.ndarray  # (queries,) float64, squared
    marks: np.ndarray  # (MARKS,) int32, all -1 between queries: the first of a query's entries with those low bits


@inline
def _add_product(left: float, right: float, total: float) -> float:
    return lane_sum(fma(splat(np.float64(left), 1), right, total))


@kernel
def sparse_squared_norms(indptr: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        total = 0.0
        for at in range(indptr[row], indptr[row + 1]):
            total = _add_product(item(values, at), item(values, at), total)
        out[row] = total


@kernel
def sparse_fingerprints(indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        total = np.uint64(0)
        for at in range(indptr[row], indptr[row + 1]):
            total += mixed(mixed(mixed(np.uint64(item(indices, at))) + np.float64(item(values, at)).view(np.uint64)))
        out[row] = total


@kernel
def measure_sparse(
    queries: SparseQueries, rows: Runs, numbers: np.ndarray, positions: np.ndarray, formula: int, out: np.ndarray
) -> None:
    """out[i] = the distance of query numbers[i] from the row at positions[i]."""
    for pair in range(len(out)):
        query = item(numbers, pair)
        if pair == 0 or query != item(numbers, pair - 1):
            mark(queries, query, True)
        prefetch_row(rows, item(positions, min(pair + AHEAD, len(out) - 1)))
        out[pair] = distance_from(queries, query, rows, item(positions, pair), formula)
        if pair == len(out) - 1 or query != item(numbers, pair + 1):
            mark(queries, query, False)


@inline
def mark(queries: SparseQueries, query: int, begins: bool) -> None:
    for at in range(item(queries.indptr, query + 1) - 1, item(queries.indptr, query) - 1, -1):
        queries.marks[np.uint32(item(queries.indices, at) & (MARKS - 1))] = at if begins else -1


@inline
def _row(rows: Runs, position: int) -> tuple:
    """(the number of its entries, the addresses of its columns and its values, the size of a value)."""
    run = last_at_most(rows.starts, np.int64(0), len(rows.addresses), position)
    indptr, row = pointer(item(rows.addresses, _RUN * run + 1), np.int64), position - item(rows.starts, run)
    first, size = item(indptr, row), item(rows.addresses, _RUN * run)
    columns, values = item(rows.addresses, _RUN * run + 2), item(rows.addresses, _RUN * run + 3)
    return item(indptr, row + 1) - first, columns + 4 * first, values + size * first, size


@inline
def prefetch_row(rows: Runs, position: int) -> None:
    count, columns, values, size = _row(rows, position)
    for at in range(0, 4 * count + 63, 64):
        prefetch(pointer(columns, np.uint8), at)
        prefetch(pointer(values, np.uint8), at * size >> 2)


@subroutine
def distance_from(queries: SparseQueries, query: int, rows: Runs, position: int, formula: int) -> float:
    """Of the query that is marked. The marks spare a merge its unpredictable branch on every column."""
    count, columns, values, size = _row(rows, position)
    last, product, norm = item(queries.indptr, query + 1) - 1, 0.0, 0.0
    for at in range(count):
        column = item(pointer(columns, np.int32), at)
        value = (
            np.float64(item(pointer(values, np.float32), at)) if size == 4 else item(pointer(values, np.float64), at)
        )
        norm, own = _add_product(value, value, norm), np.int64(item(queries.marks, column & (MARKS - 1)))
        if own >= 0:
            if item(queries.indices, own) != column:
                own = last_at_most(queries.indices, own, last + 1, column)
            if item(queries.indices, own) == column:
                product = _add_product(item(queries.values, own), value, product)
    return call_formula(formula, product, norm, item(queries.norms, query))
