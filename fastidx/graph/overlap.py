"""Overlapping buckets for a neighbour graph: each row is in those of its few nearest centroids.

The rows of one bucket of the index share a *shortlist*: the centroids nearest to that bucket's own. Scoring them all
against it takes a fraction of the time of a walk down the tree for each.
"""

import numpy as np

from fastidx._util.threads import map_spans
from fastidx.arrays import BUCKET_MASK
from fastidx.hashing.family import Family
from fastidx.ivf.centroid_tree import leaf_slots
from fastidx.ivf.kmeans import KMeansPartitioner
from fastidx.ivf.model import BucketModel
from fastidx.ivf.partitioner import Training
from fastidx.ivf.sketches import StoredSketches
from fastidx.kernels.cpu.encode.centroids import assign
from fastidx.kernels.cpu.graph.overlap import choose_buckets
from fastidx.kernels.cpu.join.records import PIECE_ROWS, Tile, as_sketches, records_in
from fastidx.kernels.cpu.runtime.memory import aligned_empty, round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.search.ordering import Ordering
from fastidx.kernels.cpu.search.score import as_queries
from fastidx.kernels.cpu.search.tree import list_buckets
from fastidx.views.reader import ViewReader
from fastidx.views.samples import Sample

_SHORTLISTS = (128, 256, 512, 1024, 2 * PIECE_ROWS)
# A row's products grow with the rows in a bucket. Past the first number, a new fit with the second pays. [scale]
_MOST_BUCKET_ROWS, _BUCKET_ROWS = 320, 128
_TRIAL_COPIES, _NEARLY_ALL = 6, 0.96  # a longer shortlist finds better buckets, and takes longer [joins]


def bounds_of(homes: np.ndarray) -> np.ndarray:
    """Where each stretch of one bucket starts, and the last stops."""
    return np.flatnonzero(np.diff(homes.astype(np.int64), prepend=-1, append=-1))


class Centroids:
    """The centroids of an index's first table, numbered so that near ones tend to come together."""

    def __init__(self, partitioner: KMeansPartitioner) -> None:
        tree, slots = partitioner.tree, leaf_slots(partitioner.tree)
        self._records, self.count = records_in(tree.centroids, slots), len(slots)
        self.number_of = np.zeros(partitioner.buckets or 0, np.min_scalar_type(self.count))  # by bucket label
        self.number_of[tree.centroids.positions[slots]] = np.arange(self.count)
        self._ranking = partitioner.prober().ranking._replace(tables=1, own_first=False)

    def nearest(
        self, records: np.ndarray, numbers: np.ndarray, homes: np.ndarray, count: int, length: int
    ) -> np.ndarray:
        """(numbers, count) int32, or -1 for none: within a shortlist of this `length` for each of the `homes`."""
        bounds = bounds_of(homes)
        shortlists = self._shortlists(homes[bounds[:-1]], min(length, self.count))
        width, padded = as_sketches(records[:0]).codes.shape[1], round_up(shortlists.shape[1], LANES)
        tiles, room = (Tile.empty(width, 0), Tile.empty(width, 0)), aligned_empty((4, padded), np.float32)
        out, members = np.empty((len(numbers), count), np.int32), numbers.astype(np.uint32)
        choose_buckets(records, members, bounds, self._records, shortlists, tiles, (room, Ordering.empty(padded)), out)
        return out

    def shortlist_for(self, records: np.ndarray, numbers: np.ndarray, homes: np.ndarray) -> int:
        """The first length that gives these rows nearly all the buckets that the longest does."""
        best = self.nearest(records, numbers, homes, _TRIAL_COPIES, _SHORTLISTS[-1])
        for length in _SHORTLISTS[:-1]:
            found = self.nearest(records, numbers, homes, _TRIAL_COPIES, length)
            if (best[:, :, None] == found[:, None, :]).any(axis=2).mean() >= _NEARLY_ALL:
                return length
        return _SHORTLISTS[-1]

    def _shortlists(self, homes: np.ndarray, length: int) -> np.ndarray:
        if length == self.count:
            return np.tile(np.arange(length, dtype=np.uint32), (len(homes), 1))
        queries = as_queries(as_sketches(self._records[homes]), 0.0)
        labels = list_buckets(self._ranking, queries, np.full(len(homes), length), 0).labels.reshape(-1, length)
        # A beam meets several times as many centroids as are asked for, unless the tree is most uneven.
        labels = labels[:, : np.count_nonzero(labels >= 0, axis=1).min()]
        return self.number_of[labels].astype(np.uint32)


def centroids_and_homes(reader: ViewReader, stored: StoredSketches) -> tuple[Centroids, np.ndarray]:
    """(the index's centroids, each row's nearest). Where those are too few or none, new ones are fitted."""
    view, own = reader.view, BucketModel.of(reader.view).partitioner
    if isinstance(own, KMeansPartitioner) and view.rows <= _MOST_BUCKET_ROWS * (own.buckets or 0):
        centroids = Centroids(own)
        return centroids, centroids.number_of[stored.home_buckets() & BUCKET_MASK]
    manifest = view.snapshot.manifest
    rows = manifest.shape, view.snapshot.vectors.row_values, stored.width, Sample(reader), view.quantizer
    random = np.random.default_rng([manifest.seed, 10])
    fitted = KMeansPartitioner.train(
        Training(
            Family("voronoi", tables=1, buckets=1 + view.rows // _BUCKET_ROWS),
            *rows,
            manifest.seed,
            random,
            reader.threads,
        )
    )
    centroids = Centroids(fitted)

    def homes(span: slice) -> np.ndarray:
        sketches = as_sketches(stored.records(np.arange(span.start, span.stop)))
        return centroids.number_of[assign(fitted.tree, 0, sketches)[:, 0]]

    return centroids, np.concatenate(map_spans(homes, len(stored), 1 << 14, reader.threads))
