"""Drives the kernels that compare sparse rows."""

from collections.abc import Sequence

import numpy as np

from fastidx.arrays import Runs
from fastidx.kernels.cpu.runtime.compiler import formula_address
from fastidx.kernels.cpu.runtime.memory import address_of
from fastidx.kernels.cpu.structured.sparse_products import MARKS, SparseQueries, measure_sparse, sparse_squared_norms
from fastidx.metrics import Metric
from fastidx.vectors.nested import offsets_of
from fastidx.vectors.sparse import SparseRows


def squared_norms(rows: SparseRows) -> np.ndarray:
    out = np.empty(len(rows))
    sparse_squared_norms(rows.indptr, rows.values, out)
    return out


def runs_of(batches: Sequence[SparseRows]) -> Runs:
    addresses = [
        (rows.dtype.itemsize, address_of(rows.indptr), address_of(rows.indices), address_of(rows.values))
        for rows in batches
    ]
    return Runs(offsets_of(np.array([len(rows) for rows in batches])), np.array(addresses, np.int64))


def as_queries(rows: SparseRows) -> SparseQueries:
    values = rows.values.astype(np.float64, copy=False)
    return SparseQueries(rows.indptr, rows.indices, values, squared_norms(rows), np.full(MARKS, -1, np.int32))


def measure(metric: Metric, queries: SparseRows, rows: Runs, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    out = np.empty(len(pairs[0]))
    measure_sparse(as_queries(queries), rows, *pairs, formula_address(metric.from_products), out)
    return out
