"""Ranks the buckets of random hash tables by the mean of their rows, as an inverted file ranks its centroids.

A hash says little about which other buckets are near, since it reads only a few directions. The mean knows them all.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fastidx._util.state import State
from fastidx.arrays import Probes, Sketches, Tree
from fastidx.ivf.centroid_tree import grow_tree, sketched, tree_from_state, tree_state, with_fitted_beam
from fastidx.ivf.kmeans import ranking_of
from fastidx.ivf.partitioner import Prober
from fastidx.kernels.cpu.encode.centroids import add_to_centroids
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.tree import list_buckets
from fastidx.metrics import Metric
from fastidx.vectors.base import Vectors


class BucketMeans(NamedTuple):
    tree: Tree
    keys: np.ndarray  # (leaves,) int64, ascending

    @classmethod
    def fit(
        cls,
        keys: np.ndarray,
        members: Iterable[tuple[np.ndarray, Sketches]],
        trials: Sketches,
        metric: Metric,
        seed: int,
        threads: int,
    ) -> BucketMeans:
        """`members` are (keys, the sketches of rows that have them)."""
        sums, sizes = np.zeros((len(keys), trials.codes.shape[1]), np.float32), np.zeros(len(keys))
        for own, sketches in members:
            labels = keys.searchsorted(own).clip(max=len(keys) - 1)
            add_to_centroids(sketches, labels, sums)
            sizes += np.bincount(labels, minlength=len(keys))
        sums /= np.maximum(sizes, 1).astype(np.float32)[:, None]
        if metric.spherical:  # or the short mean of a loose bucket would attract every query
            lengths = np.linalg.norm(sums, axis=1, keepdims=True) + np.float32(1e-30)
            sums *= np.median(lengths) / lengths
        tree = grow_tree([sketched(sums)], metric.spherical, np.random.default_rng([seed, 8]), threads)
        return cls(with_fitted_beam(tree, trials), keys)

    def prober(
        self,
        metric: Metric,
        own_keys: Callable[[Vectors], np.ndarray],
        densities_of: Callable[[np.ndarray], np.ndarray] | None,
    ) -> Prober:
        ranking = ranking_of(self.tree, self.keys, 1, not metric.euclidean, densities_of)._replace(own_first=False)

        def probes(rows: Vectors, sketches: Sketches, queries: Queries, counts: np.ndarray, ordered: int) -> Probes:
            """A query's own buckets come first. They hold its copies, even in a bucket that has no mean yet."""
            listed = list_buckets(ranking, queries, counts, ordered)
            if ordered:
                keys, own = listed.keys.reshape(len(counts), -1), own_keys(rows)
                is_own = np.any([keys == table[:, None] for table in own.T], axis=0)
                others = np.take_along_axis(np.where(is_own, -1, keys), is_own.argsort(axis=1, kind="stable"), 1)
                keys[:] = np.hstack([own, others])[:, : keys.shape[1]]
            return listed

        return probes

    def state(self) -> State:
        return {"keys": self.keys, **tree_state(self.tree)}

    @classmethod
    def from_state(cls, state: State) -> BucketMeans:
        return cls(tree_from_state(state), state["keys"])
