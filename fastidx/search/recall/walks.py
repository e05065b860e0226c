"""Calibrates the graph: one long walk for each trial shows what every shorter one would have found."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastidx._util.threads import map_spans
from fastidx.arrays import NO_POSITION, Stop
from fastidx.costs import Costs
from fastidx.effort import RECALLS, Usual, Walk, as_walk_calibration, care_for, most_hops
from fastidx.graph.choice import fits_budget
from fastidx.graph.walks import Graph
from fastidx.kernels.cpu.graph.tracing import Traces, find_reaches, trace
from fastidx.kernels.cpu.graph.walk import Path
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK
from fastidx.kernels.cpu.search.margins import Noise
from fastidx.kernels.cpu.search.ranks import places_in
from fastidx.search.recall.table import Offer, RecallTable, easiest_answer, ladder
from fastidx.search.recall.trials import Trials
from fastidx.search.searcher import Searcher

_TRACED_REACH = 1.7  # longer traces serve higher recalls, and slow a build
_CAUTIOUS_QUANTILES = 0.7, 0.98  # lower ones serve unlike queries, and slow usual ones [recall]
# What a walk finds for blends, and what it then finds for real queries that are unlike the rows. [recall]
_BLEND_RECALLS, _UNLIKE_RECALLS = (0.0, 0.8, 0.87, 0.97), (0.4, 0.9, 0.95, 1.0)
_CHEAP_HOPS = 24  # more serve more small topics, and slow easy walks [recall]
_NO_CAUTION = 1e6
_REACH_STEPS, _LEAST_REACH = 160, 0.6


def calibrate_walks(
    searcher: Searcher, runs: list[tuple[Sequence[int], Trials]], buckets: list[list[Offer | None]], noise: Noise
) -> dict[str, Any]:
    """`buckets` has what those need for each k and recall, to compare with."""
    graph, table, stop = Graph.of(searcher.view), [], None
    for ks, trials in runs:
        norms, traces = _traced(searcher, graph, trials, ks[-1])
        stop = stop or _cautious_stop(norms[trials.usual], traces.distances[trials.usual])
        hops = places_in(traces.positions, trials.truth.nearest.positions)
        table += [_offers(searcher, graph, trials, (norms, traces, hops), k, stop, noise) for k in ks]
    assert stop is not None

    def entry(walk: Offer | None, probed: Offer | None) -> tuple[Walk, Usual] | None:
        if walk is None or probed is None or not walk.is_sure:
            return None
        usual = Usual(walk.visited, walk.reranked, probed.visited, probed.reranked)
        return Walk(stop._replace(reach=walk.setting), walk.depth, walk.margin), usual

    return as_walk_calibration([list(map(entry, *rows)) for rows in zip(table, buckets, strict=True)], stop)


def _traced(searcher: Searcher, graph: Graph, trials: Trials, k: int) -> tuple[np.ndarray, Traces]:
    """(the squared length of each query, its walk). A stored row's own node would lead straight to its neighbours."""
    sketches, positions = searcher.view.quantizer.sketch(trials.queries), trials.truth.nearest.positions
    releases = not fits_budget(searcher)
    skipped = graph.file.numbers_of(np.where(trials.counted, NO_POSITION, positions), releases)
    stop = Stop(_TRACED_REACH, _NO_CAUTION, 2 * _NO_CAUTION, most_hops(k))
    shape = len(skipped), stop.most_hops
    estimates, distances = np.full((2, *shape), np.inf, np.float32)
    traces = Traces(np.zeros(shape, np.int64), estimates, distances, np.full(shape, -1))

    def walk(part: slice) -> None:
        trace(graph.walking(k, stop), sketches.pick(part), k, skipped[part], Traces(*(own[part] for own in traces)))
        if not graph.file.file.is_ready:
            graph.file.check(traces.nodes[part].reshape(-1))
        if releases:
            graph.file.file.release()

    map_spans(walk, len(skipped), 1 if releases else 32, searcher.threads)
    return sketches.norms, traces


def _cautious_stop(norms: np.ndarray, distances: np.ndarray) -> Stop:
    ratios = np.partition(distances, DIFFICULTY_RANK - 1)[:, DIFFICULTY_RANK - 1] / np.maximum(norms, 1e-30)
    start, stop = np.quantile(np.minimum(ratios, _NO_CAUTION), _CAUTIOUS_QUANTILES).tolist()
    return Stop(1.0, start, max(stop, 1.05 * start), 0)


def _offers(
    searcher: Searcher, graph: Graph, trials: Trials, walked: tuple, k: int, stop: Stop, noise: Noise
) -> list[Offer | None]:
    norms, traces, hops = walked
    reaches, cautions = np.empty_like(traces.estimates), np.empty(len(norms))
    find_reaches(traces, norms, k, stop, Path.empty(graph.file.nodes, k, 0), reaches, cautions)
    needs = np.where(
        hops < reaches.shape[1], np.take_along_axis(reaches, hops.clip(max=reaches.shape[1] - 1), 1), np.inf
    )
    needs[trials.truth.nearest.positions >= graph.first_added] = 0  # a scan finds those
    counted = easiest_answer(trials, k, needs)
    settings = ladder(
        np.append(np.minimum(needs[counted], 2 * _TRACED_REACH), _TRACED_REACH), _LEAST_REACH, _REACH_STEPS
    )
    visited = np.array([own.searchsorted(settings.astype(np.float32), "right") for own in np.sort(reaches)]).T
    costs = Costs.of(searcher.view)
    offers = RecallTable(trials, k, noise, counted, cautions).offers(
        needs,
        settings,
        visited,
        (costs.per_hop, costs.per_reranked),
        lambda found: np.interp(found, _BLEND_RECALLS, _UNLIKE_RECALLS),
    )
    # The reach has a floor too, which is as wide as is cheap. It serves small topics that span more directions.
    usual = np.median(visited[:, trials.usual], axis=1)
    floors = (settings[: usual.searchsorted(k + _CHEAP_HOPS * care_for(own) ** 1.5)].max(initial=0) for own in RECALLS)
    return [own and own._replace(setting=max(own.setting, floor)) for own, floor in zip(offers, floors, strict=True)]
