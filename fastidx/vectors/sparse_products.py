"""Drives the kernels for inner products of sparse rows."""

from __future__ import annotations

import numpy as np

from fastidx._util.threads import spans
from fastidx.kernels.cpu.runtime.memory import aligned_empty, aligned_zeros, round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.structured import sparse_products as kernels
from fastidx.vectors.nested import offsets_of
from fastidx.vectors.sparse import SparseRows

_BLOCK_QUERIES = 1024
_BLOCK_PRODUCTS = 1 << 15  # a block is transposed while it is in the second-level cache
_COMMON_SHARE = 8  # a column that one query in so many uses is kept dense


def squared_norms(rows: SparseRows) -> np.ndarray:
    out = np.empty(len(rows))
    kernels.sparse_squared_norms(_compressed(rows), out)
    return out


def pair_products(queries: SparseRows, rows: SparseRows, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    out = np.empty(len(pairs[0]))
    kernels.sparse_pair_products(_compressed(queries), _compressed(rows), pairs, np.zeros(kernels.MARKS, bool), out)
    return out


def all_products(queries: SparseRows, rows: SparseRows) -> np.ndarray:
    out = np.empty((len(queries), len(rows)))
    for asked in spans(len(queries), _BLOCK_QUERIES):
        postings = _postings(queries[asked])
        width = postings.common.shape[1]
        block = aligned_empty((_BLOCK_PRODUCTS // width, width), np.float64)
        for span in spans(len(rows), len(block)):
            filled = block[: span.stop - span.start]
            kernels.sparse_all_products(postings, _compressed(rows)._replace(indptr=rows.indptr[span.start :]), filled)
            out[asked, span] = filled[:, : asked.stop - asked.start].T
    return out


def _compressed(rows: SparseRows) -> kernels.Compressed:
    return kernels.Compressed(rows.indptr, rows.indices, rows.values)


def _postings(queries: SparseRows) -> kernels.Postings:
    all_keys = kernels.folded_key(queries.indices.astype(np.int64))
    order = np.argsort(all_keys)
    owners, values = queries.owners()[order].astype(np.int32), queries.values[order].astype(np.float64)
    keys, counts = np.unique(all_keys[order], return_counts=True)

    width = round_up(len(queries), LANES)
    is_common = counts * _COMMON_SHARE >= width
    common_rows = np.where(is_common, np.cumsum(is_common) - 1, -1).astype(np.int32)
    common = aligned_zeros((int(is_common.sum()), width), np.float64)
    in_common = np.repeat(is_common, counts)
    common[np.repeat(common_rows, counts)[in_common], owners[in_common]] = values[in_common]
    indptr = offsets_of(np.where(is_common, 0, counts))
    lists = kernels.Compressed(indptr, owners[~in_common], values[~in_common])

    low_bits = keys >> 32
    bitmap = np.zeros(-(-min(queries.dimension, 1 << kernels.FOLD_BITS) // 64), np.int64)
    np.bitwise_or.at(bitmap, low_bits >> 6, 1 << (low_bits & 63))
    entries_before = np.cumsum(np.bincount((low_bits >> 6) + 1, minlength=len(bitmap)), dtype=np.int32)
    return kernels.Postings(bitmap, entries_before, np.append(keys, np.iinfo(np.int64).max), lists, common_rows, common)
