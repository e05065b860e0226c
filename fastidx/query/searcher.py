"""Runs batches of queries with given parameters, or exactly."""

from __future__ import annotations

import numpy as np

from fastidx.arrays import NO_POSITION, Nearest
from fastidx.query.parameters import EXACT, SearchParameters
from fastidx.query.stages import Stages
from fastidx.store.view import IndexView
from fastidx.vectors.base import Vectors

_WIDENING = 8


class Searcher(Stages):
    def within(self, view: IndexView) -> Searcher:
        return Searcher(view, self.threads, self.memory)

    def search(self, queries: Vectors, k: int, parameters: SearchParameters) -> Nearest:
        """(queries, min(k, rows)), every slot used: a query that its buckets leave short tries more of them."""
        k = min(k, self.view.rows)
        if not k or not len(queries):
            return Nearest.empty(len(queries), k)
        if parameters == EXACT:
            return self.exact(queries, k)
        nearest = Nearest.empty(len(queries), k)
        rerank = min(max(parameters.rerank, k), self.view.rows)

        def answer(batch: slice) -> None:
            asked = queries[batch]
            self.refine(asked, self.candidates(asked, parameters.probes, rerank), nearest.pick(batch))

        self.in_batches(answer, len(queries), SearchParameters(parameters.probes, rerank))
        short = nearest.positions[:, -1] == NO_POSITION
        if (tied := self.view.metric.zero_query_distance) is not None:
            short |= nearest.distances[:, 0] == tied  # as for a zero query: only an exact search orders such ties
        if np.count_nonzero(short):
            nearest.put(short, self.search(queries[short], k, self._wider(parameters)))
        return nearest

    def exact(self, queries: Vectors, k: int, radius: float = np.inf) -> Nearest:
        from fastidx.query.bounds import search_by_bounds
        from fastidx.query.exact import exact_search

        nearest = Nearest.empty(len(queries), k, radius)
        left = ~search_by_bounds(self, queries, radius, nearest)
        if left.any():
            asked = queries if left.all() else queries[left]
            nearest.put(left, exact_search(self.view, asked, k, radius, self.threads, self.window))
        return nearest

    def _wider(self, parameters: SearchParameters) -> SearchParameters:
        return (
            EXACT
            if self.visits_all(parameters.probes)
            else SearchParameters(parameters.probes * _WIDENING, parameters.rerank)
        )
