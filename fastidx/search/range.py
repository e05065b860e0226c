"""All rows within a radius of each query, in bounded memory however many there are."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx._util.threads import spans
from fastidx.arrays import NO_POSITION, Matches, Nearest, Sketches, Work
from fastidx.errors import InputError
from fastidx.ivf.effort import ALL_BUCKETS, SearchParameters, calibrated_parameters
from fastidx.search.keys.order import KeyRanges
from fastidx.search.keys.pieces import keyed_matches, keyed_nearest
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

SAMPLE_QUERIES = 1024
_FIRST_ROOM, _GROWTH = 32, 8
_MOST_SLOTS = 1 << 20
_MARGINS: tuple[float, ...] = (0.1, 0.3, 0.7, 1.5, 4.0)
_TELLING_QUERIES = 200  # that have a match
_FEWEST_PROBES = 4
_FIRST_LOOK = 32  # queries


class RangeParameters(NamedTuple):
    """The effort of a radius search; None stands for an exact one."""

    probes: int
    margin: float  # by what share a sketch's squared distance may exceed the radius


class TooManyPairsError(InputError):
    pass


def refuse_too_many(estimate: float, most: float, radius: float) -> None:
    if estimate > most:
        raise TooManyPairsError(
            f"radius {radius:g} would return about {estimate:,.0f} pairs, and the memory budget holds {most:,.0f}: "
            "lower the radius, or stream them to a file with out= (--out)"
        )


def range_matches(
    searcher: Searcher,
    queries: Vectors,
    allowed: KeyRanges | None,
    radius: float,
    recall: float,
    own: np.ndarray | None = None,
    most_each: float = np.inf,
) -> Iterator[Matches]:
    """With an effort that is tried out on some of the queries. `own` is as in `count_within`."""

    def in_view(searcher: Searcher, numbers: np.ndarray | slice) -> Iterator[Matches]:
        asked, positions = queries[numbers], None if own is None else own[numbers]
        most = most_each * len(queries) / len(asked)
        return within(searcher, asked, radius, _plan(searcher, asked, positions, radius, recall, most))

    return (
        in_view(searcher, slice(None))
        if allowed is None
        else keyed_matches(searcher, queries, allowed, radius, in_view)
    )


def nearest_within(
    searcher: Searcher, queries: Vectors, allowed: KeyRanges | None, radius: float, recall: float
) -> Matches:
    """One match for each query that has any. It is the nearest, unless dozens are too close to tell by sketch."""

    def in_view(searcher: Searcher, numbers: np.ndarray | slice) -> tuple[Nearest, Work]:
        asked, room = queries[numbers], max(1, min(_FIRST_ROOM, searcher.view.rows))
        parameters = _plan(searcher, asked, None, radius, recall, np.inf)
        parts = [
            _search(searcher, asked[part], radius, parameters, room)[0]
            for part in spans(len(asked), _MOST_SLOTS // room)
        ]
        return Nearest.joined([Nearest(found.distances[:, :1], found.positions[:, :1]) for found in parts]), Work()

    if not searcher.view.rows or not len(queries):
        return Matches.joined([])
    nearest, _ = (
        in_view(searcher, slice(None))
        if allowed is None
        else keyed_nearest(searcher, queries, allowed, 1, in_view, radius)
    )
    found = Matches(np.arange(len(queries)), nearest.positions[:, 0], nearest.distances[:, 0])
    return found.pick(found.positions != NO_POSITION)


def may_probe(searcher: Searcher, recall: float) -> bool:
    return calibrated_parameters(searcher.view.snapshot.manifest.calibration, 1, recall).rerank > 0


def _plan(
    searcher: Searcher, queries: Vectors, own: np.ndarray | None, radius: float, recall: float, most_each: float
) -> RangeParameters | None:
    """A sample is answered exactly, and tells the effort for all. It also refuses too many matches early."""
    order = np.random.default_rng(0).permutation(len(queries))
    approximate = len(queries) > SAMPLE_QUERIES // 2 and may_probe(searcher, recall)
    if not searcher.view.rows or (not approximate and most_each >= searcher.view.rows):
        return None
    for count in (_FIRST_LOOK, SAMPLE_QUERIES // 4)[: 1 + approximate]:
        sample, positions = queries[order[:count]], None if own is None else own[order[:count]]
        counts = count_within(searcher, sample, radius, None, positions)
        refuse_too_many(counts.mean() * len(queries), most_each * len(queries), radius)
    return find_range_parameters(searcher, sample, positions, counts, radius, recall) if approximate else None


def within(
    searcher: Searcher, queries: Vectors, radius: float, parameters: RangeParameters | None
) -> Iterator[Matches]:
    """A query's matches come together, nearest first. One that fills its room is asked again with more."""
    rows, pending, room = searcher.view.rows, np.arange(len(queries)), _FIRST_ROOM
    while rows and len(pending):
        room, crowded = min(room, rows), []
        for batch in spans(len(pending), _MOST_SLOTS // room):
            numbers = pending[batch]
            nearest, full = _search(searcher, queries[numbers], radius, parameters, room)
            full &= room < rows
            crowded.append(numbers[full])
            used = (nearest.positions != NO_POSITION) & ~full[:, None]
            yield Matches(numbers[np.nonzero(used)[0]], nearest.positions[used], nearest.distances[used])
        pending, room = np.concatenate(crowded), room * _GROWTH


def _search(
    searcher: Searcher, queries: Vectors, radius: float, parameters: RangeParameters | None, room: int
) -> tuple[Nearest, np.ndarray]:
    if parameters is None:
        nearest = searcher.exact(queries, room, radius)
        return nearest, nearest.positions[:, -1] != NO_POSITION
    preprocessor = searcher.view.encoder.preprocessor
    squared = float(preprocessor.prepared_distances(np.array(radius)))
    nearest, full = Nearest.empty(len(queries), room, radius), np.empty(len(queries), np.bool_)

    def limits(sketches: Sketches) -> np.ndarray:
        rounding = searcher.view.encoder.half_steps * sketches.scales.astype(np.float64)
        allowed = squared + parameters.margin * abs(squared) + rounding * (rounding + math.sqrt(abs(squared)))
        return np.clip(allowed if not preprocessor.metric.euclidean else allowed - sketches.norms, -3e38, 3e38)

    def answer(batch: slice) -> None:
        candidates = searcher.candidates(queries[batch], parameters.probes, room, limits)
        searcher.refine(queries[batch], candidates, nearest.pick(batch))
        full[batch] = candidates.counts >= room

    searcher.in_batches(answer, len(queries), SearchParameters(parameters.probes, room))
    return nearest, full


def count_within(
    searcher: Searcher, queries: Vectors, radius: float, parameters: RangeParameters | None, own: np.ndarray | None
) -> np.ndarray:
    """(queries,) matches of each. `own` holds the positions of queries that are stored rows, which do not count."""
    counts = np.zeros(len(queries), np.int64)
    for matches in within(searcher, queries, radius, parameters):
        others = matches.queries if own is None else matches.queries[matches.positions != own[matches.queries]]
        counts += np.bincount(others, minlength=len(counts))
    return counts


def find_range_parameters(
    searcher: Searcher, sample: Vectors, own: np.ndarray | None, true_counts: np.ndarray, radius: float, recall: float
) -> RangeParameters | None:
    """The least effort that finds `recall` of a sample's true matches. None is false, so counting is enough."""
    telling = min(_TELLING_QUERIES, len(sample))
    if np.count_nonzero(true_counts) < telling:
        # Too few matches to judge by. Those of a wider radius are harder to find, so their effort is enough.
        closest = searcher.exact(sample, 2).distances[:, int(own is not None)]
        radius = max(radius, float(np.sort(closest)[telling - 1]))
        true_counts = count_within(searcher, sample, radius, None, own)
    total = int(true_counts.sum())
    parameters, margins = RangeParameters(_FEWEST_PROBES * searcher.view.encoder.table_count, _MARGINS[0]), _MARGINS
    counts = count_within(searcher, sample, radius, parameters, own)
    while total:
        share = counts.sum() / total
        if share - 2 * np.linalg.norm(counts - share * true_counts) / total >= recall:
            break
        margins = tuple(margin for margin in margins if margin > parameters.margin)
        if margins:
            wider = parameters._replace(margin=margins[0])
            more = count_within(searcher, sample, radius, wider, own)
            if more.sum() > counts.sum() + 0.2 * (total - counts.sum()) or searcher.visits_all(parameters.probes):
                parameters, counts = wider, more
                continue
        if searcher.visits_all(parameters.probes):
            return None
        probes = math.ceil(1.6 * parameters.probes)
        parameters = parameters._replace(probes=ALL_BUCKETS if searcher.visits_all(probes) else probes)
        counts = count_within(searcher, sample, radius, parameters, own)
    return parameters
