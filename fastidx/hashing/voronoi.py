"""Buckets by the nearest of some centres, fitted by k-means on the sketches of a sample."""

from __future__ import annotations

import math

import numpy as np

from fastidx.hashing.family import Family
from fastidx.kernels.cpu.centres import add_to_centres, nearest_centres, ranked_centres
from fastidx.kernels.cpu.interleave import to_blocks
from fastidx.kernels.cpu.layouts import BUCKET_BITS, Blocks, Sketches
from fastidx.kernels.cpu.quantize import quantize
from fastidx.kernels.cpu.score import Queries, as_queries
from fastidx.state import State
from fastidx.threads import map_spans

SAMPLE_ROWS_PER_CENTRE = 32
_ROUNDS = 3


def default_buckets(rows: int) -> int:
    """Every row meets every centre, so past a million rows the number grows slowly, and a build stays near linear."""
    return max(1, min(round(2 * math.sqrt(rows)), rows // 64, round(2048 * (rows / 2**20) ** 0.125)))


class Voronoi:
    def __init__(self, centres: Blocks, tables: int, buckets: int, by_product: bool) -> None:
        """`centres` holds each table's in turn, padded to whole blocks. `by_product` ranks them for the dot metric."""
        self.centres, self.by_product = centres, by_product
        self.family = Family("voronoi", tables=tables, buckets=buckets)
        self.most_probes = tables * buckets
        self._tables = [Blocks(*fields) for fields in zip(*(np.split(field, tables) for field in centres), strict=True)]
        biases = np.where(np.isinf(centres.biases), centres.biases, 0) if by_product else centres.biases
        self._ranked = centres._replace(biases=biases)
        self._keys = ((np.arange(tables) << BUCKET_BITS)[:, None] + np.arange(len(biases) // tables)).reshape(-1)

    @classmethod
    def fit(
        cls, sample: Sketches, tables: int, buckets: int, metric: str, random: np.random.Generator, threads: int
    ) -> Voronoi:
        buckets = max(1, min(buckets, len(sample.codes)))
        fitted = [_k_means(sample, buckets, metric != "l2", random, threads) for _ in range(tables)]
        return cls(Blocks(*map(np.concatenate, zip(*fitted, strict=True))), tables, buckets, metric == "dot")

    def keys(self, sketches: Sketches) -> np.ndarray:
        """(n, tables) int64."""
        rows = as_queries(sketches, 0.0)
        labels = [nearest_centres(centres, rows) + (table << BUCKET_BITS) for table, centres in enumerate(self._tables)]
        return np.stack(labels, axis=1)

    def probes(self, queries: Queries, count: int) -> np.ndarray:
        """(n, count) int64: the keys of each query's nearest centres over all tables, nearest first."""
        return self._keys[ranked_centres(self._ranked, queries, count)]

    def state(self) -> State:
        counts = {"tables": self.family.tables, "buckets": self.family.buckets}
        return {"kind": "voronoi", **counts, "by_product": self.by_product, **self.centres._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Voronoi:
        centres = Blocks(*(state[field] for field in Blocks._fields))
        return cls(centres, state["tables"], state["buckets"], state["by_product"])


def _k_means(sample: Sketches, buckets: int, angular: bool, random: np.random.Generator, threads: int) -> Blocks:
    """If `angular`, a centre is as long as its rows: the short mean of a loose bucket would attract every query."""
    count, width = sample.codes.shape
    if not count:
        return _as_blocks(np.zeros((1, width), np.float32))
    seeds = sample.pick(random.choice(count, buckets, replace=False))
    centres = seeds.codes * seeds.scales[:, None]
    for _ in range(_ROUNDS):
        labels = _labels(_as_blocks(centres), sample, threads)
        sums, sizes = np.zeros_like(centres), np.bincount(labels, minlength=buckets).astype(np.float32)[:, None]
        add_to_centres(sample, labels, sums)
        np.divide(sums, sizes, out=centres, where=sizes > 0)
        if angular:
            wanted = np.bincount(labels, np.sqrt(np.maximum(sample.norms - sample.residuals**2, 0)), buckets)[:, None]
            lengths = np.linalg.norm(sums, axis=1, keepdims=True)
            centres *= np.divide(wanted, lengths, out=np.ones_like(wanted), where=lengths > 0).astype(np.float32)
    return _as_blocks(centres)


def _labels(centres: Blocks, rows: Sketches, threads: int) -> np.ndarray:
    parts = map_spans(
        lambda span: nearest_centres(centres, as_queries(rows.pick(span), 0.0)), len(rows.codes), 2048, threads
    )
    return np.concatenate(parts)


def _as_blocks(centres: np.ndarray) -> Blocks:
    sketches = Sketches.empty(*centres.shape)
    quantize(centres, np.zeros(len(centres), np.float32), sketches)
    numbers = np.arange(len(centres))
    return to_blocks(sketches, numbers, numbers)
