"""Works out the cheapest effort that delivers each recall, from one survey and without trial searches."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastidx.arrays import NO_POSITION
from fastidx.kernels.cpu.search.ranks import ABSENT
from fastidx.query.parameters import (
    ALL_BUCKETS,
    ALWAYS_EXACT_ROWS,
    EXACT,
    KS,
    RECALLS,
    Costs,
    SearchParameters,
    as_calibration,
)
from fastidx.query.searcher import Searcher
from fastidx.query.tuning.ground_truth import GroundTruth, find_ground_truth, probe_ranks, rows_scanned
from fastidx.vectors.base import Vectors

# (the values of k, queries). A query says more for a large k, and costs more.
_TRIALS = ((KS[:3], 704), (KS[3:], 96))
_WIDE_ROW_BYTES = 8192  # re-ranking such rows would be most of the build, so half as many queries are used
_QUERY_BYTES, _FEWEST_QUERIES = 1 << 25, 32  # fixed, so that the result does not depend on the memory budget
_STANDARD_ERRORS = 1.5  # of margin between a recall as measured and as promised
_PROBE_GROWTH = 0.4  # on real data, probes grow with about k ** 0.25


def calibrate(searcher: Searcher) -> dict[str, Any]:
    """Calibrate on stored rows, each left out of its own answer. The effort covers every cohort of rows."""
    view = searcher.view
    if view.rows <= ALWAYS_EXACT_ROWS:
        return {}
    random = np.random.default_rng([view.snapshot.manifest.seed, 2])
    row_bytes = view.snapshot.vectors.row_bytes
    thinning, most = 1 + (row_bytes > _WIDE_ROW_BYTES), max(_FEWEST_QUERIES, _QUERY_BYTES // row_bytes)
    parameters_table = []
    for ks, count in _TRIALS:
        tables = []
        for cohort in view.cohorts():
            positions = view.spread(min(count // thinning, most), random, cohort)
            order = random.permutation(len(positions))  # so that the first few are a fair sample too
            queries = view.snapshot.vectors.take(positions, searcher.window)[order]
            found = find_ground_truth(searcher, queries, ks[-1] + 1, for_calibration=True)
            twins = int(np.quantile(_twins(searcher, found).sum(axis=1), 0.75))
            if twins > 1 + ks[-1] // 10:  # they have taken the places of neighbours
                found = find_ground_truth(
                    searcher, queries, ks[-1] + (twins if twins <= ks[-1] else KS[-1]), for_calibration=True
                )
            tables.append(cheapest_parameters(searcher, queries, found, ks, RECALLS, positions[order]))
        for rows in zip(*tables, strict=True):
            parameters_table.append(
                [functools.reduce(SearchParameters.covering, same) for same in zip(*rows, strict=True)]
            )
    return as_calibration(_floored(parameters_table, view.encoder.partitioner.buckets), "stored rows")


def _floored(parameters_table: list[list[SearchParameters]], centroids: int | None) -> list[list[SearchParameters]]:
    """Where rows come in clumps of near-copies, a stored row's few nearest are far easier to find than a new query's.

    Its hundred nearest are not, so no k gets much less than its usual share of the effort for those.
    """
    floored = [list(row) for row in parameters_table]
    greatest = SearchParameters(1, 1)
    for column, parameters in enumerate(parameters_table[-1]):
        greatest = greatest if parameters == EXACT else parameters
        for k, row in zip(KS[:-1], floored, strict=False):
            probes, share = greatest.probes or centroids or 1, k / KS[-1]  # a hash table has no count of all buckets
            row[column] = row[column].covering(
                SearchParameters(int(probes * share**_PROBE_GROWTH) or 1, int(greatest.rerank * share) or 1)
            )
    return floored


def calibrate_on(searcher: Searcher, queries: Vectors) -> dict[str, Any]:
    if searcher.view.rows <= ALWAYS_EXACT_ROWS:
        return {}
    found = find_ground_truth(searcher, queries, KS[-1], for_calibration=True)
    return as_calibration(cheapest_parameters(searcher, queries, found, KS, RECALLS), "queries")


def _twins(searcher: Searcher, found: GroundTruth) -> np.ndarray:
    """Copies of a stored row, itself included. Counting them would make it look easier than a new query is."""
    return found.nearest.distances <= searcher.view.metric.copy_distance


def cheapest_parameters(
    searcher: Searcher,
    queries: Vectors,
    found: GroundTruth,
    ks: Sequence[int],
    recalls: Sequence[float],
    own_positions: np.ndarray | None = None,
) -> list[list[SearchParameters]]:
    """An effort for each k and recall. `own_positions` says which stored rows the queries are.

    A search finds a neighbour if it probes its bucket and re-ranks down to its sketch, so one count over the two
    ranks gives the recall of every effort.
    """
    positions = found.nearest.positions
    queries = queries[: len(positions)]
    counted = positions != NO_POSITION
    if own_positions is not None:
        counted &= (positions != own_positions[: len(positions), None]) & ~_twins(searcher, found)
    by_sketch = np.maximum(found.sketch_ranks - (~counted).cumsum(axis=1), 0)
    by_probe = probe_ranks(searcher, queries, np.where(counted, positions, NO_POSITION))
    costs = Costs(searcher.view)
    scanned = rows_scanned(searcher, queries, int(by_probe[by_probe < ABSENT].max(initial=0)) + 1)
    probes = _ladder(1, len(scanned))
    scan_penalty = searcher.view.encoder.partitioner.scan_penalty
    probe_costs = np.append(costs.of_probes(probes, scanned[probes - 1]), scan_penalty * costs.full_scan)
    deepest = int(by_sketch[by_sketch < ABSENT // 2].max(initial=0)) + 1
    table = []
    for k in ks:
        reranks = _ladder(k, max(k, deepest))
        steps = probes.searchsorted(by_probe, "right"), reranks.searchsorted(by_sketch, "right")
        measured, assured = _recalls(counted & (counted.cumsum(axis=1) <= k), *steps, (len(probe_costs), len(reranks)))
        prices = probe_costs[:, None] + reranks * costs.per_reranked
        row = []
        for recall in recalls:
            offers = np.where(assured >= recall, prices, np.inf)
            probe, rerank = np.unravel_index(offers.argmin(), offers.shape)
            parameters = SearchParameters(
                int(probes[probe]) if probe < len(probes) else ALL_BUCKETS, int(reranks[rerank])
            )
            if offers[probe, rerank] == np.inf and measured[-1, -1] >= recall:
                parameters = SearchParameters(ALL_BUCKETS, 2 * int(reranks[-1]))  # too few queries to be sure
            elif offers[probe, rerank] >= costs.exact:
                parameters = EXACT
            row.append(parameters)
        table.append(row)
    return table


def _ladder(least: int, most: int) -> np.ndarray:
    """Whole numbers from least to most, about 7% apart."""
    return np.unique(np.geomspace(least, most, 2 + int(14 * np.log(most / least))).round().astype(np.int64))


def _recalls(
    counted: np.ndarray, probe_steps: np.ndarray, rerank_steps: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The recall measured at each (probe step, rerank step), and that less its margin of error."""
    queries = int(counted.any(axis=1).sum())
    if not queries:
        return np.zeros(shape), np.zeros(shape)
    query_numbers = np.nonzero(counted)[0]
    weights = 1 / counted.sum(axis=1)[query_numbers]
    probe_steps, rerank_steps = probe_steps[counted], rerank_steps[counted]
    cells = np.bincount(probe_steps * (shape[1] + 1) + rerank_steps, weights, shape[0] * (shape[1] + 1))
    measured = np.minimum(cells.reshape(shape[0], -1)[:, :-1].cumsum(axis=0).cumsum(axis=1) / queries, 1)
    # A query's neighbours are found or missed together. How much so is read off at one middling effort.
    hits = (probe_steps <= np.quantile(probe_steps, 0.9)) & (rerank_steps <= np.quantile(rerank_steps, 0.97))
    shares = np.bincount(query_numbers, weights * hits)[np.unique(query_numbers)]
    spread = shares.mean() * (1 - shares.mean())
    correlation = shares.var() / spread if spread > 1e-9 else 1.0
    variance = correlation * (measured * (1 - measured) + 1 / queries) / queries
    return measured, measured - _STANDARD_ERRORS * np.sqrt(variance)
