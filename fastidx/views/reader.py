"""The stages that every kind of search is made of: probe and scan for candidates, then re-rank them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fastidx._util.threads import map_spans
from fastidx.arrays import Candidates, Nearest
from fastidx.ivf.candidates import CandidateSearch, Limits, Share
from fastidx.ivf.effort import ALL_BUCKETS, SearchParameters, rule_for
from fastidx.kernels.cpu.search.heap import sort_heaps
from fastidx.kernels.cpu.search.scan import capacity
from fastidx.vectors.base import Vectors
from fastidx.views.distances import distance_computer
from fastidx.views.view import IndexView

Result = TypeVar("Result")

_BATCH_BYTES = 1 << 25  # of working arrays, for each thread
_FEWEST_PER_THREAD = 8


class Stages:
    def __init__(self, view: IndexView, threads: int, memory: int | None = None) -> None:
        """With a `memory` budget, the maps are released as the search goes if they would not fit."""
        self.view, self.threads, self.memory = view, threads, memory
        self.window = view.snapshot.window(memory, threads)
        self.batch_bytes = min(_BATCH_BYTES, self.window or _BATCH_BYTES)

    def probing(
        self, rows: Vectors, k: int, parameters: SearchParameters, limits: Limits | None = None
    ) -> CandidateSearch:
        """Serial."""
        return CandidateSearch(self.view, rows, k, [self.share(np.arange(len(rows)), parameters)], self.window, limits)

    def share(self, rows: np.ndarray, parameters: SearchParameters) -> Share:
        return Share(rows, rule_for(self.view, parameters), parameters.rerank)

    def candidates(self, rows: Vectors, probes: int, depth: int, limits: Limits | None = None) -> Candidates:
        """Serial. The best `depth` rows in a fixed number of buckets."""
        return self.probing(rows, depth, SearchParameters(probes, depth), limits).run()

    def refine(self, queries: Vectors, candidates: Candidates, nearest: Nearest) -> None:
        """Serial. Fill `nearest` with the best of the candidates, in order."""
        distance_computer(self.view, queries, self.window).push(candidates.positions, candidates.counts, nearest)
        sort_heaps(nearest)

    def stored(self, positions: np.ndarray) -> Vectors:
        """The vectors at distinct positions, in any order."""
        vectors = self.view.snapshot.vectors
        if (positions[1:] > positions[:-1]).all():
            return vectors.take(positions, self.window)
        order, places = positions.argsort(), np.empty(len(positions), np.int64)
        places[order] = np.arange(len(positions))
        return vectors.take(positions[order], self.window)[places]

    def distances_between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Of the stored rows at positions left[i] and right[i]."""
        order, distances = left.argsort(), np.empty(len(left))

        def measure(span: slice) -> None:
            distinct, numbers = np.unique(left[order[span]], return_inverse=True)
            computer = distance_computer(self.view, self.stored(distinct), self.window)
            distances[order[span]] = computer.of_pairs(numbers, right[order[span]])

        most = self.batch_bytes // (8 * self.view.snapshot.vectors.row_values + 64)
        map_spans(measure, len(left), min(most, max(1024, -(-len(left) // self.threads))), self.threads)
        return distances

    def visits_all(self, probes: float) -> bool:
        return probes == ALL_BUCKETS or probes >= self.view.encoder.partitioner.most_probes

    def in_batches(self, work: Callable[[slice], Result], count: int, parameters: SearchParameters) -> list[Result]:
        """Batches are as large as memory allows, since more queries then share each read of a bucket."""
        if count == 1:
            return [work(slice(0, 1))]
        rule = rule_for(self.view, parameters)
        probes = rule.listed if rule.first_probes else 0
        converted = (8 if self.window else 2) * self.view.snapshot.vectors.row_values  # most queries need no copy
        query_bytes = 12 * capacity(parameters.rerank) + 32 * probes + converted
        most = max(1, self.batch_bytes // query_bytes)
        threads = max(1, min(self.threads, count // _FEWEST_PER_THREAD))
        batches = -(-count // (most * threads)) * threads
        return map_spans(work, count, -(-count // max(1, batches)), threads)
