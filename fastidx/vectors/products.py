"""Exact float64 inner products of sparse and factored rows. Serial, and free of the GIL where the time goes.

For identical rows of one form the three functions agree to the last bit, so a distance made from them is exactly 0.
Queries have the form of the rows; against factored rows they may also be dense (n, d) or of the other factored form.
"""

from __future__ import annotations

import math

import numpy as np

from fastidx.errors import InputError
from fastidx.vectors import factored_products, sparse_products
from fastidx.vectors.base import Structured, Vectors
from fastidx.vectors.factored import Factored
from fastidx.vectors.sparse import SparseRows


def squared_norms(rows: Structured) -> np.ndarray:
    """(rows,)"""
    if isinstance(rows, Factored):
        return factored_products.squared_norms(rows)
    if isinstance(rows, SparseRows):
        return sparse_products.squared_norms(rows)
    raise _mismatch(rows, rows)


def pair_products(queries: Vectors, rows: Structured, query_numbers: np.ndarray, row_numbers: np.ndarray) -> np.ndarray:
    """(pairs,) ⟨queries[query_numbers[i]], rows[row_numbers[i]]⟩, fastest when the pairs are sorted by query."""
    _check_shapes(queries, rows)
    pairs = _numbers(query_numbers, len(queries)), _numbers(row_numbers, len(rows))
    if len(pairs[0]) != len(pairs[1]):
        raise ValueError("every pair needs a query and a row")
    if isinstance(queries, SparseRows) and isinstance(rows, SparseRows):
        return sparse_products.pair_products(queries, rows, pairs)
    if isinstance(queries, Factored) and isinstance(rows, Factored):
        return factored_products.pair_products(queries, rows, pairs)
    if isinstance(queries, np.ndarray) and isinstance(rows, Factored):
        return factored_products.dense_pair_products(queries, rows, pairs)
    raise _mismatch(queries, rows)


def all_products(queries: Vectors, rows: Structured) -> np.ndarray:
    """(queries, rows)"""
    _check_shapes(queries, rows)
    if isinstance(queries, SparseRows) and isinstance(rows, SparseRows):
        return sparse_products.all_products(queries, rows)
    if isinstance(queries, Factored) and isinstance(rows, Factored):
        return factored_products.all_products(queries, rows)
    if isinstance(queries, np.ndarray) and isinstance(rows, Factored):
        return factored_products.dense_all_products(queries, rows)
    raise _mismatch(queries, rows)


def _check_shapes(queries: Vectors, rows: Structured) -> None:
    if queries.shape[1:] != ((math.prod(rows.shape[1:]),) if isinstance(queries, np.ndarray) else rows.shape[1:]):
        raise _mismatch(queries, rows)


def _numbers(numbers: np.ndarray, count: int) -> np.ndarray:
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < count:
        raise IndexError(f"a pair names a row outside the {count} given")
    return np.ascontiguousarray(numbers, np.int64)


def _mismatch(queries: Vectors, rows: Structured) -> InputError:
    asked, held = (f"{getattr(batch, 'form', 'dense')} of shape {batch.shape[1:]}" for batch in (queries, rows))
    return InputError(f"the queries are {asked}, which cannot be compared with rows that are {held}")
