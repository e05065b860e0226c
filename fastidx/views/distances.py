"""Exact distances from a batch of queries to chosen stored rows."""

import numpy as np

from fastidx._util.ranges import ranges
from fastidx._util.threads import spans
from fastidx.arrays import Nearest
from fastidx.kernels.cpu.runtime.memory import address_of, aligned_empty, loadable
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK
from fastidx.kernels.cpu.search.bits import measure_bits
from fastidx.kernels.cpu.search.few import Measuring
from fastidx.kernels.cpu.search.heap import push_pairs
from fastidx.kernels.cpu.search.rerank import compiled, measure_pairs, pair_room, rerank
from fastidx.store.vectors import DenseVectors
from fastidx.vectors.base import Structured, Vectors
from fastidx.views.view import IndexView

_GATHERED_BYTES = 1 << 24
_SAFE_GAINS = 2.0**-30, 2.0**30  # squares of such data neither overflow nor vanish in float32


def takes_float32(view: IndexView, vectors: DenseVectors) -> bool:
    """Whether queries may be float32. Products are summed in float64 whatever the queries are."""
    is_safe = _SAFE_GAINS[0] < view.quantizer.preprocessor.gain < _SAFE_GAINS[1]
    return not view.metric.sums_differences or (vectors.dtype.itemsize < 8 and is_safe)


def measuring(view: IndexView, dtype: np.dtype, most_listed: int, judged: int) -> Measuring:
    """For the compiled calls that answer queries of this type, where all stored rows have one type.

    A list that is cut off is `judged` by so many of its hits, or not at all for 0.
    """
    vectors = view.snapshot.vectors
    assert isinstance(vectors, DenseVectors)
    (group,), tied = vectors.run_groups(None), view.metric.zero_query_distance
    query = aligned_empty((1, vectors.dimension), dtype if takes_float32(view, vectors) else np.float64)
    stored = group.runs, loadable(np.empty(0, group.dtype)), compiled(view.metric)
    heap = Nearest.empty(1, judged and max(judged, DIFFICULTY_RANK))
    return Measuring(*stored, query, address_of(query), pair_room(most_listed), np.nan if tied is None else tied, heap)


class DenseMeasurer:
    """Takes exact distances from dense queries to dense rows, where those are stored."""

    def __init__(self, view: IndexView, vectors: DenseVectors, queries: np.ndarray, window: int | None) -> None:
        self._metric, self._run_groups, self._releases = view.metric, vectors.run_groups(window), window is not None
        self._dimension, narrow = vectors.dimension, queries.astype(np.float32, copy=False)
        lossless = queries.itemsize < 8 or np.array_equal(narrow, queries)
        self._queries = narrow if takes_float32(view, vectors) and lossless else queries.astype(np.float64, copy=False)

    def push(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        """Push to each query the first `counts` of its row of `positions`; a single row serves all queries."""
        for group in self._run_groups:
            with group.loaded(lambda: _listed(positions, counts), self._dimension):
                rerank(self._queries, positions, counts, group.runs, group.dtype, self._metric, nearest)
            if self._releases:
                group.release()

    def of_pairs(self, numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """The distance of query numbers[i] from the row at positions[i]."""
        distances = np.empty(len(numbers))
        for group in self._run_groups:
            inside, rows = group.locate(positions, self._dimension)
            with group.loaded(positions.view, self._dimension):
                distances[inside] = measure_pairs(self._queries, numbers[inside], rows, group.dtype, self._metric)
            if self._releases:
                group.release()
        return distances


class PairwiseMeasurer:
    """Takes exact distances to packed bits, and to sparse and factored rows."""

    def __init__(self, view: IndexView, queries: Vectors, window: int | None) -> None:
        self._snapshot, self._metric, self._queries, self._window = view.snapshot, view.metric, queries, window

    def push(self, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        numbers = np.arange(len(nearest.positions))
        counts = np.broadcast_to(counts, len(numbers))
        wanted = _listed(positions, counts)
        stored = wanted < self._snapshot.bases[-1]  # a damaged file may name any
        numbers, wanted = numbers.repeat(counts)[stored], wanted[stored]
        push_pairs(nearest, numbers, self.of_pairs(numbers, wanted), wanted)

    def of_pairs(self, numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
        vectors, queries = self._snapshot.vectors, self._queries
        if isinstance(vectors, DenseVectors):
            return self._of_bits(vectors, numbers, positions)
        from fastidx.vectors.products import measure_batch, measure_runs

        if self._window is None and isinstance(queries, Structured) and queries.form == self._snapshot.manifest.form:
            with vectors.loaded(positions.view):
                return measure_runs(self._metric, queries, vectors.runs, vectors.norms, numbers, positions)
        distances = np.empty(len(numbers))
        for pairs in spans(len(numbers), _GATHERED_BYTES // vectors.row_bytes):
            distinct, places = np.unique(positions[pairs], return_inverse=True)
            rows = vectors.take(distinct, self._window)
            distances[pairs] = measure_batch(self._metric, queries, rows, numbers[pairs], places)
        return distances

    def _of_bits(self, vectors: DenseVectors, numbers: np.ndarray, positions: np.ndarray) -> np.ndarray:
        distances = np.empty(len(numbers))
        for group in vectors.run_groups(self._window):
            inside, rows = group.locate(positions, vectors.dimension)
            with group.loaded(positions.view, vectors.dimension):
                distances[inside] = measure_bits(np.asarray(self._queries), numbers[inside], rows, self._metric)
            if self._window is not None:
                group.release()
        return distances


def _listed(positions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The first `counts` of each row of the positions, or of their only one."""
    return positions.reshape(-1)[ranges(np.arange(len(counts)) % len(positions) * positions.shape[1], counts)]
