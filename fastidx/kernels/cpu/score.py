"""Scores of queries against a stripe of blocks: the inner loop of every search and of centre assignment.

score = bias - 2 * (sketch · sketch + affinity * residual * residual), the squared distance less the query's norm.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastidx.kernels.cpu.byte_dot import dot_start, dot_step, dot_total
from fastidx.kernels.cpu.compiler import inline, kernel
from fastidx.kernels.cpu.layouts import BLOCK_ROWS, Blocks, Sketches
from fastidx.kernels.cpu.memory import CACHE_LINE
from fastidx.kernels.cpu.simd import (
    LANES,
    convert,
    fma,
    item,
    lane_min,
    lane_numbers,
    lane_sum,
    load,
    minimum,
    prefetch,
    select,
    splat,
    store,
)

STRIPE_ROWS = 256  # the most that a stripe holds
_STRIPE_BYTES = 16384  # half of a first-level cache


class Queries(NamedTuple):
    words: np.ndarray  # (n, width / 4) int32: the codes, four to a word
    starts: np.ndarray  # (n,) int32, from dot_start
    scales: np.ndarray  # (n,) float32, times -2
    residuals: np.ndarray  # (n,) float32, times -2 * affinity


def as_queries(sketches: Sketches, affinity: float) -> Queries:
    count = len(sketches.codes)
    starts, scales, residuals = np.empty(count, np.int32), np.empty(count, np.float32), np.empty(count, np.float32)
    queries = Queries(sketches.codes.view(np.int32), starts, scales, residuals)
    _fill_queries(sketches, affinity, queries)
    return queries


@kernel
def _fill_queries(sketches: Sketches, affinity: float, out: Queries) -> None:
    count, width = sketches.codes.shape
    low_pairs = (lane_numbers() & 2) == 0
    for row in range(count):
        totals = splat(np.int32(0))
        for at in range(row * width, (row + 1) * width, LANES):
            totals += convert(load(sketches.codes, at), np.int32)
        out.starts[row] = dot_start(lane_sum(select(low_pairs, totals, 0)), lane_sum(select(low_pairs, 0, totals)))
        out.scales[row] = -2 * sketches.scales[row]
        out.residuals[row] = -2 * affinity * sketches.residuals[row]


@inline
def stripe_blocks(words: int) -> int:
    return max(2, min(STRIPE_ROWS // BLOCK_ROWS, _STRIPE_BYTES // (words * CACHE_LINE)))


@inline
def score_four(
    rows: Blocks, first: int, stop: int, queries: Queries, four: tuple, out: np.ndarray, ahead: tuple
) -> tuple:
    """Score blocks [first, stop) into the four rows of `out` (4, STRIPE_ROWS); return each query's least score.

    `ahead` is (byte, lines): that many cache lines from there on are fetched beside each block.
    """
    words = queries.words.shape[1]
    a, b, c, d = four
    byte, lines = ahead
    least_a = least_b = least_c = least_d = splat(np.float32(np.inf))
    for block in range(first, stop):
        for _ in range(lines):
            prefetch(rows.codes, byte)
            byte += CACHE_LINE
        sums_a, sums_b = splat(item(queries.starts, a)), splat(item(queries.starts, b))
        sums_c, sums_d = splat(item(queries.starts, c)), splat(item(queries.starts, d))
        for group in range(words >> 2):
            for step in range(4):
                word = 4 * group + step
                codes = load(rows.codes, (block * words + word) * CACHE_LINE, CACHE_LINE)
                sums_a = dot_step(sums_a, codes, item(queries.words, a * words + word))
                sums_b = dot_step(sums_b, codes, item(queries.words, b * words + word))
                sums_c = dot_step(sums_c, codes, item(queries.words, c * words + word))
                sums_d = dot_step(sums_d, codes, item(queries.words, d * words + word))
        terms, at = _row_terms(rows, block), (block - first) * BLOCK_ROWS
        least_a = _finish(sums_a, terms, queries.scales, queries.residuals, a, out, at, least_a)
        least_b = _finish(sums_b, terms, queries.scales, queries.residuals, b, out, at + STRIPE_ROWS, least_b)
        least_c = _finish(sums_c, terms, queries.scales, queries.residuals, c, out, at + 2 * STRIPE_ROWS, least_c)
        least_d = _finish(sums_d, terms, queries.scales, queries.residuals, d, out, at + 3 * STRIPE_ROWS, least_d)
    return lane_min(least_a), lane_min(least_b), lane_min(least_c), lane_min(least_d)


@inline
def score_one(
    rows: Blocks, first: int, stop: int, queries: Queries, query: int, out: np.ndarray, ahead: tuple
) -> float:
    """`score_four` for a single query, into the first row of `out`."""
    words = queries.words.shape[1]
    byte, lines = ahead
    least = splat(np.float32(np.inf))
    for block in range(first, stop):
        for _ in range(lines):
            prefetch(rows.codes, byte)
            byte += CACHE_LINE
        sums = splat(item(queries.starts, query))
        for group in range(words >> 2):
            for step in range(4):
                word = 4 * group + step
                codes = load(rows.codes, (block * words + word) * CACHE_LINE, CACHE_LINE)
                sums = dot_step(sums, codes, item(queries.words, query * words + word))
        at = (block - first) * BLOCK_ROWS
        least = _finish(sums, _row_terms(rows, block), queries.scales, queries.residuals, query, out, at, least)
    return lane_min(least)


@inline
def _row_terms(rows: Blocks, block: int) -> tuple:
    at = block * BLOCK_ROWS
    return load(rows.scales, at), load(rows.biases, at), load(rows.residuals, at)


@inline
def _finish(
    sums: np.ndarray,
    terms: tuple,
    query_scales: np.ndarray,
    query_residuals: np.ndarray,
    query: int,
    out: np.ndarray,
    at: int,
    least: np.ndarray,
) -> np.ndarray:
    scales, biases, residuals = terms
    products = convert(dot_total(sums), np.float32) * scales
    scores = fma(products, item(query_scales, query), fma(residuals, item(query_residuals, query), biases))
    store(out, at, scores)
    return minimum(scores, least)
