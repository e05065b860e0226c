"""Exact distances from a batch of queries to chosen stored rows."""

from __future__ import annotations

import numpy as np

from fastidx._util.threads import spans
from fastidx.arrays import Nearest
from fastidx.kernels.cpu.search.heap import offer_pairs
from fastidx.kernels.cpu.search.rerank import rerank
from fastidx.store.vectors import DenseVectors
from fastidx.store.view import Scope
from fastidx.vectors.base import Structured, Vectors

_GATHERED_BYTES = 1 << 24
_SAFE_GAINS = 2.0**-30, 2.0**30  # squares of such data neither overflow nor vanish in float32


class DenseRuler:
    def __init__(self, scope: Scope, vectors: DenseVectors, queries: np.ndarray, window: int | None) -> None:
        frame = scope.encoder.frame
        self._metric, self._windows, self._releases = frame.metric, vectors.windows(window), window is not None
        single = frame.metric == "l2" and vectors.dtype.itemsize < 8 and _SAFE_GAINS[0] < frame.gain < _SAFE_GAINS[1]
        narrow = queries.astype(np.float32, copy=False)
        lossless = queries.itemsize < 8 or np.array_equal(narrow, queries)
        self._queries = narrow if single and lossless else queries.astype(np.float64, copy=False)

    def offer(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        """Offer each query the first `counts` of its row of `positions`; a single row serves all queries."""
        for window in self._windows:
            rerank(self._queries, positions, counts, window.runs, window.dtype, self._metric, nearest)
            if self._releases:
                window.release()


class StructuredRuler:
    def __init__(self, scope: Scope, queries: Vectors, window: int | None) -> None:
        self._snapshot, self._queries, self._window = scope.snapshot, queries, window
        self._norms = _squared_norms(queries)

    def offer(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        from fastidx.vectors.products import pair_products

        vectors = self._snapshot.vectors
        listed = (np.arange(positions.shape[1]) < counts[:, None]) & (positions < self._snapshot.bases[-1])
        askers, wanted = np.nonzero(listed)[0], positions[listed]
        for pairs in spans(len(wanted), _GATHERED_BYTES // vectors.row_bytes):
            distinct, numbers = np.unique(wanted[pairs], return_inverse=True)
            rows = vectors.take(distinct, self._window)
            assert isinstance(rows, Structured)
            products = pair_products(self._queries, rows, askers[pairs], numbers)
            distances = self._distances(products, self._norms[askers[pairs]], _squared_norms(rows)[numbers])
            offer_pairs(nearest, askers[pairs], distances, wanted[pairs])

    def offer_all(self, positions: np.ndarray, nearest: Nearest) -> None:
        """Offer every query the rows at all these ascending positions."""
        from fastidx.vectors.products import all_products

        rows = self._snapshot.vectors.take(positions, self._window)
        assert isinstance(rows, Structured)
        distances = self._distances(all_products(self._queries, rows), self._norms[:, None], _squared_norms(rows))
        useful = np.flatnonzero(distances <= nearest.distances[:, :1])
        offer_pairs(
            nearest, useful // len(positions), distances.reshape(-1)[useful], positions[useful % len(positions)]
        )

    def _distances(self, products: np.ndarray, query_norms: np.ndarray, row_norms: np.ndarray) -> np.ndarray:
        metric = self._snapshot.manifest.metric
        if metric == "l2":
            return np.sqrt(np.maximum(query_norms + row_norms - 2 * products, 0))
        if metric == "dot":
            return 0 - products
        lengths = np.sqrt(query_norms * row_norms)
        return np.clip(1 - np.divide(products, lengths, out=np.zeros(products.shape), where=lengths > 0), 0, 2)


def ruler(scope: Scope, queries: Vectors, window: int | None) -> DenseRuler | StructuredRuler:
    vectors = scope.snapshot.vectors
    if isinstance(vectors, DenseVectors) and isinstance(queries, np.ndarray):
        return DenseRuler(scope, vectors, queries, window)
    return StructuredRuler(scope, queries, window)


def _squared_norms(rows: Vectors) -> np.ndarray:
    from fastidx.vectors.products import squared_norms

    return squared_norms(rows) if isinstance(rows, Structured) else np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
