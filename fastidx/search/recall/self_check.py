"""A large batch checks its effort on a sample, against a thorough search, and raises it if it falls short."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from fastidx._util.scrambling import sampled_numbers, scrambled
from fastidx.arrays import Found, Nearest, Work
from fastidx.costs import Costs
from fastidx.effort import EXACT, Effort
from fastidx.ivf.candidates import Request, UnlikeRowsError
from fastidx.search.recall.tuner import Recall, count_found, tune
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

FEWEST_CHECKED = 512  # queries; the check would be much of the work of fewer [recall]
_FEWEST_SAMPLED, MOST_SAMPLED, _SAMPLED_SHARE = 32, 1024, 1 / 64  # a surer check, or a cheaper one [recall]
_EXPECTED_MISSES = 10  # that the sample of a batch unlike the rows is made large enough for [recall]
_THOROUGH = 3.0  # times the effort: more makes a truer and dearer reference [recall]
_UNLIKE_CAUTION = 0.25  # the mean of queries like the rows is about 0.1 [recall]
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
        self._size = usual if effort.adapts else self._telling

    def effort(self, are_unlike: bool = False) -> tuple[Effort, float]:
        """(the effort for the queries, the recall measured with it). Those unlike the rows take a larger sample."""
        size = self._telling if are_unlike else self._size
        found, truth = self._trial(size, self._effort)
        if (doubt := self._doubt(truth)) > 0 and self._telling > size:
            found, truth = self._trial(self._telling, self._effort)
        return self._tuned(found, truth.nearest, doubt)

    def search(self, queries: Vectors) -> tuple[Nearest, Work, float]:
        """(the answers to all the queries with that effort, what they took, the measured recall).

        The effort usually stands, so the trial of the sample is made as a part of the search itself.
        """
        sampled, own = np.sort(sampled_numbers(len(queries), self._size)), self._effort
        requests = Request(np.arange(len(queries)), own), Request(sampled, own.raised(_THOROUGH))
        try:
            (found, work), (truth, _) = self._searcher.search_all(queries, self._k, requests, _UNLIKE_CAUTION)
        except UnlikeRowsError:
            effort, measured = self.effort(are_unlike=True)
        else:
            doubt, order = self._doubt(truth), scrambled(sampled).argsort()
            sample = found.pick(sampled[order]), truth.nearest.pick(order)
            effort, measured = self.effort(are_unlike=True) if doubt > 0 else self._tuned(*sample, doubt)
            if effort == own:
                return found.nearest, work, measured
        return *self._searcher.search(queries, self._k, effort), measured

    def _trial(self, size: int, effort: Effort) -> list[Found]:
        requests = [Request(np.arange(size), own) for own in (effort, effort.raised(_THOROUGH))]
        return [found for found, _ in self._searcher.search_all(self._draw(size), self._k, requests)]

    def _doubt(self, sample: Found) -> float:
        """The standard errors to add to the misses.

        The calibration vouches for queries like the rows, so only a clear shortfall counts against them.
        """
        return 0.0 if not self._effort.adapts else 1.0 if sample.cautions.mean() > _UNLIKE_CAUTION else -1.0

    def _tuned(self, first: Found, truth: Nearest, doubt: float) -> tuple[Effort, float]:
        found, scanned, (size, k) = first.nearest, first.work[1].mean(), truth.distances.shape
        lead, rounds = _THOROUGH, itertools.count(1)  # the truth took `lead` times the effort that is being judged

        def judge(effort: Effort) -> Recall:
            nonlocal found, scanned, truth, lead, doubt
            if lead < 2:
                (own, thorough), lead, doubt = self._trial(size, effort), _THOROUGH, 0.5
                found, scanned, truth = own.nearest, own.work[1].mean(), thorough.nearest
            elif effort != self._effort:
                (found, work), doubt = self._searcher.search(self._draw(size), k, effort), 0.5
                scanned = work.scanned / size
            seen, unseen = Recall.of(count_found(found.distances, truth.distances), k, doubt), 1 / (1 - 1 / lead)
            assured = 1 - (1 - seen.assured) * (unseen if doubt >= 0 else 1) + _SLACK  # the truth has misses of its own
            return Recall(max(0.0, 1 - unseen * (1 - seen.measured)), unseen * seen.error, assured)

        def steps(effort: Effort, recall: Recall) -> list[Effort]:
            nonlocal lead
            factor = min(max(_LEAST_RAISE, (1 - recall.measured + recall.error) / (1 - self._recall)), _MOST_RAISE)
            lead, costs = lead / factor, Costs.of(self._searcher.view)
            is_dear = next(rounds) == _MOST_ROUNDS or effort.rerank * costs.per_reranked > 2 * costs.exact
            if (walk := effort.walk) is not None:  # the buckets then take over
                is_dear |= 2 * scanned > walk.stop.most_hops or costs.walking(scanned) > 2 * costs.full_scan
            return [] if is_dear else [effort.raised(factor)]

        effort, recall = tune(self._effort, judge, steps, self._recall)
        if effort is None and self._effort.walk is not None:
            self._effort = self._effort._replace(walk=None)
            return self.effort(are_unlike=True)
        return (EXACT, 1.0) if effort is None else (effort, recall.measured)
