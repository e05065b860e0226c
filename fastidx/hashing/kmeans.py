"""Buckets by the nearest of some centres, fitted by k-means on the sketches of a sample."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from fastidx._util.state import State
from fastidx._util.threads import map_spans
from fastidx.arrays import BUCKET_BITS, SHORTLIST, Blocks, Sketches
from fastidx.hashing.family import Family
from fastidx.kernels.cpu.encode.centroids import add_to_centres, nearest_centres, ranked_centres
from fastidx.kernels.cpu.encode.interleave import from_blocks, to_blocks
from fastidx.kernels.cpu.encode.quantize import quantize
from fastidx.kernels.cpu.encode.shortlist import near_centres, shortlister
from fastidx.kernels.cpu.search.score import Queries, as_queries

SAMPLE_ROWS_PER_CENTRE = 32
_ROUNDS = 3
_LEAD_STEP = 16
_LEAD_SHARE = 0.5  # of a sketch's variance; with less, shortlists miss centres and searches scan more rows
_CROWDED_SHARE = 0.75  # more in a single step would leave the other columns little of the range of int8
_SURE_PROBES = 16  # on real data, this many reach the centre of all but about one row in 5,000
_LEAST_SAVING = 1 << 16  # multiply-adds for each row: about twice what its shortlist costs


def default_buckets(rows: int) -> int:
    """Every row meets every centre, so past a million rows the number grows slowly, and a build stays near linear."""
    return max(1, min(round(2 * math.sqrt(rows)), rows // 64, round(2048 * (rows / 2**20) ** 0.125)))


def choose_lead(variances: np.ndarray, width: int, buckets: int) -> int:
    """How many of a sketch's principal directions draw up a row's shortlist of centres; 0 where none would pay."""
    held = np.cumsum(variances)
    steps = 1 + int(held.searchsorted(_LEAD_SHARE * held[-1])) // _LEAD_STEP
    lead = _LEAD_STEP * (steps + int(held[:_LEAD_STEP][-1] > _CROWDED_SHARE * held[-1]))
    return lead if 2 * lead < width and buckets * (width - lead) >= _LEAST_SAVING else 0


class Voronoi:
    def __init__(self, centres: Blocks, tables: int, buckets: int, by_product: bool, lead: int) -> None:
        """`centres` holds each table's in turn, padded to whole blocks. `by_product` ranks them for the dot metric.

        Unless `lead` is 0, that many columns of a row draw up a shortlist of centres, and it meets no others in full.
        """
        self.centres, self.by_product, self.lead = centres, by_product, lead
        self.family = Family("voronoi", tables=tables, buckets=buckets)
        self.most_probes = tables * buckets
        parts = zip(*(np.split(field, tables) for field in centres), strict=True)
        self._assigners = [_assigner(Blocks(*fields), lead) for fields in parts]
        biases = np.where(np.isinf(centres.biases), centres.biases, 0) if by_product else centres.biases
        self._ranked = centres._replace(biases=biases)
        self._keys = ((np.arange(tables) << BUCKET_BITS)[:, None] + np.arange(len(biases) // tables)).reshape(-1)

    @classmethod
    def fit(
        cls,
        sample: Sketches,
        tables: int,
        buckets: int,
        lead: int,
        metric: str,
        random: np.random.Generator,
        threads: int,
    ) -> Voronoi:
        buckets = max(1, min(buckets, len(sample.codes)))
        lead = lead if buckets >= SHORTLIST else 0
        fitted = [_k_means(sample, buckets, lead, metric != "l2", random, threads) for _ in range(tables)]
        return cls(Blocks(*map(np.concatenate, zip(*fitted, strict=True))), tables, buckets, metric == "dot", lead)

    def keys(self, sketches: Sketches) -> np.ndarray:
        """(n, tables) int64."""
        rows = as_queries(sketches, 0.0)
        return np.stack([assign(rows) + (table << BUCKET_BITS) for table, assign in enumerate(self._assigners)], axis=1)

    def probes(self, queries: Queries, count: int) -> np.ndarray:
        """(n, count) int64: the keys of each query's nearest centres over all tables, nearest first."""
        # A shortlist can miss the nearest centre, and a few probes must still find a query's own copy.
        own = self._assigners[0](queries) if self.lead and count < _SURE_PROBES and not self.by_product else None
        return self._keys[ranked_centres(self._ranked, queries, count, own)]

    def state(self) -> State:
        counts = {"tables": self.family.tables, "buckets": self.family.buckets, "lead": self.lead}
        return {"kind": "voronoi", **counts, "by_product": self.by_product, **self.centres._asdict()}

    @classmethod
    def from_state(cls, state: State) -> Voronoi:
        centres = Blocks(*(state[field] for field in Blocks._fields))
        return cls(centres, state["tables"], state["buckets"], state["by_product"], state.get("lead", 0))


def _assigner(centres: Blocks, lead: int) -> Callable[[Queries], np.ndarray]:
    if lead:
        return functools.partial(near_centres, shortlister(from_blocks(centres), lead))
    return functools.partial(nearest_centres, centres)


def _k_means(
    sample: Sketches, buckets: int, lead: int, angular: bool, random: np.random.Generator, threads: int
) -> Blocks:
    """If `angular`, a centre is as long as its rows: the short mean of a loose bucket would attract every query."""
    count, width = sample.codes.shape
    if not count:
        return _as_blocks(np.zeros((1, width), np.float32))
    seeds = sample.pick(random.choice(count, buckets, replace=False))
    centres = seeds.codes * seeds.scales[:, None]
    for _ in range(_ROUNDS):
        labels = _labels(_assigner(_as_blocks(centres), lead), sample, threads)
        sums, sizes = np.zeros_like(centres), np.bincount(labels, minlength=buckets).astype(np.float32)[:, None]
        add_to_centres(sample, labels, sums)
        np.divide(sums, sizes, out=centres, where=sizes > 0)
        if angular:
            wanted = np.bincount(labels, np.sqrt(np.maximum(sample.norms - sample.residuals**2, 0)), buckets)[:, None]
            lengths = np.linalg.norm(sums, axis=1, keepdims=True)
            centres *= np.divide(wanted, lengths, out=np.ones_like(wanted), where=lengths > 0).astype(np.float32)
    return _as_blocks(centres)


def _labels(assign: Callable[[Queries], np.ndarray], rows: Sketches, threads: int) -> np.ndarray:
    parts = map_spans(lambda span: assign(as_queries(rows.pick(span), 0.0)), len(rows.codes), 2048, threads)
    return np.concatenate(parts)


def _as_blocks(centres: np.ndarray) -> Blocks:
    sketches = Sketches.empty(*centres.shape)
    quantize(centres, np.zeros(len(centres), np.float32), sketches)
    numbers = np.arange(len(centres))
    return to_blocks(sketches, numbers, numbers)
