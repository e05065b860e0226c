"""The collector of all rows within a radius of each query, in bounded memory however many there are."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx._util.threads import spans
from fastidx.arrays import NO_POSITION, Matches, Nearest, Work
from fastidx.effort import EXACT, Effort
from fastidx.errors import InputError
from fastidx.ivf.candidates import Request
from fastidx.ivf.layout import BucketLayout
from fastidx.search.keys.order import KeyRanges
from fastidx.search.keys.pieces import keyed_matches, keyed_nearest
from fastidx.search.recall.tuner import Recall, tune
from fastidx.search.searcher import Searcher
from fastidx.structures import effort_for
from fastidx.vectors.base import Vectors

SAMPLE_QUERIES = 1024
_FIRST_ROOM, _GROWTH = 32, 8  # matches of a query: most have few, and each further attempt scans again [joins]
_FEWEST_SLOTS, _MOST_SLOTS = 1 << 16, 1 << 20
_SLACKS = (0.1, 0.3, 0.7, 1.5, 4.0)  # the first serves count sketches, and the last a tensor-train map [forms]
_TELLING_QUERIES = 200  # with a match: more judge an effort better, and take longer [joins]
_FEWEST_PROBES, _PROBE_STEP = 4, 1.6  # a finer step would take more trials than it saves [joins]
FIRST_LOOK = 32  # queries, which are enough to refuse a radius that is far too wide


class TooManyPairsError(InputError):
    """The matches would not fit the memory budget."""


def refuse_too_many(estimate: float, most: float, radius: float) -> None:
    if estimate > most:
        raise TooManyPairsError(
            f"radius {radius:g} would return about {estimate:,.0f} pairs, and the memory budget holds {most:,.0f}: "
            "lower the radius, or stream them to a file with out= (--out)"
        )


def at_most(most: float, radius: float, found: Iterator[Matches]) -> Iterator[Matches]:
    """The sample behind an early refusal can miss a dense clump, so the count is watched as it grows too."""
    count = 0
    for matches in found:
        count += len(matches.queries)
        refuse_too_many(count, most, radius)
        yield matches


class WithinRadius(NamedTuple):
    """Collects all rows within the radius, with an effort that is tried out on some of the queries.

    It refuses early if a query would have more than `most_each` on average.
    """

    radius: float
    recall: float
    most_each: float = np.inf

    def collect(
        self, searcher: Searcher, queries: Vectors, allowed: KeyRanges | None = None, own: np.ndarray | None = None
    ) -> Iterator[Matches]:
        """`own` holds the positions of queries that are stored rows, whose matches with themselves prove nothing."""

        def in_view(searcher: Searcher, numbers: np.ndarray | slice) -> Iterator[Matches]:
            asked, positions = queries[numbers], None if own is None else own[numbers]
            part = self._replace(most_each=self.most_each * len(queries) / len(asked))
            return within(searcher, asked, self.radius, part._plan(searcher, asked, positions))

        if allowed is None:
            return in_view(searcher, slice(None))
        return keyed_matches(searcher, queries, allowed, self.radius, in_view)

    def collect_one(self, searcher: Searcher, queries: Vectors, allowed: KeyRanges | None) -> Matches:
        """One match for each query that has any. It is the nearest, unless dozens are too close to tell by sketch."""

        def in_view(searcher: Searcher, asked: Vectors) -> tuple[Nearest, Work]:
            effort, room = self._plan(searcher, asked, None), max(1, min(_FIRST_ROOM, searcher.view.rows))
            parts = (
                _find(searcher, asked[part], self.radius, effort, room)[0]
                for part in spans(len(asked), _most_slots(searcher) // room)
            )
            return Nearest.joined([Nearest(found.distances[:, :1], found.positions[:, :1]) for found in parts]), Work()

        if not searcher.view.rows or not len(queries):
            return Matches.joined([])
        if allowed is None:
            nearest, _ = in_view(searcher, queries)
        else:
            nearest, _ = keyed_nearest(searcher, queries, allowed, 1, in_view, self.radius)
        found = Matches(np.arange(len(queries)), nearest.positions[:, 0], nearest.distances[:, 0])
        return found.pick(found.positions != NO_POSITION)

    def _plan(self, searcher: Searcher, queries: Vectors, own: np.ndarray | None) -> Effort:
        order = np.random.default_rng(0).permutation(len(queries))
        probes = len(queries) > SAMPLE_QUERIES // 2 and may_probe(searcher, self.recall)
        if not searcher.view.rows or (not probes and self.most_each >= searcher.view.rows):
            return EXACT
        for count in (FIRST_LOOK, SAMPLE_QUERIES // 4)[: 1 + probes]:
            sample, positions = queries[order[:count]], None if own is None else own[order[:count]]
            counts = count_within(searcher, sample, self.radius, EXACT, positions)
            refuse_too_many(counts.mean() * len(queries), self.most_each * len(queries), self.radius)
        return self.tuned(searcher, sample, positions, counts) if probes else EXACT

    def tuned(self, searcher: Searcher, sample: Vectors, own: np.ndarray | None, true_counts: np.ndarray) -> Effort:
        """The least effort that serves a sample. No match is false, so counting is enough."""
        layout, radius, telling = BucketLayout.of(searcher.view), self.radius, min(_TELLING_QUERIES, len(sample))
        if np.count_nonzero(true_counts) < telling:
            # Too few matches to judge by. Those of a wider radius are harder to find, so their effort is enough.
            closest = searcher.exact(sample, 2).distances[:, int(own is not None)]
            radius = max(radius, float(np.sort(closest)[telling - 1]))
            true_counts = count_within(searcher, sample, radius, EXACT, own)

        def judge(effort: Effort) -> Recall:
            return Recall.of(count_within(searcher, sample, radius, effort, own), true_counts, 2)

        def steps(effort: Effort, recall: Recall) -> list[Effort]:
            wider = [effort._replace(slack=slack) for slack in _SLACKS if slack > effort.slack][:1]
            more = effort._replace(probes=math.ceil(_PROBE_STEP * effort.probes))
            return wider if layout.visits_all(effort.probes) else [*wider, more]

        first = Effort(_FEWEST_PROBES * layout.model.table_count, _FIRST_ROOM, slack=_SLACKS[0])
        return (tune(first, judge, steps, self.recall)[0] or EXACT) if true_counts.any() else first


def may_probe(searcher: Searcher, recall: float) -> bool:
    return effort_for(searcher.view, 1, recall) != EXACT


def within(searcher: Searcher, queries: Vectors, radius: float, effort: Effort) -> Iterator[Matches]:
    """A query's matches come together, nearest first. One that fills its room is asked again with more."""
    rows, pending, room = searcher.view.rows, np.arange(len(queries)), _FIRST_ROOM
    while rows and len(pending):
        room, crowded = min(room, rows), []
        for batch in spans(len(pending), _most_slots(searcher) // room):
            numbers = pending[batch]
            nearest, full = _find(searcher, queries[numbers], radius, effort, room)
            full &= room < rows
            crowded.append(numbers[full])
            used = (nearest.positions != NO_POSITION) & ~full[:, None]
            yield Matches(numbers[np.nonzero(used)[0]], nearest.positions[used], nearest.distances[used])
        pending, room = np.concatenate(crowded), room * _GROWTH


def _most_slots(searcher: Searcher) -> int:
    """Each thread has a heap for every query, and a match is copied several times on its way out."""
    return max(_FEWEST_SLOTS, min(_MOST_SLOTS, searcher.context.budget // (256 + 64 * searcher.threads)))


def _find(searcher: Searcher, queries: Vectors, radius: float, effort: Effort, room: int) -> tuple[Nearest, np.ndarray]:
    """(the matches, which queries may have more than there was room for)."""
    request = Request(np.arange(len(queries)), effort if effort == EXACT else effort._replace(rerank=room))
    ((nearest, (_, _, measured), _, _),) = searcher.find(queries, room, radius, [request])
    return nearest, (measured >= room) | (nearest.positions[:, -1] != NO_POSITION)


def count_within(
    searcher: Searcher, queries: Vectors, radius: float, effort: Effort, own: np.ndarray | None
) -> np.ndarray:
    """(queries,) the matches of each, less its `own` row."""
    counts = np.zeros(len(queries), np.int64)
    for matches in within(searcher, queries, radius, effort):
        others = matches.queries if own is None else matches.queries[matches.positions != own[matches.queries]]
        counts += np.bincount(others, minlength=len(counts))
    return counts
