"""Joins as a search for every stored row."""

from collections.abc import Iterator

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import spans
from fastidx.arrays import Matches, Nearest
from fastidx.effort import EXACT, Effort
from fastidx.search.keys.order import KeyOrder
from fastidx.search.nearest import KNearest
from fastidx.search.options import Keys, SearchOptions
from fastidx.search.queries import allowed_for
from fastidx.search.range import WithinRadius, within
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

_BATCH_ROWS = 1 << 15  # more would share no more reads of a bucket
_RESULT_SLOTS = 1 << 20


def stored_batches(
    searcher: Searcher, positions: np.ndarray, most: int = _BATCH_ROWS
) -> Iterator[tuple[slice, Vectors]]:
    for span in spans(
        len(positions), min(most, _BATCH_ROWS, searcher.batch_bytes // searcher.view.snapshot.vectors.row_bytes)
    ):
        yield span, searcher.stored(positions[span])


def _batches_of(searcher: Searcher, rows: range, most: int = _BATCH_ROWS) -> Iterator[tuple[np.ndarray, Vectors]]:
    """(positions, vectors) of the view's rows with these numbers."""
    for part in spans(len(rows), _RESULT_SLOTS):
        positions = searcher.view.positions(np.arange(part.start, part.stop) + rows.start)
        for span, vectors in stored_batches(searcher, positions, most):
            yield positions[span], vectors


def neighbours(
    k: int, effort: Effort, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[tuple[np.ndarray, Nearest]]:
    """(positions, their nearest other rows)."""
    effort = effort if effort == EXACT else effort._replace(rerank=effort.rerank + 1)
    for positions, vectors in _batches_of(searcher, rows, _RESULT_SLOTS // k):
        yield positions, without_own(searcher.search(vectors, k + 1, effort)[0], positions)
        advance(len(positions))


def keyed_neighbours(
    options: SearchOptions, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[tuple[np.ndarray, Nearest]]:
    """Many rows are taken at once, and searched for in the order of their keys, so that few batches read each key."""
    for part in spans(len(rows), searcher.batch_bytes // (2 * (options.k + 1))):
        positions = searcher.view.positions(np.arange(part.start, part.stop) + rows.start)
        nearest = neighbours_of(searcher, options, positions, advance)
        for span in spans(len(positions), _RESULT_SLOTS // options.k):
            yield positions[span], nearest.pick(span)


def neighbours_of(
    searcher: Searcher, options: SearchOptions, positions: np.ndarray, advance: Advance = lambda rows: None
) -> Nearest:
    """The nearest other rows of some stored ones."""
    k, turns = min(options.k + 1, searcher.view.rows), np.arange(len(positions))
    if options.keys:
        turns = KeyOrder.of(searcher.view, options.keys).combined(positions).argsort(kind="stable")
    nearest = Nearest.empty(len(positions), k)
    for span, vectors in stored_batches(searcher, positions[turns], _RESULT_SLOTS // k):
        allowed = allowed_for(searcher.view, options.keys, positions[turns[span]])
        nearest.put(turns[span], KNearest(options._replace(k=k)).collect(searcher, vectors, allowed).nearest)
        advance(len(vectors))
    return without_own(nearest, positions)


def without_own(nearest: Nearest, positions: np.ndarray) -> Nearest:
    own = nearest.positions == positions[:, None]
    own[:, -1] |= ~own.any(axis=1)  # among enough twins a row does not find itself
    return Nearest(*(field[~own].reshape(len(positions), -1) for field in nearest))


def close_pairs(radius: float, effort: Effort, searcher: Searcher, rows: range, advance: Advance) -> Iterator[Matches]:
    """Each pair once, with the earlier row as the query."""
    for positions, vectors in _batches_of(searcher, rows):
        yield from _later(positions, within(searcher, vectors, radius, effort))
        advance(len(positions))


def keyed_pairs(
    radius: float, recall: float, keys: Keys, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[Matches]:
    """`close_pairs`, where `rows` count in the order of their keys."""
    order = KeyOrder.of(searcher.view, keys)
    positions = order.positions[rows.start : rows.stop]
    advance(len(rows) - len(positions))
    for span, vectors in stored_batches(searcher, positions):
        own = positions[span]
        yield from _later(own, WithinRadius(radius, recall).collect(searcher, vectors, order.for_rows(own), own))
        advance(len(own))


def _later(positions: np.ndarray, found: Iterator[Matches]) -> Iterator[Matches]:
    for matches in found:
        left = positions[matches.queries]
        yield matches._replace(queries=left).pick(matches.positions > left)
