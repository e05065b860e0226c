"""Inner products of sparse rows, in float64.

Every kernel adds a pair's terms in rising column order with a fused multiply-add, so all give the same bits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.simd import LANES, count_bits, fma, item, lane_sum, load, prefetch, splat, store

FOLD_BITS = 21  # columns are looked up by their low bits, in a bitmap that fits the second-level cache
_FOLD_MASK = (1 << FOLD_BITS) - 1
MARKS = 1 << 14  # the same for one query, in the first-level cache


class Compressed(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray


class Postings(NamedTuple):
    """The queries by column. An entry is a column that some query uses; entries are sorted by `folded_key`."""

    bitmap: np.ndarray  # int64 words: which low bits occur
    entries_before: np.ndarray  # int32, for each word
    keys: np.ndarray  # (entries + 1,) int64, ending in one above all keys
    lists: Compressed  # for each entry, its queries and their values; empty for a common entry
    common_rows: np.ndarray  # (entries,) int32: a common entry's row in `common`, else -1
    common: np.ndarray  # (common entries, queries rounded up to LANES): columns so popular that vectors pay


def folded_key(columns: np.ndarray) -> np.ndarray:
    return (columns & _FOLD_MASK) << 32 | columns


_folded_key = inline(folded_key)


@inline
def _add_product(left: float, right: float, total: float) -> float:
    return lane_sum(fma(splat(np.float64(left), 1), right, total))


@kernel
def sparse_squared_norms(rows: Compressed, out: np.ndarray) -> None:
    for row in range(len(out)):
        total = 0.0
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            total = _add_product(item(rows.values, at), item(rows.values, at), total)
        out[row] = total


@kernel
def sparse_pair_products(
    queries: Compressed, rows: Compressed, pairs: tuple[np.ndarray, np.ndarray], marks: np.ndarray, out: np.ndarray
) -> None:
    """`marks` is (MARKS,) of False. It spares a merge its unpredictable branch on every column."""
    query_numbers, row_numbers = pairs
    first = stop = 0
    for pair in range(len(out)):
        query, row = query_numbers[pair], row_numbers[pair]
        if pair == 0 or query != query_numbers[pair - 1]:
            _mark(queries.indices, first, stop, marks, False)
            first, stop = queries.indptr[query], queries.indptr[query + 1]
            _mark(queries.indices, first, stop, marks, True)
        upcoming = row_numbers[min(pair + 2, len(out) - 1)]
        for at in range(rows.indptr[upcoming], rows.indptr[upcoming + 1], LANES):
            prefetch(rows.indices, at)
        total, cursor = 0.0, first
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            column = item(rows.indices, at)
            if marks[column & (MARKS - 1)]:
                while cursor < stop - 1 and item(queries.indices, cursor) < column:
                    cursor += 1
                if item(queries.indices, cursor) == column:
                    total = _add_product(item(queries.values, cursor), item(rows.values, at), total)
        out[pair] = total


@inline
def _mark(indices: np.ndarray, first: int, stop: int, marks: np.ndarray, value: bool) -> None:
    for at in range(first, stop):
        marks[item(indices, at) & (MARKS - 1)] = value


@kernel
def sparse_all_products(postings: Postings, rows: Compressed, out: np.ndarray) -> None:
    """out (rows, queries rounded up to LANES). `rows.indptr` may start anywhere."""
    lists, width = postings.lists, out.shape[1]
    for row in range(len(out)):
        for query in range(0, width, LANES):
            store(out, row * width + query, splat(0.0))
        for at in range(rows.indptr[row], rows.indptr[row + 1]):
            entry = _find(postings, np.int64(item(rows.indices, at)))
            if entry < 0:
                continue
            value, common_row = item(rows.values, at), item(postings.common_rows, entry)
            if common_row >= 0:
                for query in range(0, width, LANES):
                    weights = load(postings.common, common_row * width + query)
                    store(out, row * width + query, fma(weights, value, load(out, row * width + query)))
            for posting in range(item(lists.indptr, entry), item(lists.indptr, entry + 1)):
                asker = np.uint32(item(lists.indices, posting))  # unsigned: no test for a negative index
                out[row, asker] = _add_product(item(lists.values, posting), value, out[row, asker])


@inline
def _find(postings: Postings, column: int) -> int:
    """A column's entry, or -1."""
    word_number, bit = (column & _FOLD_MASK) >> 6, column & 63
    word = item(postings.bitmap, word_number)
    if not word >> bit & 1:
        return -1
    entry = item(postings.entries_before, word_number) + count_bits(word & ((1 << bit) - 1))
    key = _folded_key(column)
    while item(postings.keys, entry) < key:  # only where columns share their low bits
        entry += 1
    return entry if item(postings.keys, entry) == key else -1
