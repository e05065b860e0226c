"""Answers one batch of queries with a given effort: by a structure where that serves, and otherwise exactly."""

from collections.abc import Sequence

import numpy as np

from fastidx.arrays import NO_POSITION, Found, Nearest, Work
from fastidx.effort import EXACT, Effort
from fastidx.ivf.buckets import Buckets
from fastidx.ivf.candidates import Request
from fastidx.search.exact.engine import exact_search
from fastidx.structures import approximate
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader


class Searcher(ViewReader):
    """A reader that can search its view."""

    def search(self, queries: Vectors, k: int, effort: Effort) -> tuple[Nearest, Work]:
        """(queries, min(k, rows)), with every slot used."""
        ((found, work),) = self.search_all(queries, k, [Request(np.arange(len(queries)), effort)])
        return found.nearest, work

    def search_all(
        self, queries: Vectors, k: int, requests: Sequence[Request], most_caution: float = 1.0
    ) -> list[tuple[Found, Work]]:
        """`search` for each request, in one pass. The first is for all the queries, and the others try harder."""
        k = min(k, self.view.rows)
        requests = [Request(own, e if e == EXACT else e.within(k, self.view.rows)) for own, e in requests]
        answers = zip(requests, self.find(queries, k, np.inf, requests, most_caution), strict=True)
        return [(found, self._complete(queries, request, found)) for request, found in answers]

    def find(
        self, queries: Vectors, k: int, radius: float, requests: Sequence[Request], most_caution: float = 1.0
    ) -> list[Found]:
        """Up to k rows within the radius for each query of each request."""
        structure = approximate(self, requests[0].effort)
        if structure is not None and k and len(queries):
            return structure.search(self, queries, k, radius, requests, most_caution)
        nearest = self.exact(queries, k, radius)
        return [Found.empty(len(numbers), 0)._replace(nearest=nearest.pick(numbers)) for numbers, _ in requests]

    def exact(self, queries: Vectors, k: int, radius: float = np.inf) -> Nearest:
        return exact_search(self, queries, k, radius)

    def _complete(self, queries: Vectors, request: Request, found: Found) -> Work:
        """Ask again, with more effort, for the queries that have too few hits. Returns all the work."""
        (numbers, effort), nearest, structure = request, found.nearest, approximate(self, request.effort)
        if structure is None or not nearest.positions.size:
            return Work(0, compared := len(numbers) * self.view.rows, compared, len(numbers))
        work, short = Work(*found.work.sum(axis=1)), nearest.positions[:, -1] == NO_POSITION
        if (tied := self.view.metric.zero_query_distance) is not None:
            short |= nearest.distances[:, 0] == tied  # as for a zero query: only an exact search orders such ties
        if not isinstance(structure, Buckets):
            work = work._replace(walked=int(np.count_nonzero(~(short | found.gave_up))))
        for again, wider in (
            (found.gave_up, structure.instead(effort)),
            (short & ~found.gave_up, structure.wider(effort)),
        ):
            if again.any():
                better, more = self.search(queries[numbers[again]], nearest.positions.shape[1], wider)
                nearest.put(again, better)
                work = work.plus(more)
        return work
