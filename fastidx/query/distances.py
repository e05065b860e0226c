"""Exact distances from a batch of queries to chosen stored rows."""

from __future__ import annotations

import numpy as np

from fastidx._util.threads import spans
from fastidx.arrays import Nearest
from fastidx.kernels.cpu.search.heap import push_pairs
from fastidx.kernels.cpu.search.rerank import from_products, rerank
from fastidx.store.vectors import DenseVectors
from fastidx.store.view import IndexView
from fastidx.vectors.base import Structured, Vectors

_GATHERED_BYTES = 1 << 24
_SAFE_GAINS = 2.0**-30, 2.0**30  # squares of such data neither overflow nor vanish in float32


def takes_float32(view: IndexView, vectors: DenseVectors) -> bool:
    """Whether queries may be float32. Products are summed in float64 whatever the queries are."""
    is_safe = _SAFE_GAINS[0] < view.encoder.preprocessor.gain < _SAFE_GAINS[1]
    return not view.metric.sums_differences or (vectors.dtype.itemsize < 8 and is_safe)


class DenseDistanceComputer:
    def __init__(self, view: IndexView, vectors: DenseVectors, queries: np.ndarray, window: int | None) -> None:
        self._metric, self._run_groups, self._releases = view.metric, vectors.run_groups(window), window is not None
        narrow = queries.astype(np.float32, copy=False)
        lossless = queries.itemsize < 8 or np.array_equal(narrow, queries)
        self._queries = narrow if takes_float32(view, vectors) and lossless else queries.astype(np.float64, copy=False)

    def push(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        """Push to each query the first `counts` of its row of `positions`; a single row serves all queries."""
        for group in self._run_groups:
            rerank(self._queries, positions, counts, group.runs, group.dtype, self._metric, nearest)
            if self._releases:
                group.release()


class StructuredDistanceComputer:
    def __init__(self, view: IndexView, queries: Vectors, window: int | None) -> None:
        self._snapshot, self._queries, self._window = view.snapshot, queries, window
        self._metric, self._norms = view.metric, _squared_norms(queries)

    def push(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        from fastidx.vectors.products import pair_products

        vectors = self._snapshot.vectors
        listed = (np.arange(positions.shape[1]) < counts[:, None]) & (positions < self._snapshot.bases[-1])
        query_numbers, wanted = np.nonzero(listed)[0], positions[listed]
        for pairs in spans(len(wanted), _GATHERED_BYTES // vectors.row_bytes):
            distinct, numbers = np.unique(wanted[pairs], return_inverse=True)
            rows = vectors.take(distinct, self._window)
            assert isinstance(rows, Structured)
            products = pair_products(self._queries, rows, query_numbers[pairs], numbers)
            distances = self._distances(products, self._norms[query_numbers[pairs]], _squared_norms(rows)[numbers])
            push_pairs(nearest, query_numbers[pairs], distances, wanted[pairs])

    def push_all(self, positions: np.ndarray, nearest: Nearest) -> None:
        """Push to every query the rows at all these ascending positions."""
        from fastidx.vectors.products import all_products

        rows = self._snapshot.vectors.take(positions, self._window)
        assert isinstance(rows, Structured)
        distances = self._distances(all_products(self._queries, rows), self._norms[:, None], _squared_norms(rows))
        useful = np.flatnonzero(distances <= nearest.distances[:, :1])
        push_pairs(nearest, useful // len(positions), distances.reshape(-1)[useful], positions[useful % len(positions)])

    def _distances(self, products: np.ndarray, query_norms: np.ndarray, row_norms: np.ndarray) -> np.ndarray:
        return from_products(self._metric, products, row_norms, query_norms)


def distance_computer(
    view: IndexView, queries: Vectors, window: int | None
) -> DenseDistanceComputer | StructuredDistanceComputer:
    vectors = view.snapshot.vectors
    if isinstance(vectors, DenseVectors) and isinstance(queries, np.ndarray):
        return DenseDistanceComputer(view, vectors, queries, window)
    return StructuredDistanceComputer(view, queries, window)


def _squared_norms(rows: Vectors) -> np.ndarray:
    from fastidx.vectors.products import squared_norms

    return squared_norms(rows) if isinstance(rows, Structured) else np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
