"""Runs batches of queries at a given effort: project, probe, scan, re-rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fastidx._util.threads import map_spans
from fastidx.arrays import NO_POSITION, Candidates, Nearest, Sketches
from fastidx.kernels.cpu.search.heap import sort_heaps
from fastidx.kernels.cpu.search.scan import capacity
from fastidx.kernels.cpu.search.score import as_queries
from fastidx.query.candidates import find_candidates
from fastidx.query.distances import ruler
from fastidx.query.parameters import ALL_BUCKETS, EXACT, Effort
from fastidx.store.view import Scope
from fastidx.vectors.base import Vectors

Result = TypeVar("Result")

_BATCH_BYTES = 1 << 25  # of working arrays, for each thread
_FEWEST_PER_THREAD = 8
_WIDENING = 8
_DISTANCE_OF_NO_DIRECTION = {"cosine": 1.0, "dot": 0.0}


class Searcher:
    def __init__(self, scope: Scope, threads: int, memory: int | None = None) -> None:
        """With a `memory` budget, the maps are released as the search goes if they would not fit."""
        self.scope, self.threads, self.memory = scope, threads, memory
        self.window = scope.snapshot.window(memory, threads)

    def within(self, scope: Scope) -> Searcher:
        return Searcher(scope, self.threads, self.memory)

    def search(self, queries: Vectors, k: int, effort: Effort) -> Nearest:
        """(queries, min(k, rows)), every slot used: a query that its buckets leave short tries more of them."""
        k = min(k, self.scope.rows)
        if not k or not len(queries):
            return Nearest.empty(len(queries), k)
        if effort == EXACT:
            return self.exact(queries, k)
        nearest = Nearest.empty(len(queries), k)
        rerank = min(max(effort.rerank, k), self.scope.rows)

        def answer(batch: slice) -> None:
            asked = queries[batch]
            self.measure(asked, self.candidates(asked, effort.probes, rerank), nearest.pick(batch))

        self.in_batches(answer, len(queries), Effort(effort.probes, rerank))
        short = nearest.positions[:, -1] == NO_POSITION
        if (tied := _DISTANCE_OF_NO_DIRECTION.get(self.scope.encoder.frame.metric)) is not None:
            short |= nearest.distances[:, 0] == tied  # as for a zero query: only an exact search orders such ties
        if np.count_nonzero(short):
            nearest.put(short, self.search(queries[short], k, self._wider(effort)))
        return nearest

    def exact(self, queries: Vectors, k: int, radius: float = np.inf) -> Nearest:
        from fastidx.query.bounds import search_by_bounds
        from fastidx.query.exact import exact_search

        nearest = Nearest.empty(len(queries), k, radius)
        left = ~search_by_bounds(self, queries, radius, nearest)
        if left.any():
            asked = queries if left.all() else queries[left]
            nearest.put(left, exact_search(self.scope, asked, k, radius, self.threads, self.window))
        return nearest

    def candidates(
        self, rows: Vectors, probes: int, keep: int, limits: Callable[[Sketches], np.ndarray] | None = None
    ) -> Candidates:
        """Serial. Under `limits`, a score assumes the best of what the sketches leave out, so that it errs low."""
        encoder = self.scope.encoder
        sketches = encoder.sketcher.sketch(rows)
        affinity = encoder.sketcher.affinity if limits is None else 1.0
        queries = as_queries(sketches, affinity, capped=encoder.frame.metric != "dot")
        keys = None if self.visits_all(probes) else encoder.probes(rows, probes, queries)
        return find_candidates(self.scope, queries, keys, keep, self.window, limits and limits(sketches))

    def measure(self, queries: Vectors, candidates: Candidates, nearest: Nearest) -> None:
        """Serial. Fill `nearest` with the best of the candidates, in order."""
        ruler(self.scope, queries, self.window).offer(candidates.positions, candidates.counts, nearest)
        sort_heaps(nearest)

    def visits_all(self, probes: int) -> bool:
        return probes == ALL_BUCKETS or probes >= self.scope.encoder.tables.most_probes

    def in_batches(self, work: Callable[[slice], Result], count: int, effort: Effort) -> list[Result]:
        """Batches are as large as memory allows, since more queries then share each read of a bucket."""
        if count == 1:
            return [work(slice(0, 1))]
        probes = 0 if self.visits_all(effort.probes) else effort.probes
        query_bytes = 12 * capacity(effort.rerank) + 32 * probes + 8 * self.scope.snapshot.vectors.row_values
        most = max(1, min(_BATCH_BYTES, self.window or _BATCH_BYTES) // query_bytes)
        threads = max(1, min(self.threads, count // _FEWEST_PER_THREAD))
        batches = -(-count // (most * threads)) * threads
        return map_spans(work, count, -(-count // max(1, batches)), threads)

    def _wider(self, effort: Effort) -> Effort:
        return EXACT if self.visits_all(effort.probes) else Effort(effort.probes * _WIDENING, effort.rerank)
