"""An inverted file (IVF): a row goes to the bucket of its nearest centroid, fitted by k-means on a sample."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fastidx._util.state import State
from fastidx._util.threads import map_spans
from fastidx.arrays import BUCKET_BITS, SHORTLIST, Blocks, Sketches
from fastidx.hashing.family import Family
from fastidx.hashing.partitioner import Training
from fastidx.hashing.quantizer import PcaQuantizer, join_sketches
from fastidx.kernels.cpu.encode.centroids import add_to_centroids, nearest_centroids, ranked_centroids
from fastidx.kernels.cpu.encode.interleave import from_blocks, to_blocks
from fastidx.kernels.cpu.encode.quantize import quantize
from fastidx.kernels.cpu.encode.shortlist import near_centroids, shortlister
from fastidx.kernels.cpu.search.score import Queries, as_queries
from fastidx.metrics import Metric
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DevicePartitioner

_SAMPLE_ROWS_PER_CENTROID = 32
_WIDE_ROW_VALUES = 4096  # reading a sample of such rows is much of a build
_ROUNDS = 3
_PREFIX_STEP = 16
_PREFIX_SHARE = 0.5  # of a sketch's variance; with less, shortlists miss centroids and searches scan more rows
_CROWDED_SHARE = 0.75  # more in a single step would leave the other columns little of the range of int8
_SURE_PROBES = 16  # on real data, this many reach the centroid of all but about one row in 5,000
_LEAST_SAVING = 1 << 16  # multiply-adds for each row: about twice what its shortlist costs


def default_buckets(rows: int) -> int:
    """Every row meets every centroid, so past a million rows the number grows slowly, and a build stays near linear."""
    return max(1, min(round(2 * math.sqrt(rows)), rows // 64, round(2048 * (rows / 2**20) ** 0.125)))


def choose_prefix(variances: np.ndarray, width: int, buckets: int) -> int:
    """How many of a sketch's principal directions draw up a row's shortlist of centroids; 0 where none would pay."""
    held = np.cumsum(variances)
    steps = 1 + int(held.searchsorted(_PREFIX_SHARE * held[-1])) // _PREFIX_STEP
    prefix_dimensions = _PREFIX_STEP * (steps + int(held[:_PREFIX_STEP][-1] > _CROWDED_SHARE * held[-1]))
    return (
        prefix_dimensions
        if 2 * prefix_dimensions < width and buckets * (width - prefix_dimensions) >= _LEAST_SAVING
        else 0
    )


class KMeansPartitioner:
    probe_cost, scan_penalty = 80.0, 1.0

    def __init__(self, centroids: Blocks, tables: int, buckets: int, by_product: bool, prefix_dimensions: int) -> None:
        """`centroids` holds each table's in turn, padded to whole blocks. `by_product` ranks them for the dot metric.

        Unless `prefix_dimensions` is 0, that many columns of a row draw up a shortlist of centroids to meet in full.
        """
        self.centroids, self.by_product, self.prefix_dimensions = centroids, by_product, prefix_dimensions
        self.family = Family("voronoi", tables=tables, buckets=buckets)
        self.buckets: int | None = buckets
        self.most_probes = tables * buckets
        parts = zip(*(np.split(field, tables) for field in centroids), strict=True)
        self._assigners = [_assigner(Blocks(*fields), prefix_dimensions) for fields in parts]
        biases = np.where(np.isinf(centroids.biases), centroids.biases, 0) if by_product else centroids.biases
        self._ranked = centroids._replace(biases=biases)
        self._keys = ((np.arange(tables) << BUCKET_BITS)[:, None] + np.arange(len(biases) // tables)).reshape(-1)

    @classmethod
    def centroid_count(cls, family: Family, rows: int) -> int:
        return family.buckets or default_buckets(rows)

    @classmethod
    def train(cls, training: Training) -> KMeansPartitioner:
        family, sampler, quantizer = training.family, training.sampler, training.quantizer
        buckets = cls.centroid_count(family, sampler.rows)
        per_centroid = _SAMPLE_ROWS_PER_CENTROID // (2 if sampler.row_values > _WIDE_ROW_VALUES else 1)
        sample = join_sketches(sampler.map(quantizer.sketch, per_centroid * buckets))
        shape = family.tables or 1, buckets, training.prefix_dimensions
        return cls.fit(sample, *shape, quantizer.preprocessor.metric, training.random, training.threads)

    @classmethod
    def fit(
        cls,
        sample: Sketches,
        tables: int,
        buckets: int,
        prefix_dimensions: int,
        metric: Metric,
        random: np.random.Generator,
        threads: int,
    ) -> KMeansPartitioner:
        buckets = max(1, min(buckets, len(sample.codes)))
        prefix_dimensions = prefix_dimensions if buckets >= SHORTLIST else 0
        fitted = [
            _k_means(sample, buckets, prefix_dimensions, metric.spherical, random, threads) for _ in range(tables)
        ]
        return cls(
            Blocks(*map(np.concatenate, zip(*fitted, strict=True))),
            tables,
            buckets,
            not metric.euclidean,
            prefix_dimensions,
        )

    def assign(self, rows: Vectors, sketches: Sketches) -> np.ndarray:
        """(n, tables) int64."""
        queries = as_queries(sketches, 0.0)
        return np.stack(
            [assign(queries) + (table << BUCKET_BITS) for table, assign in enumerate(self._assigners)], axis=1
        )

    def probes(self, rows: Vectors, queries: Queries, count: int) -> np.ndarray:
        """(n, count) int64: the keys of each query's nearest centroids over all tables, nearest first."""
        # A shortlist can miss the nearest centroid, and a few probes must still find a query's own copy.
        own = (
            self._assigners[0](queries)
            if self.prefix_dimensions and count < _SURE_PROBES and not self.by_product
            else None
        )
        return self._keys[ranked_centroids(self._ranked, queries, count, own)]

    def on_device(self) -> DevicePartitioner:
        from fastidx.gpu.encoding import DeviceKMeans

        return DeviceKMeans(from_blocks(self.centroids), self.family.tables or 1, self.prefix_dimensions)

    def state(self) -> State:
        counts = {"tables": self.family.tables, "buckets": self.family.buckets, "lead": self.prefix_dimensions}
        return {"kind": "voronoi", **counts, "by_product": self.by_product, **self.centroids._asdict()}

    @classmethod
    def restore(cls, state: State, quantizer: PcaQuantizer) -> KMeansPartitioner:
        centroids = Blocks(*(state[field] for field in Blocks._fields))
        return cls(centroids, state["tables"], state["buckets"], state["by_product"], state.get("lead", 0))


def _assigner(centroids: Blocks, prefix_dimensions: int) -> Callable[[Queries], np.ndarray]:
    if prefix_dimensions:
        return functools.partial(near_centroids, shortlister(from_blocks(centroids), prefix_dimensions))
    return functools.partial(nearest_centroids, centroids)


def _k_means(
    sample: Sketches, buckets: int, prefix_dimensions: int, spherical: bool, random: np.random.Generator, threads: int
) -> Blocks:
    """If `spherical`, a centroid is as long as its rows: the short mean of a loose bucket would attract every query."""
    count, width = sample.codes.shape
    if not count:
        return _as_blocks(np.zeros((1, width), np.float32))
    seeds = sample.pick(random.choice(count, buckets, replace=False))
    centroids = seeds.codes * seeds.scales[:, None]
    for _ in range(_ROUNDS):
        labels = _labels(_assigner(_as_blocks(centroids), prefix_dimensions), sample, threads)
        sums, sizes = np.zeros_like(centroids), np.bincount(labels, minlength=buckets).astype(np.float32)[:, None]
        add_to_centroids(sample, labels, sums)
        np.divide(sums, sizes, out=centroids, where=sizes > 0)
        if spherical:
            wanted = np.bincount(labels, np.sqrt(np.maximum(sample.norms - sample.residuals**2, 0)), buckets)[:, None]
            lengths = np.linalg.norm(sums, axis=1, keepdims=True)
            centroids *= np.divide(wanted, lengths, out=np.ones_like(wanted), where=lengths > 0).astype(np.float32)
    return _as_blocks(centroids)


def _labels(assign: Callable[[Queries], np.ndarray], rows: Sketches, threads: int) -> np.ndarray:
    parts = map_spans(lambda span: assign(as_queries(rows.pick(span), 0.0)), len(rows.codes), 2048, threads)
    return np.concatenate(parts)


def _as_blocks(centroids: np.ndarray) -> Blocks:
    sketches = Sketches.empty(*centroids.shape)
    quantize(centroids, np.zeros(len(centroids), np.float32), sketches)
    numbers = np.arange(len(centroids))
    return to_blocks(sketches, numbers, numbers)
