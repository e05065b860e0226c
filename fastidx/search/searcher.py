"""Runs batches of queries with given parameters, or exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastidx.arrays import NO_POSITION, Nearest, Work
from fastidx.ivf.candidates import CandidateSearch
from fastidx.ivf.effort import EXACT, SearchParameters
from fastidx.vectors.base import Vectors
from fastidx.views.reader import Stages
from fastidx.views.view import IndexView

_WIDENING = 8


class Trial(NamedTuple):
    nearest: Nearest
    work: Work
    thorough: Nearest  # of the repeated queries
    cautions: np.ndarray  # of those too


class _Answers:
    def __init__(self, count: int, k: int) -> None:
        self.nearest, self.gave_up = Nearest.empty(count, k), np.empty(count, np.bool_)


class Searcher(Stages):
    def within(self, view: IndexView) -> Searcher:
        return Searcher(view, self.threads, self.memory)

    def search(self, queries: Vectors, k: int, parameters: SearchParameters) -> tuple[Nearest, Work]:
        """(queries, min(k, rows)), every slot used: a query that its buckets leave short tries more of them."""
        return self.trial(queries, k, parameters, np.empty(0, np.int64), parameters)[:2]

    def trial(
        self,
        queries: Vectors,
        k: int,
        parameters: SearchParameters,
        repeated: np.ndarray,
        thorough: SearchParameters,
        most_caution: float = 1.0,
    ) -> Trial:
        """`search`, and second answers to the queries with the ascending `repeated` numbers, with more effort.

        Both share each read of a bucket. A few queries on their own would take nearly as long as all.
        """
        k, count = min(k, self.view.rows), len(queries)
        first, second, cautions = _Answers(count, k), _Answers(len(repeated), k), np.zeros(len(repeated))
        if not k or not count:
            return Trial(first.nearest, Work(exact=count), second.nearest, cautions)
        if parameters == EXACT:
            nearest, compared = self.exact(queries, k), count * self.view.rows
            return Trial(nearest, Work(0, compared, compared, count), nearest.pick(repeated), cautions)
        parameters, thorough = parameters.within(k, self.view.rows), thorough.within(k, self.view.rows)

        def answer(batch: slice) -> Work:
            asked, again = queries[batch], slice(*repeated.searchsorted([batch.start, batch.stop]))
            shares = [self.share(np.arange(len(asked)), parameters)]
            if again.start < again.stop:
                shares.append(self.share(repeated[again] - batch.start, thorough))
            probing = CandidateSearch(self.view, asked, k, shares, self.window)
            found, own = probing.run(most_caution), probing.places[0]
            self.refine(asked, found.pick(own), first.nearest.pick(batch))
            first.gave_up[batch] = probing.gave_up[own]
            for places in probing.places[1:]:
                self.refine(queries[repeated[again]], found.pick(places), second.nearest.pick(again))
                second.gave_up[again], cautions[again] = probing.gave_up[places], probing.cautions[shares[1].rows]
            return Work(probing.probes[own].sum(), found.scanned[own].sum(), found.counts[own].sum())

        work = Work().plus(*self.in_batches(answer, count, thorough), *self._complete(queries, first, parameters))
        if len(repeated):
            self._complete(queries[repeated], second, thorough)
        return Trial(first.nearest, work, second.nearest, cautions)

    def _complete(self, queries: Vectors, answers: _Answers, parameters: SearchParameters) -> list[Work]:
        nearest, gave_up, works = answers.nearest, answers.gave_up, []
        short = nearest.positions[:, -1] == NO_POSITION
        if (tied := self.view.metric.zero_query_distance) is not None:
            short |= nearest.distances[:, 0] == tied  # as for a zero query: only an exact search orders such ties
        for again, wider in (gave_up, EXACT), (short & ~gave_up, self._wider(parameters)):
            if again.any():
                found, work = self.search(queries[again], nearest.positions.shape[1], wider)
                nearest.put(again, found)
                works.append(work)
        return works

    def exact(self, queries: Vectors, k: int, radius: float = np.inf) -> Nearest:
        from fastidx.ivf.bounds import search_by_bounds
        from fastidx.search.exact.engine import exact_search

        nearest = Nearest.empty(len(queries), k, radius)
        left = ~search_by_bounds(self, queries, radius, nearest)
        if left.any():
            asked = queries if left.all() else queries[left]
            nearest.put(left, exact_search(self.view, asked, k, radius, self.threads, self.window))
        return nearest

    def _wider(self, parameters: SearchParameters) -> SearchParameters:
        if self.visits_all(parameters.probes):
            return EXACT
        return parameters._replace(probes=max(1, parameters.probes) * _WIDENING)
