"""Helps to choose a radius: what each of a ladder of radii would drop, judged from a sample of the rows."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastidx._util.scrambling import sampled_numbers
from fastidx.arrays import Matches, Nearest
from fastidx.errors import InputError
from fastidx.joins.copies import Copies, without
from fastidx.joins.dedup.examples import Words, described, described_by_position, described_in_index, side_by_side
from fastidx.joins.dedup.finding import among_themselves, near_stored
from fastidx.joins.dedup.job import Job, Settings, are_comparable, comparable_rows
from fastidx.joins.probing import without_own
from fastidx.search.nearest import KNearest
from fastidx.search.options import Radius, SearchOptions
from fastidx.search.queries import allowed_for
from fastidx.search.searcher import Searcher

_SAMPLED, _NEIGHBOURS, _RECALL = 4000, 24, 0.97  # a truer preview, or a quicker one [joins]
_SHARES = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)  # of the rows, that have a neighbour within each radius
_SHINGLE_RADII, _SENSIBLE_FOR_SHINGLES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5), (0.1, 0.3)
_EXAMPLES = 2


class Example(NamedTuple):
    """Two rows that a radius takes for duplicates."""

    distance: float
    rows: tuple[Words, Words]


class Rung(NamedTuple):
    """One radius, and what it would drop."""

    radius: float
    share: float  # of the rows, that would be dropped
    examples: list[Example]  # the furthest pairs that it takes for duplicates


class Preview(NamedTuple):
    """What a ladder of radii would drop."""

    rows: int
    nearest: np.ndarray  # (sampled,) the distance of each row from its nearest
    rungs: list[Rung]
    sensible: tuple[float, float] = -np.inf, np.inf  # the radii that may be suggested

    def lines(self) -> Iterator[str]:
        for radius, share, examples in self.rungs:
            yield f"--radius {radius:g} drops about {share:.1%} of the rows ({float(f'{share * self.rows:.2g}'):,.0f})"
            for distance, rows in examples:
                one, other = side_by_side(*rows)
                yield f"  {distance:<9.3g} {one}"
                yield f"  {'':<9} {other}"
            yield ""

    def suggested(self) -> float:
        """The radius after which the dropped share grows most slowly: copies lie before it, and mere likeness after."""
        low, high = self.sensible
        steps = [(own, after) for own, after in itertools.pairwise(self.rungs) if low <= own.radius <= high]
        steps = [(own, after) for own, after in steps if own.share] or steps
        slopes = [((after.share - own.share) / (after.radius - own.radius), -own.radius) for own, after in steps]
        return -min(slopes)[1] if slopes else self.rungs[0].radius


class _Sample(NamedTuple):
    """Some of the rows, with their nearest. Exact copies are set apart, since they would crowd out all the others."""

    rows: int  # in the source
    compared: float  # how many of those the sample stands for
    numbers: np.ndarray
    nearest: Nearest
    copies: np.ndarray  # (copies, 2): the numbers of a row and of its copy


def preview(source: Any, settings: Settings) -> Preview:
    with contextlib.ExitStack() as stack:
        job, is_alone = Job(stack, source, settings), settings.against is None
        searcher = job.searcher(None)
        if job.has_sets and settings.encoder is not None:
            return _of_shingles(job, searcher)
        rows, compared, numbers, nearest, copies = (_among_themselves if is_alone else _among_indexed)(job, searcher)
        closest, copy_distance = nearest.distances.min(axis=1, initial=np.inf), searcher.view.metric.copy_distance
        if not np.isfinite(closest).any() and not len(copies):
            raise InputError(
                f"no row of {job.rows.vectors.name} has another to be compared with, so none would be dropped"
            )
        closest, pairs = np.where(np.abs(closest) <= copy_distance, 0, closest), np.c_[numbers, nearest.positions[:, 0]]
        if is_alone:
            pairs.sort(axis=1)  # two rows are often each other's nearest
        closest = np.append(closest, np.zeros(len(copies[:_EXAMPLES])))
        pairs = np.vstack([pairs, copies[:_EXAMPLES]])
        order = closest.argsort(kind="stable")[: np.isfinite(closest).sum()]
        radii = _ladder(closest[order])
        shown = [
            _last_distinct(own, pairs) for own in np.split(order, closest[order].searchsorted(radii, "right"))[:-1]
        ]
        own, others = pairs[np.concatenate(shown)].T
        if is_alone:
            own_words = other_words = described_by_position(job.rows, searcher, np.concatenate([own, others]))
        else:
            own_words = described(job.rows, own)
            describe = functools.partial(described_by_position, job.indexed) if job.indexed else described_in_index
            other_words = describe(searcher, others)
    rungs = []
    for radius, places in zip(radii.tolist(), shown, strict=True):
        within = np.count_nonzero(nearest.distances <= max(radius, copy_distance), axis=1)
        # Of a row and its d duplicates, one is kept.
        dropped = np.sum(within / (within + 1) if is_alone else within > 0) * compared / max(1, len(numbers))
        words = [(own_words[one], other_words[other]) for one, other in pairs[places].tolist()]
        examples = list(map(Example, closest[places].tolist(), words))
        rungs.append(Rung(radius, float(dropped + len(copies)) / rows, examples))
    return Preview(rows, closest[order[order < len(numbers)]], rungs)


def _of_shingles(job: Job, searcher: Searcher) -> Preview:
    """A radius means the same in any corpus, and its join is quick. So each is simply tried, on all the rows."""
    own = searcher if job.settings.against is None else job.own_searcher(None)
    found = []
    for asked in (Radius(radius, _RECALL) for radius in _SHINGLE_RADII):
        if own is searcher:
            drops = among_themselves(job, own, asked)
            found.append(Matches(drops.rows, drops.kept.to_numpy(), drops.distances))
        else:
            found.append(near_stored(job, own, searcher, job.keys, asked))
    shown = [pairs.pick(pairs.distances.argsort(kind="stable")[-_EXAMPLES:]) for pairs in found]
    shown = [pairs.pick(pairs.distances > low) for pairs, low in zip(shown, (-1, *_SHINGLE_RADII), strict=False)]
    dropped, kept, _ = Matches.joined(shown)
    if own is searcher:
        own_words = other_words = described(job.rows, np.append(dropped, kept))
    else:
        describe = functools.partial(described_by_position, job.indexed) if job.indexed else described_in_index
        own_words, other_words = described(job.rows, dropped), describe(searcher, kept)
    rows, rungs = own.view.snapshot.manifest.next_row, []
    for radius, pairs, examples in zip(_SHINGLE_RADII, found, shown, strict=True):
        listed = zip(*(field.tolist() for field in examples), strict=True)
        words = [Example(distance, (other_words[other], own_words[one])) for one, other, distance in listed]
        rungs.append(Rung(radius, len(pairs.queries) / max(1, rows), words))
    return Preview(
        rows,
        np.pad(found[-1].distances, (0, rows - len(found[-1].distances)), constant_values=1),
        rungs,
        _SENSIBLE_FOR_SHINGLES,
    )


def _ladder(distances: np.ndarray) -> np.ndarray:
    """For ascending distances. All those of 0 take one rung."""
    others = distances[distances != 0]
    radii = [_rounded_up(others[int(share * len(others))]) for share in _SHARES] if len(others) else []
    return np.unique(radii + [0.0] * (len(others) < len(distances)))


def _last_distinct(places: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    firsts = np.unique(pairs[places], axis=0, return_index=True)[1]
    return places[np.sort(firsts)[-_EXAMPLES:]]


def _among_themselves(job: Job, searcher: Searcher) -> _Sample:
    copies = Copies.of(comparable := comparable_rows(searcher), job.keys)
    pairs = np.column_stack(copies[:2])[np.abs(copies.distances) <= searcher.view.metric.copy_distance]
    distinct = without(comparable, pairs[:, 1])
    numbers = distinct.view.spread(_SAMPLED, np.random.default_rng(0))
    nearest = Nearest.empty(len(numbers), 1)
    if len(numbers) > 1:
        collector, allowed = (
            KNearest(SearchOptions(_NEIGHBOURS + 1, _RECALL)),
            allowed_for(distinct.view, job.keys, numbers),
        )
        nearest = without_own(collector.collect(distinct, distinct.stored(numbers), allowed).nearest, numbers)
    return _Sample(searcher.view.rows, distinct.view.rows, numbers, nearest, pairs[pairs[:, 1].argsort()])


def _among_indexed(job: Job, searcher: Searcher) -> _Sample:
    source = job.rows.vectors
    rows = source.rows if source.rows is not None else sum(map(len, source.chunks(job.rows.chunk_bytes)))
    numbers, parts, sampled = sampled_numbers(rows, _SAMPLED), [Nearest.empty(0, 1)], [np.empty(0, np.int64)]
    for usable, vectors, columns in job.batches(searcher) if searcher.view.rows else ():
        if len(own := np.flatnonzero(np.isin(usable, numbers))):
            sampled.append(usable[own])
            allowed = job.allowed(searcher, columns and columns.take(own))
            parts.append(KNearest(SearchOptions(1, _RECALL)).collect(searcher, vectors[own], allowed).nearest)
            parts[-1].distances[~are_comparable(searcher, vectors[own])] = np.inf
    return _Sample(rows, rows - job.skipped, np.concatenate(sampled), Nearest.joined(parts), np.empty((0, 2), np.int64))


def _rounded_up(distance: float) -> float:
    """To two digits."""
    step = 10 ** (np.floor(np.log10(abs(distance))) - 1)
    return float(f"{(np.floor(distance / step) + 1) * step:.2g}")
