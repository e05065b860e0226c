"""Helps to choose a radius: what each of a ladder of radii would drop, judged from a sample of the rows."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx._util.progress import printable
from fastidx._util.scrambling import sampled_numbers
from fastidx.arrays import Nearest
from fastidx.errors import InputError
from fastidx.joins.copies import Copies, without
from fastidx.joins.dedup.job import Job, Settings, are_comparable, comparable_rows
from fastidx.joins.dedup.rows import Rows
from fastidx.joins.probing import without_own
from fastidx.search.nearest import KNearest
from fastidx.search.options import SearchOptions
from fastidx.search.queries import allowed_for
from fastidx.search.searcher import Searcher
from fastidx.values.types import is_text, plain_type

_SAMPLED, _NEIGHBOURS, _RECALL = 4000, 24, 0.97  # a truer preview, or a quicker one [joins]
_SHARES = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5)  # of the rows, that have a neighbour within each radius
_EXAMPLES, _TEXT_COLUMNS, _TEXT_WIDTH = 2, 3, 100


class Example(NamedTuple):
    """Two rows that a radius takes for duplicates."""

    distance: float
    rows: tuple[str, str]  # in words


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

    def lines(self) -> Iterator[str]:
        for radius, share, examples in self.rungs:
            yield f"--radius {radius:g} drops about {share:.1%} of the rows ({float(f'{share * self.rows:.2g}'):,.0f})"
            for distance, (one, other) in examples:
                yield f"  {distance:<9.3g} {one}"
                yield f"  {'':<9} {other}"
            yield ""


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
            own_words = other_words = _described_by_position(job.rows, searcher, np.concatenate([own, others]))
        else:
            own_words = _described(job.rows, own)
            describe = functools.partial(_described_by_position, job.indexed) if job.indexed else _described_in_index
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


def _described(rows: Rows, numbers: np.ndarray) -> dict[int, str]:
    numbers, first, parts = np.unique(numbers), 0, []
    for table in rows.tables(may_lose=True):
        parts.append(table.take(numbers[slice(*numbers.searchsorted([first, first + len(table)]))] - first))
        first += len(table)
    texts = _texts(pa.concat_tables(parts), rows.vector_columns())
    return {number: f"row {number}{text}" for number, text in zip(numbers.tolist(), texts, strict=True)}


def _described_by_position(rows: Rows, searcher: Searcher, positions: np.ndarray) -> dict[int, str]:
    """In an index of the rows, which lacks those that were skipped."""
    words = _described(rows, numbers := searcher.view.snapshot.columns.ids(positions))
    return {position: words[number] for position, number in zip(positions.tolist(), numbers.tolist(), strict=True)}


def _described_in_index(searcher: Searcher, positions: np.ndarray) -> dict[int, str]:
    table = searcher.view.snapshot.columns.take(positions)
    named = zip(positions.tolist(), table["id"].to_pylist(), _texts(table, ["id"]), strict=True)
    return {position: f"id {printable(str(name))}{text}" for position, name, text in named}


def _texts(table: pa.Table, others: list[str]) -> list[str]:
    """Each row's longest columns of text, in their order and safe for a terminal."""
    names = [field.name for field in table.schema if is_text(plain_type(field.type)) and field.name not in others]
    cells = {name: [_shortened(value) for value in table[name].to_pylist()] for name in names}
    longest = sorted(names, key=lambda name: -sum(map(len, cells[name])))[:_TEXT_COLUMNS]
    shown = [cells[name] for name in names if name in longest]
    return [": " + " | ".join(row) for row in zip(*shown, strict=True)] if names else [""] * len(table)


def _shortened(text: str | None) -> str:
    text = printable(" ".join((text or "")[: 10 * _TEXT_WIDTH].split()))
    return text if len(text) <= _TEXT_WIDTH else text[: _TEXT_WIDTH - 1] + "…"
