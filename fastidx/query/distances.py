"""Exact distances from a batch of queries to chosen stored rows."""

from __future__ import annotations

import numpy as np

from fastidx._util.threads import spans
from fastidx.arrays import Nearest
from fastidx.kernels.cpu.search.heap import push_pairs
from fastidx.kernels.cpu.search.rerank import from_products, measure_pairs, rerank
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
        self._dimension, narrow = vectors.dimension, queries.astype(np.float32, copy=False)
        lossless = queries.itemsize < 8 or np.array_equal(narrow, queries)
        self._queries = narrow if takes_float32(view, vectors) and lossless else queries.astype(np.float64, copy=False)

    def push(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        """Push to each query the first `counts` of its row of `positions`; a single row serves all queries."""
        for group in self._run_groups:
            rerank(self._queries, positions, counts, group.runs, group.dtype, self._metric, nearest)
            if self._releases:
                group.release()

    def of_pairs(self, numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The distance of query numbers[i] from the row at positions[i]."""
        distances = np.empty(len(numbers))
        for group in self._run_groups:
            starts, addresses = group.runs
            inside = np.flatnonzero((positions >= starts[0]) & (positions < starts[-1]))
            runs, row_bytes = (
                starts.searchsorted(positions[inside], "right") - 1,
                self._dimension * group.dtype.itemsize,
            )
            rows = addresses[runs] + (positions[inside] - starts[runs]) * row_bytes
            distances[inside] = measure_pairs(self._queries, numbers[inside], rows, group.dtype, self._metric)
            if self._releases:
                group.release()
        return distances


class StructuredDistanceComputer:
    def __init__(self, view: IndexView, queries: Vectors, window: int | None) -> None:
        self._snapshot, self._queries, self._window = view.snapshot, queries, window
        self._metric, self._norms = view.metric, _squared_norms(queries)

    def push(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        listed = (np.arange(positions.shape[1]) < counts[:, None]) & (positions < self._snapshot.bases[-1])
        numbers, wanted = np.nonzero(listed)[0].copy(), positions[listed]
        push_pairs(nearest, numbers, self.of_pairs(numbers, wanted), wanted)

    def of_pairs(self, numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
        from fastidx.vectors.products import pair_products

        vectors, distances = self._snapshot.vectors, np.empty(len(numbers))
        for pairs in spans(len(numbers), _GATHERED_BYTES // vectors.row_bytes):
            distinct, places = np.unique(positions[pairs], return_inverse=True)
            rows = vectors.take(distinct, self._window)
            assert isinstance(rows, Structured)
            products = pair_products(self._queries, rows, numbers[pairs], places)
            distances[pairs] = self._distances(products, self._norms[numbers[pairs]], _squared_norms(rows)[places])
        return distances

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
