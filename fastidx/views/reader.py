"""Reads the vectors of a view within a call's budget."""

from typing import Self

import numpy as np

from fastidx._util.threads import map_spans
from fastidx.arrays import Nearest
from fastidx.context import Context
from fastidx.kernels.cpu.search.heap import sort_heaps
from fastidx.store.segment import Segment
from fastidx.store.vectors import DenseVectors
from fastidx.vectors.base import Vectors
from fastidx.views.distances import DenseMeasurer, PairwiseMeasurer
from fastidx.views.view import IndexView

_BATCH_BYTES = 1 << 25  # for each thread: larger batches share more reads, but fault in more pages [peers]


class ViewReader:
    """A view, and the context that it is read in.

    window: the bytes of the maps that each thread may keep resident, or None for all.
    """

    def __init__(self, view: IndexView, context: Context) -> None:
        self.view, self.context, self.threads = view, context, context.threads
        self.window = context.window(view.snapshot.mapped_bytes)
        self.batch_bytes = min(_BATCH_BYTES, self.window or _BATCH_BYTES)

    def within(self, view: IndexView) -> Self:
        return type(self)(view, self.context)

    def serial(self) -> Self:
        return type(self)(self.view, self.context.serial())

    def release(self, segment: Segment | None = None) -> None:
        """Under a window, hand back the pages of all files, or of one segment's structures."""
        if self.window is not None:
            self.view.snapshot.release() if segment is None else segment.release_structures()

    def stored(self, positions: np.ndarray) -> Vectors:
        """The vectors at distinct positions, in any order."""
        vectors = self.view.snapshot.vectors
        if (positions[1:] > positions[:-1]).all():
            return vectors.take(positions, self.window)
        order, places = positions.argsort(), np.empty(len(positions), np.int64)
        places[order] = np.arange(len(positions))
        return vectors.take(positions[order], self.window)[places]

    def measurer(self, queries: Vectors) -> DenseMeasurer | PairwiseMeasurer:
        vectors = self.view.snapshot.vectors
        if isinstance(vectors, DenseVectors) and isinstance(queries, np.ndarray) and not self.view.metric.counts_bits:
            return DenseMeasurer(self.view, vectors, queries, self.window)
        return PairwiseMeasurer(self.view, queries, self.window)

    def refine(self, queries: Vectors, positions: np.ndarray, counts: np.ndarray, nearest: Nearest) -> None:
        """Fill `nearest` with the best of the first `counts` candidates of each query, in order, on this thread."""
        self.measurer(queries).push(positions, counts, nearest)
        sort_heaps(nearest)

    def distances_between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Of the stored rows at positions left[i] and right[i]."""
        order, distances = left.argsort(), np.empty(len(left))

        def measure(span: slice) -> None:
            distinct, numbers = np.unique(left[order[span]], return_inverse=True)
            computer = self.measurer(self.stored(distinct))
            distances[order[span]] = computer.of_pairs(numbers, right[order[span]])

        most = self.batch_bytes // (8 * self.view.snapshot.vectors.row_values + 64)
        map_spans(measure, len(left), min(most, max(1024, -(-len(left) // self.threads))), self.threads)
        return distances
