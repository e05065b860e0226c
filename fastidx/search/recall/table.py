"""The recall and the price of every effort, from what each true neighbour of the trials needs.

A search finds a neighbour if it comes to it, and its score is within the margin. So one count over what the neighbours
need of the two gives the recall of every pair of a *setting*, which is a number of probes or a reach, and a margin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastidx.kernels.cpu.search.adapting import CAUTIOUS_MARGIN, DIFFICULTY_RANK
from fastidx.search.recall.trials import Trials
from fastidx.search.recall.tuner import Recall, cheapest

_STANDARD_ERRORS = 1.5  # between a recall as measured and as promised: safety against speed [recall]
_UNSTEADY_ERRORS = 2.5  # for a small k or a random family, where the recall of a real batch varies more [recall]
_MARGIN_STEPS = 32  # finer steps save effort, and lengthen the build [peers]
_LEAST_MARGIN = 0.25  # less would save no re-ranking [recall]


class Offer(NamedTuple):
    """The cheapest effort for a recall, and the mean work of a query with it."""

    setting: float
    margin: float
    depth: int
    is_sure: bool  # if not, it is the greatest effort that was tried
    price: float
    visited: float  # buckets or nodes
    reranked: float


class RecallTable:
    """The efforts for one k."""

    def __init__(
        self,
        trials: Trials,
        k: int,
        neighbours: tuple[np.ndarray, np.ndarray, np.ndarray],
        settings: np.ndarray,
        visited: np.ndarray,
        costs: tuple[float, float],
        unlike_recall: Callable[[np.ndarray], np.ndarray] = np.asarray,
        is_steady: bool = True,
    ) -> None:
        """`neighbours` are (which count, the setting that each needs, their query's caution).

        `visited` is (settings, queries), and `costs` are those of a visit and of an exact distance. `unlike_recall`
        says what a recall of the blends stands for.
        """
        (counted, needs, cautions), truth, usual = neighbours, trials.truth, trials.groups >= 0
        skipped = np.minimum((~trials.counted).sum(axis=1), len(truth.rungs) - k)
        kth = truth.rung_scores[np.arange(len(skipped)), skipped + k - 1].astype(np.float64)
        offset, constant, linear, quadratic = trials.noise.T
        distance = np.maximum(kth + offset, 0)
        noise = np.maximum(np.sqrt(constant + distance * (linear + distance * quadratic)), 1e-30)
        noise *= CAUTIOUS_MARGIN**cautions
        with np.errstate(invalid="ignore"):
            by_margin = np.nan_to_num((truth.sketch_scores - kth[:, None]) / noise[:, None], nan=np.inf, posinf=np.inf)
        self._k, self._settings, self._margins = k, settings, ladder(by_margin[counted], _LEAST_MARGIN, _MARGIN_STEPS)

        within = self._margins.searchsorted((truth.rung_scores[usual] - kth[usual, None]) / noise[usual, None])
        sizes = np.broadcast_to(
            np.diff(truth.rungs, append=truth.rungs[-1] + 1) / np.count_nonzero(usual), within.shape
        )
        self._reranked = np.bincount(within.ravel(), sizes.ravel(), len(self._margins) + 1).cumsum()[:-1]
        self._visited = visited[:, usual].mean(axis=1)
        self._prices = self._visited[:, None] * costs[0] + self._reranked * costs[1]

        steps = settings.searchsorted(needs), self._margins.searchsorted(by_margin)
        self._ranks, self._margin_steps = (truth.sketch_ranks - skipped[:, None])[counted], steps[1][counted]
        measured = assured = np.ones(self._prices.shape)
        errors = _STANDARD_ERRORS if is_steady and k >= DIFFICULTY_RANK else _UNSTEADY_ERRORS
        for group in np.unique(trials.groups[counted.any(axis=1)]):
            found, error = _recalls(counted & (trials.groups == group)[:, None], *steps, self._prices.shape)
            if group < 0:  # blends are harder than most real queries already
                found, error = unlike_recall(found), 0 * error
            measured, assured = np.minimum(measured, found), np.minimum(assured, found - error * errors)
        self._recall = Recall(measured, assured=assured)

    def offer(self, recall: float) -> Offer | None:
        """None if no effort has reached the recall."""
        if self._recall.measured[-1, -1] < recall or not len(self._ranks):
            return None
        best = cheapest(self._prices, self._recall, recall)
        setting, margin = best or (len(self._settings) - 1, len(self._margins) - 1)
        depth = 2 * max(self._k + 16, int(self._ranks[self._margin_steps <= margin].max(initial=0)))
        work = self._prices[setting, margin], self._visited[setting], self._reranked[margin]
        return Offer(self._settings[setting], self._margins[margin], depth, best is not None, *work)


def first_counted(trials: Trials, k: int) -> np.ndarray:
    return trials.counted & (trials.counted.cumsum(axis=1) <= k)


def easiest_answer(trials: Trials, k: int, needs: np.ndarray) -> np.ndarray:
    """Any k of the rows that are as near as the k-th are a right answer, and a search comes to the earliest."""
    distances = trials.truth.nearest.distances
    kth = np.where(first_counted(trials, k), distances, -np.inf).max(axis=1, keepdims=True)
    right = trials.counted & (distances <= kth)
    return right & (np.lexsort([needs, ~right]).argsort(axis=1) < k)


def ladder(needs: np.ndarray, least: float, steps: int) -> np.ndarray:
    """Geometric steps over all but the smallest of the finite needs, which any effort will meet."""
    needs = needs[np.isfinite(needs) & (needs > least)]
    if not len(needs):
        return np.array([least or 1.0])
    return np.geomspace(least or np.quantile(needs, 0.02) / 2, needs.max() * 1.001, steps)


def _recalls(
    counted: np.ndarray, probe_steps: np.ndarray, margin_steps: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The recall measured at each (probe step, margin step), and its standard error."""
    queries, query_numbers = int(counted.any(axis=1).sum()), np.nonzero(counted)[0]
    weights = 1 / counted.sum(axis=1)[query_numbers]
    probe_steps, margin_steps = probe_steps[counted], margin_steps[counted]
    cells = np.bincount(probe_steps * (shape[1] + 1) + margin_steps, weights, (shape[0] + 1) * (shape[1] + 1))
    measured = np.minimum(cells.reshape(shape[0] + 1, -1)[:-1, :-1].cumsum(axis=0).cumsum(axis=1) / queries + 1e-12, 1)
    # A query's neighbours are found or missed together. How much so is read off at one middling effort.
    hits = (probe_steps <= np.quantile(probe_steps, 0.94)) & (margin_steps <= np.quantile(margin_steps, 0.98))
    shares = np.bincount(query_numbers, weights * hits)[np.unique(query_numbers)]
    spread = shares.mean() * (1 - shares.mean())
    correlation = max(shares.var() / spread if spread > 1e-9 else 1.0, weights.mean())
    return measured, np.sqrt(correlation * (measured * (1 - measured) + correlation / queries) / queries)
