"""Works out the cheapest effort that delivers each recall, from one run of trials and without trial searches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastidx.effort import (
    ALWAYS_EXACT_ROWS,
    EXACT,
    KS,
    RECALLS,
    Calibrated,
    Effort,
    as_calibration,
    calibrated_effort,
)
from fastidx.ivf.layout import BucketLayout
from fastidx.kernels.cpu.search.adapting import CAUTIOUS_MARGIN, CAUTIOUS_PROBES, DIFFICULTY_RANK, Adaptation
from fastidx.search.options import DEFAULT_RECALL
from fastidx.search.recall.trials import Trials, blends, run_trials, size_up
from fastidx.search.searcher import Searcher
from fastidx.structures import approximate
from fastidx.vectors.base import Vectors, joined
from fastidx.views.view import IndexView

# (the values of k, stored rows, blends). A query says more for a large k, and costs more. [recall]
_TRIALS = ((KS[:3], 512, 96), (KS[3:], 64, 16))
_WIDE_ROW_BYTES = 8192  # re-ranking such rows would be most of the build, so half as many serve [peers]
_QUERY_BYTES, _FEWEST_QUERIES = 1 << 25, 32  # fixed, so that the result does not depend on the memory budget
_STANDARD_ERRORS = 1.5  # between a recall as measured and as promised: safety against speed [recall]
_UNSTEADY_ERRORS = 2.5  # for a small k or a random family, where the recall of a real batch varies more [recall]
_SLOPES = np.linspace(0.5, 2.5, 9)
# The full slope would give hard queries the recall of easy ones, at up to twice the cost for the same mean recall.
_SLOPE_SHARE, _STEEPEST = 0.9, 1.6  # [recall]
_CAUTIOUS_QUANTILES = 0.8, 0.98  # lower ones serve unlike queries, and slow usual ones [recall]
_PROBE_STEPS, _MARGIN_STEPS = 96, 32  # finer steps save effort, and lengthen the build [peers]
_LEAST_MARGIN = 0.25  # less would save no re-ranking [recall]


def calibrate(searcher: Searcher) -> dict[str, Any]:
    """Calibrate on stored rows, each left out of its own answer, and on blends of them. It covers every cohort."""
    view = searcher.view
    if view.rows <= ALWAYS_EXACT_ROWS or approximate(view) is None:
        return {}
    random = np.random.default_rng([view.snapshot.manifest.seed, 2])
    drawn = [(ks, _stored_trials(searcher, stored, blended, random)) for ks, stored, blended in _TRIALS]
    calibrated, copies = size_up(searcher, drawn[0][1][0]), 1
    runs: list[tuple[Sequence[int], Trials]] = []
    for ks, (queries, groups, own) in reversed(drawn):  # the long lists show how large the clumps of near-copies are
        runs.insert(0, (ks, run_trials(searcher, queries, groups, own, ks[-1], calibrated, copies)))
        copies = runs[0][1].copies
    return _calibration(searcher, runs, calibrated, "stored rows")


def calibrate_on(searcher: Searcher, queries: Vectors) -> dict[str, Any]:
    if searcher.view.rows <= ALWAYS_EXACT_ROWS or approximate(searcher.view) is None:
        return {}
    calibrated, count = size_up(searcher, queries), len(queries)
    trials = run_trials(searcher, queries, np.zeros(count, np.int64), np.full(count, -1), KS[-1], calibrated)
    return _calibration(searcher, [(KS, trials)], calibrated, "queries")


def probing_cost(view: IndexView, calibration: dict[str, Any]) -> float:
    """Of a usual search, to compare two ways of probing the same buckets."""
    usual = calibrated_effort(calibration, DIFFICULTY_RANK, DEFAULT_RECALL)
    if usual.calibrated is None:
        return np.inf
    return max(usual.probes, usual.calibrated.first_probes) * BucketLayout.of(view).probe_cost(
        usual.calibrated.bucket_share
    )


def _stored_trials(
    searcher: Searcher, stored: int, blended: int, random: np.random.Generator
) -> tuple[Vectors, np.ndarray, np.ndarray]:
    """(queries, their groups, their own positions or -1)."""
    view, vectors = searcher.view, searcher.view.snapshot.vectors
    share = min(1 / (1 + (vectors.row_bytes > _WIDE_ROW_BYTES)), _QUERY_BYTES / vectors.row_bytes / (stored + blended))
    parts, groups, own = [], [], []
    for group, cohort in enumerate(view.cohorts()):
        positions = view.spread_half(max(_FEWEST_QUERIES, int(stored * share)), random, True, cohort)
        order = random.permutation(len(positions))
        rows = searcher.stored(positions)[order]
        mixed = blends(
            rows, min(len(rows), max(_FEWEST_QUERIES // 2, int(blended * share))), view.quantizer.preprocessor
        )
        parts += [rows, mixed]
        groups += [group] * len(rows) + [-1 - group] * len(mixed)
        own += [*positions[order], *[-1] * len(mixed)]
    return joined(parts), np.array(groups), np.array(own)


def _calibration(
    searcher: Searcher, runs: list[tuple[Sequence[int], Trials]], calibrated: Calibrated, source: str
) -> dict[str, Any]:
    calibrated = calibrated._replace(adaptation=_fit_adaptation(runs[0][1], calibrated.adaptation.longest))
    table = [_cheapest(trials, k, calibrated, BucketLayout.of(searcher.view)) for ks, trials in runs for k in ks]
    return as_calibration(table, calibrated, source)


def _fit_adaptation(trials: Trials, longest: float) -> Adaptation:
    """The slope comes from the line under which 95% of the neighbours lie, in the logarithm of their probes."""
    known = np.isfinite(trials.difficulties)
    usual = trials.difficulties[known & (trials.groups >= 0)]
    if not len(usual):
        return Adaptation(slope=1.0, caution_start=1.0, caution_stop=2.0, longest=longest)
    start, stop = np.quantile(usual, _CAUTIOUS_QUANTILES)
    queries, places = np.nonzero(_first_counted(trials, DIFFICULTY_RANK) & known[:, None])
    residuals = np.log(trials.probes[queries, places]) - _SLOPES[:, None] * trials.difficulties[queries]
    residuals -= np.quantile(residuals, 0.95, axis=1, keepdims=True) if len(queries) else 0
    slope = _SLOPES[np.maximum(0.95 * residuals, -0.05 * residuals).sum(axis=1).argmin()]
    slope = min(_SLOPE_SHARE * slope, _STEEPEST)
    hardest = float(np.quantile(trials.difficulties[known], 0.99)) + 1
    return Adaptation(
        float(slope), float(np.median(usual)), float(start), max(float(stop), start + 0.05), hardest, longest
    )


def _first_counted(trials: Trials, k: int) -> np.ndarray:
    return trials.counted & (trials.counted.cumsum(axis=1) <= k)


def _easiest_answer(trials: Trials, k: int) -> np.ndarray:
    """Any k of the rows that are as near as the k-th are a right answer, and a search comes to the earliest."""
    distances = trials.truth.nearest.distances
    kth = np.where(_first_counted(trials, k), distances, -np.inf).max(axis=1, keepdims=True)
    right = trials.counted & (distances <= kth)
    return right & (np.where(right, trials.probes, np.inf).argsort(axis=1, kind="stable").argsort(axis=1) < k)


def _cheapest(trials: Trials, k: int, calibrated: Calibrated, layout: BucketLayout) -> list[Effort]:
    """An effort for each of RECALLS.

    A search finds a neighbour if it probes its bucket and its score is within the margin. So one count over what the
    neighbours need of the two gives the recall of every effort.
    """
    how, truth, counted = calibrated.adaptation, trials.truth, _easiest_answer(trials, k)
    difficulties = np.minimum(trials.difficulties, how.hardest)
    cautions = np.clip((difficulties - how.caution_start) / (how.caution_stop - how.caution_start), 0, 1)
    factors = np.exp(how.slope * (difficulties - how.usual)) * CAUTIOUS_PROBES**cautions * trials.thinness
    by_probe = np.where(trials.probes > trials.first_probes[:, None], (trials.probes - 0.49) / factors[:, None], 0)
    skipped = np.minimum((~trials.counted).sum(axis=1), len(truth.rungs) - k)
    kth = truth.rung_scores[np.arange(len(skipped)), skipped + k - 1].astype(np.float64)
    offset, constant, linear, quadratic = trials.noise.T
    distance = np.maximum(kth + offset, 0)
    noise = (
        np.maximum(np.sqrt(constant + distance * (linear + distance * quadratic)), 1e-30) * CAUTIOUS_MARGIN**cautions
    )
    with np.errstate(invalid="ignore"):
        by_margin = np.nan_to_num((truth.sketch_scores - kth[:, None]) / noise[:, None], nan=np.inf, posinf=np.inf)
    probes = _ladder(by_probe[counted], 0, _PROBE_STEPS)
    margins = _ladder(by_margin[counted], _LEAST_MARGIN, _MARGIN_STEPS)

    usual, most = trials.groups >= 0, layout.most_probes(calibrated.bucket_share)
    visited = np.minimum(np.maximum(probes[:, None] * factors[usual], trials.first_probes[usual]), most).mean(axis=1)
    within = (truth.rung_scores[usual] - kth[usual, None]) / noise[usual, None]
    sizes = np.diff(truth.rungs, append=truth.rungs[-1] + 1) / np.count_nonzero(usual)
    reranked = np.bincount(
        margins.searchsorted(within).ravel(), np.broadcast_to(sizes, within.shape).ravel(), len(margins) + 1
    )
    prices = (visited * layout.probe_cost(calibrated.bucket_share))[:, None] + reranked.cumsum()[
        :-1
    ] * layout.costs.per_reranked

    steps = probes.searchsorted(by_probe), margins.searchsorted(by_margin)
    measured = assured = np.ones(prices.shape)
    is_steady = k >= DIFFICULTY_RANK and layout.partitioner.buckets is not None
    for group in np.unique(trials.groups[counted.any(axis=1)]):
        found, error = _recalls(counted & (trials.groups == group)[:, None], *steps, prices.shape)
        measured = np.minimum(measured, found)
        # Blends need no margin: they are harder than most real queries already.
        errors = 0 if group < 0 else _STANDARD_ERRORS if is_steady else _UNSTEADY_ERRORS
        assured = np.minimum(assured, found - error * errors)
    row = []
    for recall in RECALLS:
        offers = np.where(assured >= recall, prices, np.inf)
        probe, margin = divmod(int(offers.argmin()), len(margins))
        spare = 1.0
        if offers[probe, margin] == np.inf:  # there were too few queries to be sure, or the sketches are of no use
            probe, margin, spare = len(probes) - 1, len(margins) - 1, 2.0
        deepest = (truth.sketch_ranks - skipped[:, None])[counted & (steps[1] <= margin)].max(initial=0)
        effort = Effort(probes[probe], 2 * max(k + 16, int(deepest)), margins[margin], calibrated)
        is_useless = (
            measured[-1, -1] < recall
            or prices[probe, margin] * spare >= layout.costs.exact * layout.partitioner.scan_penalty
        )
        row.append(EXACT if is_useless or not counted.any() else effort if spare == 1 else effort.raised(spare))
    return row


def _ladder(needs: np.ndarray, least: float, steps: int) -> np.ndarray:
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
    cells = np.bincount(probe_steps * (shape[1] + 1) + margin_steps, weights, shape[0] * (shape[1] + 1))
    measured = np.minimum(cells.reshape(shape[0], -1)[:, :-1].cumsum(axis=0).cumsum(axis=1) / queries + 1e-12, 1)
    # A query's neighbours are found or missed together. How much so is read off at one middling effort.
    hits = (probe_steps <= np.quantile(probe_steps, 0.94)) & (margin_steps <= np.quantile(margin_steps, 0.98))
    shares = np.bincount(query_numbers, weights * hits)[np.unique(query_numbers)]
    spread = shares.mean() * (1 - shares.mean())
    correlation = max(shares.var() / spread if spread > 1e-9 else 1.0, weights.mean())
    return measured, np.sqrt(correlation * (measured * (1 - measured) + correlation / queries) / queries)
