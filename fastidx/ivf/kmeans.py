"""An inverted file (IVF): a row goes to the bucket of its nearest centroid, and may spill into a second bucket."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from fastidx import costs
from fastidx._util.lazy import cached_property
from fastidx._util.state import State
from fastidx.arrays import BLOCK_ROWS, BUCKET_BITS, Probes, Sketches, Tree
from fastidx.hashing.family import Family
from fastidx.ivf.centroid_tree import grow_tree, k_means, tree_from_state, tree_state, with_fitted_beam
from fastidx.ivf.partitioner import Training
from fastidx.kernels.cpu.encode.centroids import assign, centroid_rows
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.tree import SHORT_LIST, Ranking, list_buckets
from fastidx.quantizers.quantizer import PcaQuantizer, join_sketches
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DevicePartitioner

# New rows in every round give better buckets than as many rounds on the same ones, and take less memory.
_ROUNDS, _BATCH_ROWS_PER_CENTROID, _DECAY = 5, 8, 0.7  # build time against rows scanned [peers]
_TRIAL_ROWS = 1024  # enough to tell the beams apart [peers]
_USUAL_ROW_BYTES, _ROW_OVERHEAD, _FEWEST_BUCKET_ROWS = 256, 64, 64  # probes against rows scanned [peers]


def default_buckets(rows: int, width: int) -> int:
    """Rows with narrow sketches are cheap to scan, so they get larger buckets for the same cost of a visit."""
    cost = (width + _ROW_OVERHEAD) / _USUAL_ROW_BYTES
    return max(1, min(round(8 * math.sqrt(rows * cost)), int(rows * cost / _FEWEST_BUCKET_ROWS)))


class KMeansPartitioner:
    """The `Partitioner` whose buckets are those of the nearest centroids."""

    reads_rows = False
    probe_cost, scan_penalty, most_listed = costs.TREE_PROBE, 1.0, SHORT_LIST

    def __init__(self, tree: Tree, tables: int, buckets: int, by_product: bool, spills: bool) -> None:
        """`by_product` ranks the centroids for the dot metric. Only an index of one table `spills`."""
        self.tree, self.by_product, self.spills = tree, by_product, spills
        self.family = Family("voronoi", tables=tables, buckets=buckets)
        self.buckets: int | None = buckets
        self.most_probes = tables * buckets
        self._tables = tables
        self._labels = ((np.arange(tables) << BUCKET_BITS)[:, None] + np.arange(buckets)).reshape(-1)

    @classmethod
    def train(cls, training: Training) -> KMeansPartitioner:
        from fastidx.ivf.spilling import gains_from_spilling

        family, sample, quantizer = training.family, training.sample, training.quantizer
        metric = quantizer.preprocessor.metric
        buckets = family.buckets or default_buckets(sample.rows, quantizer.width)
        buckets, tables = max(1, min(buckets, sample.rows)), family.tables or 1
        earliest: list[Sketches] = []  # the centroids all but forget them, so they can stand for other rows

        def batches() -> Iterator[Sketches]:
            for turn in range(_ROUNDS):  # another count draws other rows
                batch = join_sketches(sample.map(quantizer.sketch, _BATCH_ROWS_PER_CENTROID * buckets + turn))
                earliest.extend([batch] * (len(earliest) < 2))
                yield batch

        how = metric.spherical, training.random, training.threads
        tree = grow_tree([k_means(batches(), buckets, *how, _DECAY)[0] for _ in range(tables)], *how)
        trials = quantizer.sketch(sample.held_out(_TRIAL_ROWS))
        partitioner = cls(with_fitted_beam(tree, trials), tables, buckets, not metric.euclidean, spills=False)
        if not family.tables:
            partitioner.spills = gains_from_spilling(
                partitioner.prober().ranking, join_sketches(earliest), trials, training
            )
        return partitioner

    def assign(self, rows: Vectors, sketches: Sketches) -> np.ndarray:
        if self.spills:
            return assign(self.tree, 0, sketches, self._centroid_rows) + np.array([0, 1 << BUCKET_BITS])
        return self._labels[np.hstack([assign(self.tree, table, sketches) for table in range(self._tables)])]

    @cached_property
    def _centroid_rows(self) -> np.ndarray:
        return centroid_rows(self.tree)

    def prober(
        self, density: float = 1.0, densities_of: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> TreeProber:
        return TreeProber(ranking_of(self.tree, self._labels, self._tables, self.by_product, densities_of))

    def on_device(self) -> DevicePartitioner:
        from fastidx.gpu.encoding import DeviceKMeans

        return DeviceKMeans(self.tree, self._tables, self.most_probes // self._tables, self.spills)

    def state(self) -> State:
        flags = {"by_product": self.by_product, "spills": self.spills}
        return {"kind": "voronoi", "tables": self._tables, "buckets": self.buckets, **flags, **tree_state(self.tree)}

    @classmethod
    def restore(cls, state: State, quantizer: PcaQuantizer) -> KMeansPartitioner:
        return cls(tree_from_state(state), state["tables"], state["buckets"], state["by_product"], state["spills"])


class TreeProber:
    """The `Prober` that ranks buckets by a walk down the tree of their centroids."""

    def __init__(self, ranking: Ranking) -> None:
        self.ranking = ranking

    def __call__(self, rows: Vectors, sketches: Sketches, queries: Queries, counts: np.ndarray, ordered: int) -> Probes:
        return list_buckets(self.ranking, queries, counts, ordered)


def ranking_of(
    tree: Tree,
    labels: np.ndarray,
    roots: int,
    by_product: bool,
    densities_of: Callable[[np.ndarray], np.ndarray] | None,
) -> Ranking:
    biases = tree.centroids.biases
    densities = np.ones(len(labels), np.float32) if densities_of is None else densities_of(labels)
    hidden = np.isinf(biases) if densities.all() else ~_holds_rows(tree, roots, densities > 0)
    biases = np.where(hidden, np.float32(np.inf), np.float32(0) if by_product else biases)
    return Ranking(
        tree._replace(centroids=tree.centroids._replace(biases=biases)), labels, densities, roots, not by_product
    )


def _holds_rows(tree: Tree, tables: int, leaves_hold: np.ndarray) -> np.ndarray:
    """For each centroid's slot, whether any leaf beneath it does."""
    children, used = tree.centroids.positions, np.isfinite(tree.centroids.biases)
    nodes = np.arange(len(tree.bounds) - 1).repeat(np.diff(tree.bounds) * BLOCK_ROWS)
    levels = [np.flatnonzero(used & (nodes < tables))]
    while len(levels) < tree.levels:
        levels.append(np.flatnonzero(used & np.isin(nodes, children[levels[-1]], kind="table")))
    holds, below = np.zeros(len(children), np.bool_), leaves_hold
    for slots in reversed(levels):
        holds[slots] = below[children[slots]]
        below = np.bincount(nodes[slots], holds[slots], len(tree.bounds)) > 0
    return holds
