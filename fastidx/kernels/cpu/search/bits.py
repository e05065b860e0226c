"""Rows of packed bits. They are as small as any sketch, so a search scans the bits themselves."""

import numpy as np

from fastidx.arrays import CODE_BIAS, Sketches
from fastidx.kernels.cpu.runtime.compiler import formula_address, inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, pointer, prefetch
from fastidx.kernels.cpu.runtime.masks import count_bits, lane_bit_counts
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, address_of, round_up
from fastidx.kernels.cpu.runtime.simd import LANES, call_formula, lane_sum, reinterpret, splat
from fastidx.metrics import Metric

_STEP_WORDS, _STEP = 4, 32
_AHEAD = 8  # pairs


def as_sketches(rows: np.ndarray, metric: Metric, gain: float) -> Sketches:
    """Sketches whose scores are squared distances between the rows' bits, once normalised and times the gain."""
    codes = np.full((len(rows), round_up(rows.shape[1], LANES)), CODE_BIAS, np.uint8)
    np.bitwise_xor(rows, CODE_BIAS, out=codes[:, : rows.shape[1]])  # blocks take the bias out again
    counts = np.empty(len(rows), np.float32)
    _count(address_of(rows), rows.shape[1], counts)
    unit, zeros = np.full_like(counts, gain), np.zeros_like(counts)
    if not metric.normalises:
        return Sketches(codes.view(np.int8), unit, counts * unit**2, zeros)
    scales = np.divide(unit, np.sqrt(counts), out=zeros, where=counts > 0)
    return Sketches(codes.view(np.int8), scales, unit**2, unit * (counts == 0))


def measure_bits(queries: np.ndarray, numbers: np.ndarray, addresses: np.ndarray, metric: Metric) -> np.ndarray:
    """The distance of query numbers[i] from the row at addresses[i]."""
    out, own = np.empty(len(numbers)), address_of(queries) + numbers * queries.shape[1]
    _measure(own, addresses, queries.shape[1], formula_address(metric.from_products), out)
    return out


@kernel
def _count(address: int, size: int, out: np.ndarray) -> None:
    for row in range(len(out)):
        out[row] = _counts(address + row * size, address + row * size, size)[0]


@kernel
def _measure(queries: np.ndarray, rows: np.ndarray, size: int, formula: int, out: np.ndarray) -> None:
    for pair in range(len(out)):
        coming = pointer(item(rows, min(pair + _AHEAD, len(out) - 1)), np.uint8)
        for at in range(0, size + CACHE_LINE - 1, CACHE_LINE):
            prefetch(coming, min(at, size - 1))
        shared, in_row, in_query = _counts(item(queries, pair), item(rows, pair), size)
        out[pair] = call_formula(formula, shared, in_row, in_query)


@inline
def _counts(query: int, row: int, size: int) -> tuple:
    """The bits that are set in both, in the row and in the query. The three sums share their lanes."""
    sums, whole, total = splat(np.int64(0), _STEP_WORDS), size & -_STEP, 0
    for at in range(0, whole, _STEP):
        own = reinterpret(load(pointer(query, np.uint8), at, _STEP), np.int64)
        other = reinterpret(load(pointer(row, np.uint8), at, _STEP), np.int64)
        sums += lane_bit_counts(own & other) + (lane_bit_counts(other) << 16) + (lane_bit_counts(own) << 32)
    while whole < size:
        step = 8 if size - whole >= 8 else 1
        own_word, other_word = _word(query + whole, step), _word(row + whole, step)
        total += count_bits(own_word & other_word) + (count_bits(other_word) << 16) + (count_bits(own_word) << 32)
        whole += step
    total += lane_sum(sums)
    return total & 0xFFFF, total >> 16 & 0xFFFF, total >> 32


@inline
def _word(address: int, size: int) -> np.int64:
    return item(pointer(address, np.int64), 0) if size == 8 else np.int64(item(pointer(address, np.uint8), 0))
