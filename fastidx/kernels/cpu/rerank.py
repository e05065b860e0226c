"""Exact distances from queries to chosen rows, read where they are stored and in their stored type.

Sums run in the queries' type: float32 is enough for squared differences, while products, which cancel, need float64.
"""

from __future__ import annotations

import numpy as np

from fastidx.kernels.cpu.compiler import inline, kernel
from fastidx.kernels.cpu.heap import offer
from fastidx.kernels.cpu.layouts import Nearest, Runs
from fastidx.kernels.cpu.memory import CACHE_LINE, address_of, loadable
from fastidx.kernels.cpu.scan import last_at_most
from fastidx.kernels.cpu.simd import LANES, convert, fma, item, lane_sum, load, load_first, pointer, prefetch, splat

_L2, _COSINE, _DOT = range(3)
_METRICS = {"l2": _L2, "cosine": _COSINE, "dot": _DOT}
_AHEAD_BYTES = 2048  # reads kept in flight


def rerank(
    queries: np.ndarray,
    positions: np.ndarray,
    counts: np.ndarray,
    runs: Runs,
    dtype: np.dtype,
    metric: str,
    out: Nearest,
) -> None:
    """Offer each query the first `counts` of its `positions`, or of the one list that all queries share.

    Positions outside `runs`, whose rows are of `dtype`, are passed over.
    """
    addresses = np.empty(2 * positions.shape[1], np.int64)
    like = loadable(np.empty(0, dtype))
    _rerank(queries, address_of(queries), positions, counts, runs, like, _METRICS[metric], addresses, out)


@kernel
def _rerank(
    queries: np.ndarray,
    queries_address: int,
    positions: np.ndarray,
    counts: np.ndarray,
    runs: Runs,
    like: np.ndarray,
    metric: int,
    addresses: np.ndarray,
    out: Nearest,
) -> None:
    count, dimension = queries.shape
    row_bytes, room = dimension * like.itemsize, positions.shape[1]
    ahead = max(1, min(16, _AHEAD_BYTES // row_bytes))
    for query in range(count):
        listed = query if len(positions) > 1 else 0
        found = 0
        for at in range(item(counts, listed)):
            position = item(positions, listed * room + at)
            if item(runs.starts, 0) <= position < item(runs.starts, len(runs.addresses)):
                run = last_at_most(runs.starts, position)
                addresses[found] = item(runs.addresses, run) + (position - item(runs.starts, run)) * row_bytes
                addresses[room + found] = position
                found += 1
        for at in range(min(ahead, found)):
            for byte in range(0, min(row_bytes, _AHEAD_BYTES), CACHE_LINE):
                prefetch(pointer(item(addresses, at), np.uint8), byte)
        own = pointer(queries_address + query * dimension * queries.itemsize, queries.dtype.type)
        own_norm = _products(own, own, own, dimension)[0] if metric == _COSINE else 0.0
        for at in range(found):
            row = pointer(item(addresses, at), like.dtype.type)
            coming = pointer(item(addresses, min(at + ahead, found - 1)), like.dtype.type)
            prefetch(coming, dimension - 1)
            distance = np.sqrt(_squared_differences(own, row, coming, dimension, queries)) if metric == _L2 else np.inf
            if distance == np.inf:
                product, norm = _products(own, row, coming, dimension)
                if metric == _L2:  # too large for float32, so too large to cancel
                    distance = np.sqrt(abs(_products(own, own, own, dimension)[0] + norm - 2 * product))
                elif metric == _DOT:
                    distance = 0.0 - product
                else:
                    distance = min(max(1 - product / np.sqrt(norm * own_norm), 0.0), 2.0) if norm * own_norm else 1.0
            offer(out.distances[query], out.positions[query], distance, item(addresses, room + at))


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
        left = dimension - at
        values = convert(load(row, at) if left >= LANES else load_first(row, at, left), np.float64)
        others = convert(load(query, at) if left >= LANES else load_first(query, at, left), np.float64)
        products, squares = fma(values, others, products), fma(values, values, squares)
    return lane_sum(products), lane_sum(squares)
