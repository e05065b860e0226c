"""Scores of queries against a tile of blocks: the inner loop of every search.

score = bias - 2 * (sketch · sketch + residual_cosine * residual * residual), the squared distance less the query's
norm. That would put a row far from its own copy if its residual is long. So an estimated squared distance is capped at
COPY_RATIO times the least that it can be, which is the estimate at a residual cosine of 1.
"""

from typing import NamedTuple, Self

import numpy as np

from fastidx.arrays import BLOCK_ROWS, CODE_BIAS, Blocks, Sketches
from fastidx.kernels.cpu.runtime.byte_dot import dot_start, dot_step, dot_total
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, prefetch, store
from fastidx.kernels.cpu.runtime.masks import select
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE
from fastidx.kernels.cpu.runtime.simd import LANES, convert, fma, join, lane_min, lane_numbers, lane_sum, minimum, splat
from fastidx.kernels.cpu.runtime.target import AVX512

# With 32 registers, two blocks share each load of a query's word. An odd last block is scored twice.
STEP_BLOCKS = 2 if AVX512 else 1
_STEP_ROWS = STEP_BLOCKS * BLOCK_ROWS
COPY_RATIO = 32  # a lower one bends more scores, and a higher one may lose a row's own copy [recall]
TILE_ROWS = 256  # the most that a tile holds


class Queries(NamedTuple):
    """The sketches of queries, with their terms ready to be multiplied into scores."""

    words: np.ndarray  # (n, width / 4) int32: the codes, four to a word; or uint32 of packed bits
    starts: np.ndarray  # (n,) int32, from dot_start
    scales: np.ndarray  # (n,) float32, times -2
    residuals: np.ndarray  # (n,) float32, times -2 * residual_cosine
    cap_residuals: np.ndarray  # (n,) float32, times -2 * COPY_RATIO
    cap_offsets: np.ndarray  # (n,) float32: the norms times COPY_RATIO - 1, or infinity for no cap

    @classmethod
    def empty(cls, codes: np.ndarray) -> Self:
        """For `fill_queries`, sharing the codes of its sketches."""
        return cls(codes.view(np.int32), np.empty(len(codes), np.int32), *np.empty((4, len(codes)), np.float32))

    def pick(self, queries: np.ndarray) -> Self:
        return type(self)(*(field[queries] for field in self))


def as_queries(sketches: Sketches, residual_cosine: float, capped: bool = False) -> Queries:
    queries = Queries.empty(sketches.codes)
    fill_queries(sketches, residual_cosine, capped, queries)
    return queries


def as_bit_queries(sketches: Sketches) -> Queries:
    """For `bits.as_sketches`. Only an empty row has a residual, and it is the same as any other's."""
    queries = as_queries(sketches, 1.0)
    words = (sketches.codes.view(np.uint8) ^ CODE_BIAS).view(np.uint32)
    return queries._replace(words=words, starts=np.zeros_like(queries.starts))


@kernel
def fill_queries(sketches: Sketches, residual_cosine: float, capped: bool, out: Queries) -> None:
    count, width = sketches.codes.shape
    low_pairs = (lane_numbers() & 2) == 0
    for row in range(count):
        totals = splat(np.int32(0))
        for at in range(row * width, (row + 1) * width, LANES):
            totals += convert(load(sketches.codes, at), np.int32)
        out.starts[row] = dot_start(lane_sum(select(low_pairs, totals, 0)), lane_sum(select(low_pairs, 0, totals)))
        out.scales[row] = -2 * sketches.scales[row]
        out.residuals[row] = -2 * residual_cosine * sketches.residuals[row]
        out.cap_residuals[row] = -2 * COPY_RATIO * sketches.residuals[row]
        out.cap_offsets[row] = (COPY_RATIO - 1) * sketches.norms[row] if capped else np.inf


@inline
def score_four(
    rows: Blocks, first: int, stop: int, queries: Queries, four: tuple, out: np.ndarray, ahead: tuple
) -> tuple:
    """Score blocks [first, stop) into the four rows of `out`; return each query's least score.

    `ahead` is (memory, first byte, stop byte, lines): 1, 2, 4 or 8 of its cache lines are fetched beside each four
    words. A longer burst would stall until memory had answered, with no arithmetic going on.
    """
    words = queries.words.shape[1]
    a, b, c, d = four
    byte = ahead[1]
    own_a, own_b, own_c, own_d = _own(queries, a), _own(queries, b), _own(queries, c), _own(queries, d)
    least_a = least_b = least_c = least_d = splat(np.float32(np.inf), _STEP_ROWS)
    for block in range(first, stop, STEP_BLOCKS):
        second = min(block + 1, stop - 1)
        sums_a, sums_b = splat(own_a[0], _STEP_ROWS), splat(own_b[0], _STEP_ROWS)
        sums_c, sums_d = splat(own_c[0], _STEP_ROWS), splat(own_d[0], _STEP_ROWS)
        for group in range(words >> 2):
            byte = _fetch(ahead, byte)
            for step in range(4):
                word = 4 * group + step
                codes = _codes(rows.codes, block * words + word, second * words + word)
                sums_a = dot_step(sums_a, codes, item(queries.words, a * words + word))
                sums_b = dot_step(sums_b, codes, item(queries.words, b * words + word))
                sums_c = dot_step(sums_c, codes, item(queries.words, c * words + word))
                sums_d = dot_step(sums_d, codes, item(queries.words, d * words + word))
        terms, at = _row_terms(rows, block, second), (block - first) * BLOCK_ROWS
        least_a = _finish(sums_a, terms, own_a, out, at, least_a)
        least_b = _finish(sums_b, terms, own_b, out, at + TILE_ROWS, least_b)
        least_c = _finish(sums_c, terms, own_c, out, at + 2 * TILE_ROWS, least_c)
        least_d = _finish(sums_d, terms, own_d, out, at + 3 * TILE_ROWS, least_d)
    return lane_min(least_a), lane_min(least_b), lane_min(least_c), lane_min(least_d)


@inline
def score_one(
    rows: Blocks, first: int, stop: int, queries: Queries, query: int, out: np.ndarray, ahead: tuple
) -> float:
    """`score_four` for a single query, into the first row of `out`."""
    words, own = queries.words.shape[1], _own(queries, query)
    byte = ahead[1]
    least = splat(np.float32(np.inf), _STEP_ROWS)
    for block in range(first, stop, STEP_BLOCKS):
        second, sums = min(block + 1, stop - 1), splat(own[0], _STEP_ROWS)
        for group in range(words >> 2):
            byte = _fetch(ahead, byte)
            for step in range(4):
                word = 4 * group + step
                codes = _codes(rows.codes, block * words + word, second * words + word)
                sums = dot_step(sums, codes, item(queries.words, query * words + word))
        least = _finish(sums, _row_terms(rows, block, second), own, out, (block - first) * BLOCK_ROWS, least)
    return lane_min(least)


@inline
def _fetch(ahead: tuple, byte: int) -> int:
    memory, _, stop, lines = ahead
    if byte < stop:
        prefetch(memory, byte)
        if lines > 1:
            prefetch(memory, byte + CACHE_LINE)
            if lines > 2:
                prefetch(memory, byte + 2 * CACHE_LINE)
                prefetch(memory, byte + 3 * CACHE_LINE)
                if lines > 4:
                    for line in range(4, 8):
                        prefetch(memory, byte + line * CACHE_LINE)
    return byte + lines * CACHE_LINE


@inline
def _own(queries: Queries, query: int) -> tuple:
    cap = item(queries.cap_residuals, query), item(queries.cap_offsets, query)
    return item(queries.starts, query), item(queries.scales, query), item(queries.residuals, query), cap


@inline
def _codes(codes: np.ndarray, line: int, second: int) -> np.ndarray:
    if STEP_BLOCKS == 1:
        return load(codes, line * CACHE_LINE, CACHE_LINE)
    return join(load(codes, line * CACHE_LINE, CACHE_LINE), load(codes, second * CACHE_LINE, CACHE_LINE))


@inline
def _row_terms(rows: Blocks, block: int, second: int) -> tuple:
    return _term(rows.scales, block, second), _term(rows.biases, block, second), _term(rows.residuals, block, second)


@inline
def _term(values: np.ndarray, block: int, second: int) -> np.ndarray:
    if STEP_BLOCKS == 1:
        return load(values, block * BLOCK_ROWS)
    return join(load(values, block * BLOCK_ROWS), load(values, second * BLOCK_ROWS))


@inline
def _finish(sums: np.ndarray, terms: tuple, own: tuple, out: np.ndarray, at: int, least: np.ndarray) -> np.ndarray:
    (scales, biases, residuals), (_, scale, residual, cap) = terms, own
    scores = fma(convert(dot_total(sums), np.float32) * scales, scale, biases)
    scores = minimum(fma(scores, COPY_RATIO, fma(residuals, cap[0], cap[1])), fma(residuals, residual, scores))
    store(out, at, scores)
    return minimum(scores, least)
