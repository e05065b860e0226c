"""The recall and the price of every effort, from what each true neighbour of the trials needs.

A search finds a neighbour if it comes to it, and its score is within the margin. So one count over what the neighbours
need of the two gives the recall of every pair of a *setting*, which is a number of probes or a reach, and a margin.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastidx.effort import RECALLS
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK
from fastidx.kernels.cpu.search.margins import CAUTIOUS_MARGIN, Noise, find_margins, margin_terms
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

    def __init__(self, trials: Trials, k: int, noise: Noise, counted: np.ndarray, cautions: np.ndarray) -> None:
        """`counted` says which of the true neighbours count, and `cautions` has that of each query."""
        truth, usual = trials.truth, trials.usual
        kth, (units, floors) = trials.kth_scores(k), np.empty((2, len(usual)))
        find_margins(kth, margin_terms(trials.sketches, noise.for_k(k)._replace(foreign=1.0), 1.0, 1.0), units, floors)
        units = np.maximum(units, 1e-30) * CAUTIOUS_MARGIN**cautions

        def margins_for(scores: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                above = scores - kth[:, None].astype(np.float64)
                needed = np.where(above <= floors[:, None], 0, above / units[:, None])
            return np.nan_to_num(needed, nan=np.inf, posinf=np.inf)

        by_margin = margins_for(truth.sketch_scores)[counted]
        self._k, self._margins = k, ladder(by_margin, _LEAST_MARGIN, _MARGIN_STEPS)
        self._counted, self._queries, self._groups = counted, np.nonzero(counted)[0], trials.groups
        self._usual, self._ranks = usual, (truth.sketch_ranks - trials.skipped[:, None])[counted]
        self._margin_steps = self._margins.searchsorted(by_margin)
        within = self._margins.searchsorted(margins_for(truth.rung_scores)[usual])
        sizes = np.broadcast_to(np.diff(truth.rungs, append=truth.rungs[-1] + 1) / len(within), within.shape)
        self._reranked = np.bincount(within.ravel(), sizes.ravel(), len(self._margins) + 1).cumsum()[:-1]

    def offers(
        self,
        needs: np.ndarray,
        settings: np.ndarray,
        visited: np.ndarray,
        costs: tuple[float, float],
        unlike_recall: Callable[[np.ndarray], np.ndarray] = np.asarray,
        is_steady: bool = True,
    ) -> list[Offer | None]:
        """For each of RECALLS, or None if no effort has reached it. `needs` has the setting that finds each neighbour.

        `visited` is (settings, queries), and `costs` are those of a visit and of an exact distance. `unlike_recall`
        says what a recall of the blends stands for.
        """
        visited, steps = visited[:, self._usual].mean(axis=1), settings.searchsorted(needs[self._counted])
        prices = visited[:, None] * costs[0] + self._reranked * costs[1]
        measured = assured = np.ones(prices.shape)
        errors = _STANDARD_ERRORS if is_steady and self._k >= DIFFICULTY_RANK else _UNSTEADY_ERRORS
        for group in np.unique(groups := self._groups[self._queries]):
            own = groups == group
            found, error = _recalls(self._queries[own], steps[own], self._margin_steps[own], prices.shape)
            if group < 0:  # blends are harder than most real queries already
                found, error = unlike_recall(found), 0 * error
            measured, assured = np.minimum(measured, found), np.minimum(assured, found - error * errors)

        def offer(recall: float) -> Offer | None:
            if measured[-1, -1] < recall or not len(self._ranks):
                return None
            best = cheapest(prices, Recall(measured, assured=assured), recall)
            setting, margin = best or (len(settings) - 1, len(self._margins) - 1)
            depth = 2 * max(self._k + 16, int(self._ranks[self._margin_steps <= margin].max(initial=0)))
            work = prices[setting, margin], visited[setting], self._reranked[margin]
            return Offer(settings[setting], self._margins[margin], depth, best is not None, *work)

        return list(map(offer, RECALLS))


def easiest_answer(trials: Trials, k: int, needs: np.ndarray) -> np.ndarray:
    """Any k of the rows that are as near as the k-th are a right answer, and a search comes to the earliest."""
    distances = trials.truth.nearest.distances
    kth = np.where(trials.first_counted(k), distances, -np.inf).max(axis=1, keepdims=True)
    right = trials.counted & (distances <= kth)
    return right & (np.lexsort([needs, ~right]).argsort(axis=1) < k)


def ladder(needs: np.ndarray, least: float, steps: int) -> np.ndarray:
    """Geometric steps over all but the smallest of the finite needs, which any effort will meet."""
    needs = needs[np.isfinite(needs) & (needs > least)]
    if not len(needs):
        return np.array([least or 1.0])
    return np.geomspace(least or np.quantile(needs, 0.02) / 2, needs.max() * 1.001, steps)


def _recalls(
    query_numbers: np.ndarray, probe_steps: np.ndarray, margin_steps: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The recall measured at each (probe step, margin step), and its standard error."""
    sizes = np.bincount(query_numbers)
    queries, weights = np.count_nonzero(sizes), 1 / sizes[query_numbers]
    cells = np.bincount(probe_steps * (shape[1] + 1) + margin_steps, weights, (shape[0] + 1) * (shape[1] + 1))
    measured = np.minimum(cells.reshape(shape[0] + 1, -1)[:-1, :-1].cumsum(axis=0).cumsum(axis=1) / queries + 1e-12, 1)
    # A query's neighbours are found or missed together. How much so is read off at one middling effort.
    hits = (probe_steps <= _quantile(probe_steps, 0.94)) & (margin_steps <= _quantile(margin_steps, 0.98))
    shares = np.bincount(query_numbers, weights * hits)[sizes > 0]
    spread = shares.mean() * (1 - shares.mean())
    correlation = max(shares.var() / spread if spread > 1e-9 else 1.0, weights.mean())
    return measured, np.sqrt(correlation * (measured * (1 - measured) + correlation / queries) / queries)


def _quantile(steps: np.ndarray, share: float) -> int:
    return int(np.bincount(steps).cumsum().searchsorted(share * len(steps)))
