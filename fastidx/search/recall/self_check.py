"""A large batch checks its effort on a sample, and raises it if it falls short.

The calibration vouches for queries like the rows, and a thorough search confirms that cheaply. But it has the search's
own blind spots. So if the queries look unlike the rows, or it finds a shortfall, the truth comes from every row.
"""

import contextlib
import itertools
import math
from collections.abc import Callable

import numpy as np

from fastidx._util.scrambling import sampled_numbers
from fastidx.arrays import Found, Nearest, Work
from fastidx.costs import Costs
from fastidx.effort import ALL_BUCKETS, EXACT, Effort
from fastidx.ivf.candidates import Request, UnlikeRowsError
from fastidx.ivf.layout import BucketLayout
from fastidx.search.recall.tuner import Recall, count_found, tune
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

_FEWEST_SAMPLED, MOST_SAMPLED, _SAMPLED_SHARE = 32, 1024, 1 / 64  # a surer check, or a cheaper one [recall]
_EXPECTED_MISSES = 10  # that the sample of a batch in doubt is made large enough for [recall]
_THOROUGH = 3.0  # times the effort: more makes a truer and dearer reference [recall]
_UNLIKE_CAUTION = 0.25  # the mean of queries like the rows is about 0.1 [recall]
_EXACT_SHARE, _ALWAYS_CHEAP = 0.1, 2e7  # of the cost of a batch in doubt, or nanoseconds, that its truth may take
_SLACK = 0.005  # half of what the promise allows: less raises more efforts in vain [recall]
_LEAST_RAISE, _MOST_RAISE, _MOST_ROUNDS = 1.4, 4.0, 8  # fewer trials, or less overshoot [recall]


class SelfCheck:
    """The check of `count` queries. `draw(n)` gives a sample of n of them, which begins with every smaller sample."""

    def __init__(
        self, searcher: Searcher, draw: Callable[[int], Vectors], count: int, k: int, recall: float, effort: Effort
    ) -> None:
        self._searcher, self._draw, self._k, self._recall, self._effort = searcher, draw, k, recall, effort
        usual = min(max(_FEWEST_SAMPLED, int(_SAMPLED_SHARE * count)), MOST_SAMPLED)
        self._telling = max(usual, min(int(_EXPECTED_MISSES / ((1 - recall) * math.sqrt(k))), count // 4, MOST_SAMPLED))
        self._lead = _THOROUGH * max(
            1.0, (1 - recall) / 0.05
        )  # a hasty search is no truth even with a few times the effort
        self._count, self._size, self._are_unlike = count, usual, False

    def effort(self) -> tuple[Effort, float]:
        """(the effort for the queries, the recall measured with it)."""
        if self._effort.adapts:
            requests = [Request(np.arange(self._size), own) for own in (self._effort, self._effort.raised(self._lead))]
            (found, _), (thorough, _) = self._searcher.search_all(self._draw(self._size), self._k, requests)
            if (measured := self._confirmed(found.nearest, thorough)) is not None:
                return self._effort, measured
        return self._tuned()

    def search(self, queries: Vectors) -> tuple[Nearest, Work, float]:
        """(the answers to all the queries with that effort, what they took, the measured recall).

        The effort usually stands, so the thorough search is made as a part of the search itself.
        """
        sampled, own, answer = np.sort(sampled_numbers(len(queries), self._size)), self._effort, None
        requests = Request(np.arange(len(queries)), own), Request(sampled, own.raised(self._lead))
        with contextlib.suppress(UnlikeRowsError):
            if own.adapts:
                (found, work), (thorough, _) = self._searcher.search_all(queries, self._k, requests, _UNLIKE_CAUTION)
                answer = found.nearest, work
                if (measured := self._confirmed(found.nearest.pick(sampled), thorough)) is not None:
                    return *answer, measured
        effort, measured = self._tuned() if answer or not own.adapts else self.effort()
        return *(answer if answer and effort == own else self._searcher.search(queries, self._k, effort)), measured

    def _confirmed(self, found: Nearest, thorough: Found) -> float | None:
        """The recall, or None if it is in doubt. Only a clear shortfall counts against queries like the rows."""
        seen = Recall.of(count_found(found.distances, thorough.nearest.distances), found.distances.shape[1], -1.0)
        self._are_unlike = thorough.cautions.mean() > _UNLIKE_CAUTION
        if self._are_unlike or seen.assured + _SLACK < self._recall:
            return None
        return max(0.0, 1 - (1 - seen.measured) / (1 - 1 / self._lead))  # the thorough search has misses of its own

    def _reference(self) -> Effort:
        """Exact, where that is a small part of the batch. Otherwise it uses no bucket, graph or margin: it scores every
        sketch, and measures the best until exact distances show that neighbours have stopped turning up.
        """
        view, calibrated = self._searcher.view, self._effort.calibrated
        batch = self._count * BucketLayout.of(view).cost(self._effort)
        is_cheap = self._telling * Costs.of(view).exact < max(_EXACT_SHARE * batch, _ALWAYS_CHEAP)
        if is_cheap or calibrated is None or not self._effort.adapts:
            return EXACT
        fixed = calibrated._replace(adaptation=calibrated.adaptation._replace(slope=0.0))
        return Effort(ALL_BUCKETS, max(self._effort.rerank, 4 * self._k), calibrated=fixed, care=1.0)

    def _tuned(self) -> tuple[Effort, float]:
        searcher, sample, costs = self._searcher, self._draw(self._telling), Costs.of(self._searcher.view)
        truth, scanned, rounds = (
            searcher.search(sample, self._k, self._reference())[0].distances,
            0.0,
            itertools.count(1),
        )

        def judge(effort: Effort) -> Recall:
            nonlocal scanned
            found, work = searcher.search(sample, self._k, effort)
            recall = Recall.of(
                count_found(found.distances, truth),
                truth.shape[1],
                0.5 if effort != self._effort else float(self._are_unlike),
            )
            scanned = work.scanned / len(truth)
            return recall._replace(assured=recall.assured + _SLACK)

        def steps(effort: Effort, recall: Recall) -> list[Effort]:
            nonlocal rounds
            factor = min(max(_LEAST_RAISE, (1 - recall.measured + recall.error) / (1 - self._recall)), _MOST_RAISE)
            is_dear = next(rounds) == _MOST_ROUNDS or effort.rerank * costs.per_reranked > 2 * costs.exact
            if (walk := effort.walk) is None:
                return [] if is_dear else [effort.raised(factor)]
            if is_dear or 2 * scanned > walk.stop.most_hops or costs.walking(scanned) > 2 * costs.full_scan:
                rounds = itertools.count(1)
                return [self._effort._replace(walk=None)]
            return [effort.raised(factor)]

        effort, recall = tune(self._effort, judge, steps, self._recall)
        return (EXACT, 1.0) if effort is None else (effort, recall.measured)
