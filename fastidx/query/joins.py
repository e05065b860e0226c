"""Answers about the whole collection, as streams of positions: every row's neighbours, close pairs, their groups."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_threads, spans
from fastidx.arrays import Nearest
from fastidx.errors import InputError
from fastidx.kernels.cpu.encode.fingerprints import fnv1a
from fastidx.kernels.cpu.search.groups import flatten, unite
from fastidx.query.distances import distance_computer
from fastidx.query.parameters import EXACT, SearchParameters
from fastidx.query.range import SAMPLE_QUERIES, Matches, RangeParameters, count_within, find_range_parameters, within
from fastidx.query.searcher import Searcher
from fastidx.store.view import IndexView
from fastidx.vectors.base import Vectors

_BATCH_ROWS, _BATCH_BYTES = 1 << 15, 1 << 26
_RESULT_SLOTS = 1 << 20
_FIRST_LOOK = 64  # queries


def stored_batches(searcher: Searcher, rows: range, most: int = _BATCH_ROWS) -> Iterator[tuple[np.ndarray, Vectors]]:
    """(positions, vectors) of the view's rows with these numbers."""
    vectors = searcher.view.snapshot.vectors
    most = min(most, _BATCH_ROWS, min(_BATCH_BYTES, searcher.window or _BATCH_BYTES) // vectors.row_bytes)
    for span in spans(len(rows), most):
        positions = searcher.view.positions(np.arange(span.start, span.stop) + rows.start)
        yield positions, vectors.take(positions, searcher.window)


def neighbours(
    searcher: Searcher, rows: range, k: int, parameters: SearchParameters, advance: Advance
) -> Iterator[tuple[np.ndarray, Nearest]]:
    """(positions, their nearest other rows)."""
    parameters = parameters if parameters == EXACT else parameters._replace(rerank=parameters.rerank + 1)
    for positions, vectors in stored_batches(searcher, rows, _RESULT_SLOTS // k):
        nearest, _ = searcher.search(vectors, k + 1, parameters)
        own = nearest.positions == positions[:, None]
        own[:, -1] |= ~own.any(axis=1)  # among enough twins a row does not find itself
        yield positions, Nearest(*(field[~own].reshape(len(positions), -1) for field in nearest))
        advance(len(positions))


def plan_pairs(searcher: Searcher, radius: float, recall: float, most_pairs: float = np.inf) -> RangeParameters | None:
    """The effort that finds `recall` of the pairs. Refuses early if a sample says that there are too many."""
    view, random = searcher.view, np.random.default_rng([searcher.view.snapshot.manifest.seed, 4])
    if not view.rows or (recall == 1 and most_pairs == np.inf):
        return None
    for count in _FIRST_LOOK, SAMPLE_QUERIES:
        own = view.spread(count, random)
        sample = view.snapshot.vectors.take(own, searcher.window)
        counts = count_within(searcher, sample, radius, None, own)
        refuse_too_many(counts.mean() * view.rows / 2, most_pairs, radius)
    return find_range_parameters(searcher, sample, own, counts, radius, recall)


def refuse_too_many(estimate: float, most: float, radius: float) -> None:
    if estimate > most:
        raise InputError(
            f"radius {radius:g} would return about {estimate:,.0f} pairs, and the memory budget holds {most:,.0f}: "
            "lower the radius, or stream them to a file with out= (--out)"
        )


def close_pairs(
    searcher: Searcher, rows: range, radius: float, parameters: RangeParameters | None, advance: Advance
) -> Iterator[Matches]:
    """Each pair once, with the earlier row's position in `queries`."""
    for positions, vectors in stored_batches(searcher, rows):
        for matches in within(searcher, vectors, radius, parameters):
            left = positions[matches.queries]
            later = matches.positions > left
            yield Matches(left[later], matches.positions[later], matches.distances[later])
        advance(len(positions))


def groups(searcher: Searcher, radius: float, recall: float, advance: Advance) -> np.ndarray:
    """For each position, the first position of its connected group."""
    view = searcher.view
    parents = np.arange(view.snapshot.bases[-1])
    if view.rows and view.metric.euclidean:
        _unite_copies(searcher, radius, parents)
    firsts = parents == np.arange(len(parents))
    masks = np.split(firsts, view.snapshot.bases[1:-1])[: len(view.masks)]
    distinct = searcher.within(view.narrowed(masks))
    advance(view.rows - distinct.view.rows)
    parameters = plan_pairs(distinct, radius, recall)
    for matches in close_pairs(distinct, range(distinct.view.rows), radius, parameters, advance):
        unite(parents, matches.queries, matches.positions)
    flatten(parents)
    return parents


def _unite_copies(searcher: Searcher, radius: float, parents: np.ndarray) -> None:
    """Join each row to its first copy, so that a mass of identical rows is searched for once and not pair by pair."""
    view = searcher.view
    keys = np.concatenate([*_sketch_hashes(searcher, stored_batches(searcher, range(view.rows)))])
    _, firsts, sharing = np.unique(keys, return_index=True, return_inverse=True)
    copies = np.flatnonzero(firsts[sharing] != np.arange(len(keys)))
    for span in spans(len(copies), min(_BATCH_ROWS, _BATCH_BYTES // view.snapshot.vectors.row_bytes)):
        positions, originals = view.positions(copies[span]), _positions(view, firsts[sharing[copies[span]]])
        nearest, vectors = Nearest.empty(len(positions), 1), view.snapshot.vectors.take(positions, searcher.window)
        distance_computer(view, vectors, searcher.window).push(
            originals[:, None].copy(), np.ones(len(positions), np.int64), nearest
        )
        # Under cosine, zero rows are alike but at distance 1.
        same = nearest.distances[:, 0] <= min(radius, view.metric.copy_distance)
        parents[positions[same]] = originals[same]


def _positions(view: IndexView, numbers: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(numbers, return_inverse=True)
    return view.positions(distinct)[places]


def _sketch_hashes(searcher: Searcher, batches: Iterable[tuple[np.ndarray, Vectors]]) -> Iterator[np.ndarray]:
    def hashes(rows: Vectors) -> np.ndarray:
        sketches, out = searcher.view.encoder.quantizer.sketch(rows), np.empty(len(rows), np.int64)
        fnv1a(sketches.codes.view(np.uint8).reshape(-1), np.arange(len(rows) + 1) * sketches.codes.shape[1], out)
        return out ^ sketches.scales.view(np.int32) ^ sketches.norms.view(np.int32).astype(np.int64) << 32

    for _, rows in batches:
        yield from map_threads(hashes, [rows[span] for span in spans(len(rows), 4096)], searcher.threads)
