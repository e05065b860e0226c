"""Exact distances from queries to chosen rows, read where they are stored and in their stored type.

Squared differences are summed in the queries' type, since float32 is enough. Products, which cancel, need float64.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Nearest, Runs
from fastidx.kernels.cpu.runtime.compiler import formula_address, inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, load_left, pointer, prefetch
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, address_of, loadable
from fastidx.kernels.cpu.runtime.simd import LANES, call_formula, convert, fma, lane_sum, splat
from fastidx.kernels.cpu.search.heap import push
from fastidx.kernels.cpu.search.scan import last_at_most
from fastidx.metrics import Metric

_AHEAD_BYTES = 6144  # of reads in flight: more hide more latency, and crowd the cache [kernels]
_PAIRS_AT_ONCE = 512  # listed before any is measured, so that the reads stay in flight from one query to the next


class CompiledMetric(NamedTuple):
    """A metric as a kernel takes it."""

    formula: int  # the address of `Metric.from_products`
    sums_differences: bool


def compiled(metric: Metric) -> CompiledMetric:
    return CompiledMetric(formula_address(metric.from_products), metric.sums_differences)


def from_products(metric: Metric, products: np.ndarray, row_norms: np.ndarray, query_norms: np.ndarray) -> np.ndarray:
    """Distances in the shape of `products`, to which the squared lengths are broadcast."""
    out = np.empty(products.shape)
    operands = (np.broadcast_to(np.asarray(x, np.float64), out.shape) for x in (products, row_norms, query_norms))
    _apply(compiled(metric).formula, *(np.ascontiguousarray(x).reshape(-1) for x in operands), out.reshape(-1))
    return out


@kernel
def _apply(formula: int, products: np.ndarray, row_norms: np.ndarray, query_norms: np.ndarray, out: np.ndarray) -> None:
    for pair in range(len(out)):
        out[pair] = call_formula(formula, item(products, pair), item(row_norms, pair), item(query_norms, pair))


def rerank(
    queries: np.ndarray,
    positions: np.ndarray,
    counts: np.ndarray,
    runs: Runs,
    dtype: np.dtype,
    metric: Metric,
    out: Nearest,
) -> None:
    """Push to each query the first `counts` of its `positions`, or of the one list that all queries share.

    Positions outside `runs`, whose rows are of `dtype`, are passed over.
    """
    pairs, like = pair_room(positions.shape[1]), loadable(np.empty(0, dtype))
    rerank_listed(queries, address_of(queries), positions, counts, runs, like, compiled(metric), pairs, out)


def pair_room(most_listed: int) -> np.ndarray:
    return np.empty((most_listed + _PAIRS_AT_ONCE, 3), np.int64)


@kernel
def rerank_listed(
    queries: np.ndarray,
    queries_address: int,
    positions: np.ndarray,
    counts: np.ndarray,
    runs: Runs,
    like: np.ndarray,
    metric: CompiledMetric,
    pairs: np.ndarray,
    out: Nearest,
) -> None:
    count, dimension = queries.shape
    row_bytes = dimension * like.itemsize
    ahead = max(1, min(16, _AHEAD_BYTES // row_bytes))
    listed, normed = 0, (0, 0.0)
    while listed < count:
        found = 0
        while listed < count and found < _PAIRS_AT_ONCE:
            found = _list_pairs(positions, counts, listed, runs, row_bytes, pairs, found)
            listed += 1
        for pair in range(min(ahead, found)):
            for at in range(0, row_bytes, CACHE_LINE):
                prefetch(pointer(item(pairs, 3 * pair + 2), np.uint8), at)
        for pair in range(found):
            query, position = item(pairs, 3 * pair), item(pairs, 3 * pair + 1)
            addresses = queries_address + query * dimension * queries.itemsize, item(pairs, 3 * pair + 2)
            coming = item(pairs, 3 * min(pair + ahead, found - 1) + 2)
            distance, normed = _distance(addresses, coming, queries, like, metric, normed)
            push(out.distances[query], out.positions[query], distance, position)


def measure_pairs(
    queries: np.ndarray, numbers: np.ndarray, addresses: np.ndarray, dtype: np.dtype, metric: Metric
) -> np.ndarray:
    """The distance of query numbers[i] from the row of `dtype` at addresses[i]."""
    out, own = np.empty(len(numbers)), address_of(queries) + numbers * (queries.shape[1] * queries.itemsize)
    _measure_pairs(queries, own, addresses, loadable(np.empty(0, dtype)), compiled(metric), out)
    return out


@kernel
def _measure_pairs(
    queries: np.ndarray, own: np.ndarray, rows: np.ndarray, like: np.ndarray, metric: CompiledMetric, out: np.ndarray
) -> None:
    ahead, normed = max(1, min(16, _AHEAD_BYTES // (queries.shape[1] * like.itemsize))), (0, 0.0)
    for pair in range(len(out)):
        addresses, coming = (item(own, pair), item(rows, pair)), item(rows, min(pair + ahead, len(out) - 1))
        out[pair], normed = _distance(addresses, coming, queries, like, metric, normed)


@inline
def _distance(
    addresses: tuple, coming_address: int, queries: np.ndarray, like: np.ndarray, metric: CompiledMetric, normed: tuple
) -> tuple:
    """Of the query and the row at the addresses. Passes on `normed`: the last query's address and squared length."""
    dimension, own = queries.shape[1], pointer(addresses[0], queries.dtype.type)
    row, coming = pointer(addresses[1], like.dtype.type), pointer(coming_address, like.dtype.type)
    prefetch(coming, dimension - 1)
    if metric.sums_differences:
        distance = np.sqrt(_squared_differences(own, row, coming, dimension, queries))
        if distance < np.inf:  # differences that overflow float32 cannot cancel, so products serve for them
            return distance, normed
    if addresses[0] != normed[0]:
        normed = addresses[0], _products(own, own, own, dimension)[0]
    product, norm = _products(own, row, coming, dimension)
    return call_formula(metric.formula, product, norm, normed[1]), normed


@inline
def _list_pairs(
    positions: np.ndarray, counts: np.ndarray, query: int, runs: Runs, row_bytes: int, pairs: np.ndarray, found: int
) -> int:
    """Append (query, position, address) to `pairs` for each of the query's positions that lies in the runs."""
    own = query if len(positions) > 1 else 0
    for at in range(item(counts, own)):
        position = item(positions, own * positions.shape[1] + at)
        if item(runs.starts, 0) <= position < item(runs.starts, len(runs.addresses)):
            run = last_at_most(runs.starts, 0, len(runs.starts), position)
            pairs[found, 0], pairs[found, 1] = query, position
            pairs[found, 2] = item(runs.addresses, run) + (position - item(runs.starts, run)) * row_bytes
            found += 1
    return found


@inline
def _squared_differences(
    query: np.ndarray, row: np.ndarray, coming: np.ndarray, dimension: int, like: np.ndarray
) -> float:
    sums = splat(like.dtype.type(0), 32)
    whole = dimension & -32
    for at in range(0, whole, 32):
        prefetch(coming, at)
        prefetch(coming, at + LANES)
        differences = convert(load(row, at, 32), like.dtype.type) - load(query, at, 32)
        sums = fma(differences, differences, sums)
    if whole < dimension:
        left = dimension - whole
        differences = convert(load_first(row, whole, left, 32), like.dtype.type) - load_first(query, whole, left, 32)
        sums = fma(differences, differences, sums)
    return lane_sum(convert(sums, np.float64))


@inline
def _products(query: np.ndarray, row: np.ndarray, coming: np.ndarray, dimension: int) -> tuple:
    """(query · row, row · row)."""
    products = squares = splat(0.0)
    for at in range(0, dimension, LANES):
        prefetch(coming, at)
        values = convert(load_left(row, at, dimension - at), np.float64)
        others = convert(load_left(query, at, dimension - at), np.float64)
        products, squares = fma(values, others, products), fma(values, values, squares)
    return lane_sum(products), lane_sum(squares)
