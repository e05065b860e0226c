"""Works out the cheapest effort that delivers each recall, from one run of trials and without trial searches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastidx.effort import (
    ALWAYS_EXACT_ROWS,
    EXACT,
    KS,
    Calibrated,
    Effort,
    as_calibration,
    calibrated_effort,
)
from fastidx.ivf.layout import BucketLayout
from fastidx.kernels.cpu.search.adapting import CAUTIOUS_PROBES, DIFFICULTY_RANK, Adaptation
from fastidx.search.options import DEFAULT_RECALL
from fastidx.search.recall.floors import fit_swings, fit_tied, without_blurred
from fastidx.search.recall.table import Offer, RecallTable, easiest_answer, ladder
from fastidx.search.recall.trials import Trials, blends, run_trials, size_up
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors, joined
from fastidx.views.view import IndexView

# (the values of k, stored rows, blends). A query says more for a large k, and costs more. [recall]
_TRIALS = ((KS[:3], 512, 96), (KS[3:], 64, 16))
_WIDE_ROW_BYTES = 8192  # re-ranking such rows would be most of the build, so half as many serve [peers]
_QUERY_BYTES, _FEWEST_QUERIES = 1 << 25, 32  # fixed, so that the result does not depend on the memory budget
_SLOPES = np.linspace(0.5, 2.5, 9)
# The full slope would give hard queries the recall of easy ones, at up to twice the cost for the same mean recall.
_SLOPE_SHARE, _STEEPEST = 0.9, 1.6  # [recall]
_CAUTIOUS_QUANTILES = 0.8, 0.98  # lower ones serve unlike queries, and slow usual ones [recall]
_PROBE_STEPS = 96  # finer steps save effort, and lengthen the build [peers]


def calibrate(searcher: Searcher) -> dict[str, Any]:
    """Calibrate on stored rows, each left out of its own answer, and on blends of them. It covers every cohort."""
    view = searcher.view
    if view.rows <= ALWAYS_EXACT_ROWS or not view.snapshot.manifest.is_sketched:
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
    if searcher.view.rows <= ALWAYS_EXACT_ROWS or not searcher.view.snapshot.manifest.is_sketched:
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
    layout, adaptation = BucketLayout.of(searcher.view), _fit_adaptation(runs[0][1], calibrated.adaptation)
    floors = {"tied": fit_tied(runs[0][1]), **fit_swings(runs[0][1], layout.noise(adaptation))}
    calibrated = calibrated._replace(adaptation=adaptation._replace(**floors))
    runs = [(ks, without_blurred(trials, layout.noise(calibrated.adaptation))) for ks, trials in runs]
    offers = [_offers(trials, k, calibrated, layout) for ks, trials in runs for k in ks]
    record = as_calibration([[_effort(own, calibrated, layout) for own in row] for row in offers], calibrated, source)
    manifest = searcher.view.snapshot.manifest
    if "graph" not in manifest.files:
        return record
    if (file := searcher.view.snapshot.files[manifest.files["graph"].name]).is_remote:
        if "graph" in manifest.calibration:  # walks would fetch most of it, for the sake of a local copy
            return record | {"graph": manifest.calibration["graph"]}
        file.load_all()
    from fastidx.search.recall.walks import calibrate_walks

    return record | {"graph": calibrate_walks(searcher, runs, offers, layout.noise(calibrated.adaptation))}


def _fit_adaptation(trials: Trials, sized: Adaptation) -> Adaptation:
    """The slope comes from the line under which 95% of the neighbours lie, in the logarithm of their probes."""
    known = np.isfinite(trials.difficulties) & trials.counted.any(axis=1)
    usual = trials.difficulties[known & (trials.groups >= 0)]
    if not len(usual):
        return sized._replace(caution_start=1.0, caution_stop=2.0)
    start, stop = np.quantile(usual, _CAUTIOUS_QUANTILES)
    queries, places = np.nonzero(trials.first_counted(DIFFICULTY_RANK) & known[:, None])
    residuals = np.log(trials.probes[queries, places]) - _SLOPES[:, None] * trials.difficulties[queries]
    residuals -= np.quantile(residuals, 0.95, axis=1, keepdims=True) if len(queries) else 0
    slope = _SLOPES[np.maximum(0.95 * residuals, -0.05 * residuals).sum(axis=1).argmin()]
    slope = min(_SLOPE_SHARE * slope, _STEEPEST)
    hardest = float(np.quantile(trials.difficulties[known], 0.99)) + 1
    cautious = {"caution_start": float(start), "caution_stop": max(float(stop), start + 0.05)}
    return sized._replace(slope=float(slope), usual=float(np.median(usual)), hardest=hardest, **cautious)


def _offers(trials: Trials, k: int, calibrated: Calibrated, layout: BucketLayout) -> list[Offer | None]:
    """For each of RECALLS."""
    how, counted = calibrated.adaptation, easiest_answer(trials, k, trials.probes)
    difficulties = np.minimum(trials.difficulties, how.hardest)
    cautions = np.clip((difficulties - how.caution_start) / (how.caution_stop - how.caution_start), 0, 1)
    factors = np.exp(how.slope * (difficulties - how.usual)) * CAUTIOUS_PROBES**cautions * trials.thinness
    # The tied buckets are not counted on: with fewer probes than these, unlike queries would fall short.
    needs = np.where(trials.probes > trials.first_probes[:, None], (trials.probes - 0.49) / factors[:, None], 0)
    probes, share = ladder(needs[counted], 0, _PROBE_STEPS), calibrated.bucket_share
    visited = np.minimum(np.maximum(probes[:, None] * factors, trials.first_probes), layout.most_probes(share))
    costs, is_steady = (layout.probe_cost(share), layout.costs.per_reranked), layout.partitioner.buckets is not None
    table = RecallTable(trials, k, layout.noise(how), counted, cautions)
    return table.offers(needs, probes, visited, costs, is_steady=is_steady)


def _effort(offer: Offer | None, calibrated: Calibrated, layout: BucketLayout) -> Effort:
    spare = 1 if offer is None or offer.is_sure else 2  # there were too few queries to be sure
    if offer is None or offer.price * spare >= layout.costs.exact * layout.partitioner.scan_penalty:
        return EXACT
    effort = Effort(offer.setting, offer.depth, offer.margin, calibrated)
    return effort if offer.is_sure else effort.raised(spare)
