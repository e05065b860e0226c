"""One hop: the distance of a node's row from a query, and estimates for its 32 targets from the query's tables."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import CODE_BIAS, Sketches
from fastidx.kernels.cpu.graph.nodes import BIASES, DEGREE, SIGNS, SLOPE_UNIT, SLOPES
from fastidx.kernels.cpu.join.records import NORM, RESIDUAL, SCALE
from fastidx.kernels.cpu.runtime.byte_dot import dot_step, dot_total
from fastidx.kernels.cpu.runtime.compiler import inline
from fastidx.kernels.cpu.runtime.loads import item, load, pointer, store
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, aligned_zeros
from fastidx.kernels.cpu.runtime.shuffles import add_halves, look_up
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    convert,
    fma,
    join,
    lane_numbers,
    lane_sum,
    maximum,
    minimum,
    reinterpret,
    splat,
)
from fastidx.kernels.cpu.search.score import COPY_RATIO

_LARGEST_ENTRY = 63  # four of them fit a byte
_TABLE_SPAN = 3.2  # standard deviations to each side: fewer clip more entries, and more round them coarsely [graph]


class Tables(NamedTuple):
    """Room for one query as a hop takes it."""

    words: np.ndarray  # (padded width / 4,) int32: its codes
    entries: np.ndarray  # (padded width / 4, 16) uint8: the sums of each four codes, under every choice of signs

    @classmethod
    def empty(cls, width: int) -> "Tables":
        return cls(aligned_zeros((width // 4,), np.int32), aligned_zeros((width // 4, LANES), np.uint8))


@inline
def prepare(sketches: Sketches, query: int, residual_cosine: float, tables: Tables) -> tuple:
    """Fill the tables. Returns the query's terms, for `hop`."""
    width, words = sketches.codes.shape[1], len(tables.words)
    own, squares = pointer(np.int64(tables.words.ctypes.data), np.int8), splat(np.float32(0))
    for at in range(0, width, LANES):
        codes = load(sketches.codes, query * width + at)
        store(own, at, codes)
        squares = fma(convert(codes, np.float32), convert(codes, np.float32), squares)
    step = max(
        np.float32(4 * _TABLE_SPAN / _LARGEST_ENTRY) * np.sqrt(lane_sum(squares) / np.float32(width)), np.float32(1e-3)
    )
    choices, start = lane_numbers(), splat(np.int32(0))
    first, second, third, fourth = _signs(choices), _signs(choices >> 1), _signs(choices >> 2), _signs(choices >> 3)
    middle, inverse = splat(np.float32((_LARGEST_ENTRY + 1) / 2)), np.float32(1) / step
    for word in range(words):
        sums = fma(
            first,
            own[4 * word],
            fma(second, own[4 * word + 1], fma(third, own[4 * word + 2], fourth * own[4 * word + 3])),
        )
        entries = minimum(maximum(convert(fma(sums, inverse, middle), np.int32), 0), _LARGEST_ENTRY)
        store(tables.entries, word * LANES, convert(entries, np.uint8))
    for word in range(0, words, LANES):
        negated = reinterpret(0 - reinterpret(load(tables.words, word), np.uint8), np.int32)
        start = dot_step(start, splat(np.uint8(CODE_BIAS), CACHE_LINE), negated)
    scale, residual = item(sketches.scales, query), -2 * item(sketches.residuals, query)
    unit = step * scale
    offset = -unit * np.float32((_LARGEST_ENTRY + 1) // 2 * words - width / 8)  # each real entry was rounded down
    residuals = np.float32(residual), np.float32(residual * residual_cosine)
    return start, np.float32(-2 * scale), item(sketches.norms, query), residuals, unit, offset


@inline
def _signs(choices: np.ndarray) -> np.ndarray:
    return convert((choices & 1) * 2 - 1, np.float32)


@inline
def hop(node: int, width: int, tables: Tables, query: tuple) -> tuple:
    """(the squared distance of the row of the node at an address, those of its targets). None is negative."""
    sums, scale, norm, residuals, unit, offset = query
    codes, signs = pointer(node, np.uint8), pointer(node + width + SIGNS, np.uint8)
    # Bytes are summed in pairs, as 16 bits that wrap; the odd ones are summed apart, and then taken out of those.
    low_pairs = low_odd = high_pairs = high_odd = splat(np.uint16(0), DEGREE)
    for at in range(0, width, CACHE_LINE):
        sums = dot_step(sums, load(codes, at, CACHE_LINE), load(tables.words, at >> 2))
        low = high = splat(np.uint8(0), CACHE_LINE)
        for line in range(4):
            place = 4 * at + line * CACHE_LINE
            nibbles, entries = load(signs, place, CACHE_LINE), load(tables.entries, place, CACHE_LINE)
            low, high = low + look_up(entries, nibbles & 15), high + look_up(entries, nibbles >> 4)
        low_pairs, low_odd = low_pairs + reinterpret(low, np.uint16), low_odd + (reinterpret(low, np.uint16) >> 8)
        high_pairs, high_odd = high_pairs + reinterpret(high, np.uint16), high_odd + (reinterpret(high, np.uint16) >> 8)
    terms = pointer(node + width, np.float32)
    product = np.float32(lane_sum(dot_total(sums))) * terms[SCALE]
    sketched = fma(splat(product, 1), scale, norm + terms[NORM])
    least = fma(splat(terms[RESIDUAL], 1), residuals[0], sketched)
    distance = lane_sum(maximum(minimum(fma(splat(terms[RESIDUAL], 1), residuals[1], sketched), least * COPY_RATIO), 0))
    along = fma(join(_totals(low_pairs, low_odd), _totals(high_pairs, high_odd)), unit, offset)
    roots = convert(load(pointer(node + width + SLOPES, np.uint8), 0, DEGREE), np.float32)
    biases = convert(load(pointer(node + width + BIASES, np.int16), 0, DEGREE), np.int32) << 16
    estimates = fma(roots * roots * -terms[SLOPE_UNIT], along, reinterpret(biases, np.float32) + distance)
    return distance, maximum(estimates, 0)


@inline
def _totals(pairs: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """For 16 edges: those of the even bytes, then those of the odd."""
    both = join(add_halves(add_halves(pairs - (odd << 8))), add_halves(add_halves(odd)))
    return convert(reinterpret(both, np.int16), np.float32)
