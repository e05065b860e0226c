"""Exact float64 distances of sparse and factored rows. Each call runs on one thread, mostly free of the GIL.

Queries have the form of the rows; against factored rows they may also be dense (n, d) or of the other factored form.
"""

from collections.abc import Sequence

import numpy as np

from fastidx.arrays import Runs
from fastidx.metrics import Metric
from fastidx.vectors import factored_products, sparse_products
from fastidx.vectors.base import Structured, Vectors
from fastidx.vectors.factored import Factored
from fastidx.vectors.sparse import SparseRows


def squared_norms(rows: Structured) -> np.ndarray:
    """(rows,)"""
    if isinstance(rows, Factored):
        return factored_products.squared_norms(rows)
    assert isinstance(rows, SparseRows)
    return sparse_products.squared_norms(rows)


def runs_of(batches: Sequence[Structured]) -> Runs:
    """Where kernels find the rows of some batches of one form, numbered through. The caller keeps them alive."""
    module = factored_products if isinstance(batches[0], Factored) else sparse_products
    return module.runs_of(batches)


def measure_runs(
    metric: Metric, queries: Structured, rows: Runs, norms: np.ndarray, numbers: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """The distance of query numbers[i] from the row at positions[i], of the same form. Sort the pairs by query.

    `norms` holds the `squared_norms` of all the rows if they are factored. A sparse row's comes with its product.
    """
    pairs = _numbers(numbers, len(queries)), _numbers(positions, int(rows.starts[-1]))
    if isinstance(queries, Factored):
        return factored_products.measure(metric, queries, rows, pairs, norms[positions])
    assert isinstance(queries, SparseRows)
    return sparse_products.measure(metric, queries, rows, pairs)


def measure_batch(
    metric: Metric, queries: Vectors, rows: Structured, numbers: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """`measure_runs` for rows in one batch, and queries of any form that can meet them."""
    if isinstance(queries, np.ndarray):
        assert isinstance(rows, Factored)
        return factored_products.measure_dense(metric, queries, rows, (numbers, places))
    if isinstance(queries, Factored) and isinstance(rows, Factored):
        queries, rows = factored_products.in_one_form(queries, rows)
    return measure_runs(metric, queries, runs_of([rows]), squared_norms(rows), numbers, places)


def _numbers(numbers: np.ndarray, count: int) -> np.ndarray:
    if len(numbers) and not 0 <= numbers.min() <= numbers.max() < count:
        raise IndexError(f"a pair names a row outside the {count} given")
    return np.ascontiguousarray(numbers, np.int64)
