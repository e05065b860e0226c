"""Ranks the buckets of random hash tables by the mean of their rows, as an inverted file ranks its centroids.

A hash says little about which other buckets are near, since it reads only a few directions. The mean knows them all.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from fastidx._util.state import State
from fastidx._util.threads import spans
from fastidx.arrays import Probes, Sketches, Tree
from fastidx.ivf.centroid_tree import grow_tree, sketched, tree_from_state, tree_state, with_fitted_beam
from fastidx.ivf.kmeans import ranking_of
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.partitioner import Prober
from fastidx.ivf.slabs import slots_loaded
from fastidx.kernels.cpu.encode.centroids import add_to_centroids
from fastidx.kernels.cpu.encode.interleave import from_blocks, gather_blocks
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.tree import list_buckets
from fastidx.metrics import Metric
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader
from fastidx.views.samples import Sample

_MOST_BUCKETS, _FEWEST_ROWS = 1 << 16, 3  # means of fewer rows are no cheaper than the rows [families]
_ENTRIES_AT_ONCE, _TRIAL_ROWS = 1 << 12, 256


class BucketMeans(NamedTuple):
    """A tree whose leaves are the means of the buckets with some labels."""

    tree: Tree
    labels: np.ndarray  # (leaves,) int64, ascending

    @classmethod
    def fit(cls, reader: ViewReader) -> Self | None:
        """From the stored sketches. None where means cannot help."""
        view, layout, metric = reader.view, BucketLayout.of(reader.view), reader.view.metric
        labels, most = np.empty(0, np.int64), min(_MOST_BUCKETS, view.rows * layout.model.table_count // _FEWEST_ROWS)
        for slab, _, _ in layout.slabs:
            if len(labels := np.union1d(labels, slab.labels)) > most:
                return None
        sums, sizes = np.zeros((len(labels), layout.model.width), np.float32), np.zeros(len(labels))
        for slab, _, segment in layout.slabs:
            leaves = labels.searchsorted(slab.labels).repeat(np.diff(slab.bounds))
            for span in spans(len(leaves), _ENTRIES_AT_ONCE):
                with slots_loaded(segment, slab, slots := slab.slots(np.arange(span.start, span.stop))):
                    blocks = gather_blocks(slab.blocks, slots)
                add_to_centroids(from_blocks(blocks).pick(slice(len(slots))), leaves[span], sums)
            sizes += np.bincount(leaves, minlength=len(labels))
            segment.release_structures()
        sums /= np.maximum(sizes, 1).astype(np.float32)[:, None]
        if metric.spherical:  # or the short mean of a loose bucket would attract every query
            lengths = np.linalg.norm(sums, axis=1, keepdims=True) + np.float32(1e-30)
            sums *= np.median(lengths) / lengths
        random = np.random.default_rng([view.snapshot.manifest.seed, 8])
        tree = grow_tree([sketched(sums)], metric.spherical, random, reader.threads)
        return cls(with_fitted_beam(tree, view.quantizer.sketch(Sample(reader).take(_TRIAL_ROWS))), labels)

    def prober(
        self,
        metric: Metric,
        own_labels: Callable[[Vectors], np.ndarray],
        densities_of: Callable[[np.ndarray], np.ndarray] | None,
    ) -> Prober:
        ranking = ranking_of(self.tree, self.labels, 1, not metric.euclidean, densities_of)._replace(own_first=False)

        def probes(rows: Vectors, sketches: Sketches, queries: Queries, counts: np.ndarray, ordered: int) -> Probes:
            """A query's own buckets come first. They hold its copies, even in a bucket that has no mean yet."""
            listed = list_buckets(ranking, queries, counts, ordered)
            if ordered:
                labels, own = listed.labels.reshape(len(counts), -1), own_labels(rows)
                is_own = np.any([labels == table[:, None] for table in own.T], axis=0)
                others = np.take_along_axis(np.where(is_own, -1, labels), is_own.argsort(axis=1, kind="stable"), 1)
                labels[:] = np.hstack([own, others])[:, : labels.shape[1]]
            return listed

        return probes

    def state(self) -> State:
        return {"keys": self.labels, **tree_state(self.tree)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(tree_from_state(state), state["keys"])
