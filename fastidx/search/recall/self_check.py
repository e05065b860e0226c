"""A large batch checks its effort on a sample, against a thorough search, and raises it if it falls short."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fastidx._util.scrambling import sampled_numbers
from fastidx.arrays import Nearest, Work
from fastidx.ivf.candidates import UnlikeRowsError
from fastidx.ivf.effort import EXACT, Costs, SearchParameters
from fastidx.search.searcher import Searcher, Trial
from fastidx.vectors.base import Vectors

FEWEST_CHECKED = 512  # queries; the check would be much of the work of fewer
_FEWEST_SAMPLED, MOST_SAMPLED, _SAMPLED_SHARE = 32, 1024, 1 / 64
_EXPECTED_MISSES = 10  # that the sample of a batch unlike the rows is made large enough for
_THOROUGH = 3.0  # times the effort. That search has about a third of the misses too, and cannot reveal those.
_UNLIKE_CAUTION = 0.25  # the mean of queries like the rows is about 0.1
_SLACK = 0.005
_LEAST_RAISE, _MOST_RAISE, _MOST_ROUNDS = 1.4, 4.0, 8


class SelfCheck:
    """For `count` queries. `draw(n)` gives a sample of n of them, which begins with every smaller sample."""

    def __init__(
        self,
        searcher: Searcher,
        draw: Callable[[int], Vectors],
        count: int,
        k: int,
        recall: float,
        parameters: SearchParameters,
    ) -> None:
        self._searcher, self._draw, self._k, self._recall, self._parameters = searcher, draw, k, recall, parameters
        usual = min(max(_FEWEST_SAMPLED, int(_SAMPLED_SHARE * count)), MOST_SAMPLED)
        self._telling = max(usual, min(int(_EXPECTED_MISSES / ((1 - recall) * math.sqrt(k))), count // 4, MOST_SAMPLED))
        self._size = usual if parameters.adapts else self._telling

    def parameters(self) -> tuple[SearchParameters, float]:
        """(the effort for the queries, the recall measured with it)."""
        trial = self._sample_trial(self._size, self._parameters)
        doubt = self._doubt(trial)
        if doubt > 0 and self._telling > self._size:
            trial = self._sample_trial(self._telling, self._parameters)
        return self._settled(trial.nearest, trial.thorough, doubt)

    def search(self, queries: Vectors) -> tuple[Nearest, Work, float]:
        """(the answers to all the queries with that effort, what they took, the measured recall).

        The effort usually stands, so the trial of the sample is made as a part of the search itself.
        """
        sampled, own = sampled_numbers(len(queries), self._size), self._parameters
        try:
            trial = self._searcher.trial(
                queries, self._k, own, np.sort(sampled), own.raised(_THOROUGH), _UNLIKE_CAUTION
            )
        except UnlikeRowsError:
            trial = None
        if trial is None or (doubt := self._doubt(trial)) > 0:
            parameters, measured = self.parameters()
        else:
            truth = trial.thorough.pick(sampled.argsort().argsort())
            parameters, measured = self._settled(trial.nearest.pick(sampled), truth, doubt)
        if trial is not None and parameters == own:
            return trial.nearest, trial.work, measured
        return *self._searcher.search(queries, self._k, parameters), measured

    def _sample_trial(self, size: int, parameters: SearchParameters) -> Trial:
        return self._searcher.trial(
            self._draw(size), self._k, parameters, np.arange(size), parameters.raised(_THOROUGH)
        )

    def _doubt(self, trial: Trial) -> float:
        """The standard errors to add to the misses.

        The calibration vouches for queries like the rows, so only a clear shortfall counts against them.
        """
        return 0.0 if not self._parameters.adapts else 1.0 if trial.cautions.mean() > _UNLIKE_CAUTION else -1.0

    def _settled(self, found: Nearest, truth: Nearest, doubt: float) -> tuple[SearchParameters, float]:
        """Raise the effort until its answers to the sample come near enough to the thorough ones."""
        parameters, size, allowed = self._parameters, len(found.distances), 1 - self._recall
        lead = _THOROUGH  # how many times the present effort the truth took
        for _ in range(_MOST_ROUNDS):
            seen, error = _misses(recalls(found.distances, truth.distances), self._k)
            unseen = 1 / (1 - 1 / lead)  # the truth has misses of its own
            missed = min(1.0, unseen * seen)
            if (seen + doubt * error) * (unseen if doubt >= 0 else 1) <= allowed + _SLACK:
                return parameters, 1 - missed
            factor = min(max(_LEAST_RAISE, (missed + unseen * error) / allowed), _MOST_RAISE)
            parameters, lead, doubt = parameters.raised(factor), lead / factor, 0.5
            if lead < 2:
                (found, work, truth, _), lead = self._sample_trial(size, parameters), _THOROUGH
            else:
                found, work = self._searcher.search(self._draw(size), self._k, parameters)
            costs = Costs(self._searcher.view)
            if work.reranked * costs.per_reranked > costs.exact * size:
                break
        return EXACT, 1.0


def recalls(distances: np.ndarray, true_distances: np.ndarray) -> np.ndarray:
    """(queries,): a hit counts if it is no farther than the true k-th neighbour."""
    worst = true_distances[:, -1:]
    return np.mean(distances <= worst + 1e-9 * np.abs(worst), axis=1)


def _misses(found: np.ndarray, k: int) -> tuple[float, float]:
    """The share of neighbours missed, and its standard error. One more miss is assumed, so that none is no proof."""
    error = math.sqrt((found.var() + 1 / (k * k * len(found))) / len(found))
    return float(1 - found.mean()), error
