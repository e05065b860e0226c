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
from fastidx.query.distances import ruler
from fastidx.query.parameters import EXACT, Effort
from fastidx.query.range import SAMPLE_QUERIES, Matches, Reach, count_within, find_reach, within
from fastidx.query.searcher import Searcher
from fastidx.store.view import Scope
from fastidx.vectors.base import Vectors

_BATCH_ROWS, _BATCH_BYTES = 1 << 15, 1 << 26
_RESULT_SLOTS = 1 << 20
_FIRST_LOOK = 64  # queries
BYTES_PER_RESULT = 64  # while a table is put together in memory


def stored_batches(searcher: Searcher, rows: range, most: int = _BATCH_ROWS) -> Iterator[tuple[np.ndarray, Vectors]]:
    """(positions, vectors) of the scope's rows with these numbers."""
    vectors = searcher.scope.snapshot.vectors
    most = min(most, _BATCH_ROWS, min(_BATCH_BYTES, searcher.window or _BATCH_BYTES) // vectors.row_bytes)
    for span in spans(len(rows), most):
        positions = searcher.scope.positions(np.arange(span.start, span.stop) + rows.start)
        yield positions, vectors.take(positions, searcher.window)


def neighbours(
    searcher: Searcher, rows: range, k: int, effort: Effort, advance: Advance
) -> Iterator[tuple[np.ndarray, Nearest]]:
    """(positions, their nearest other rows)."""
    effort = effort if effort == EXACT else effort._replace(rerank=effort.rerank + 1)
    for positions, vectors in stored_batches(searcher, rows, _RESULT_SLOTS // k):
        nearest = searcher.search(vectors, k + 1, effort)
        own = nearest.positions == positions[:, None]
        own[:, -1] |= ~own.any(axis=1)  # among enough twins a row does not find itself
        yield positions, Nearest(*(field[~own].reshape(len(positions), -1) for field in nearest))
        advance(len(positions))


def plan_pairs(searcher: Searcher, radius: float, recall: float, most_pairs: float = np.inf) -> Reach | None:
    """The effort that finds `recall` of the pairs. Refuses early if a sample says that there are too many."""
    scope, random = searcher.scope, np.random.default_rng([searcher.scope.snapshot.manifest.seed, 4])
    if not scope.rows or (recall == 1 and most_pairs == np.inf):
        return None
    for count in _FIRST_LOOK, SAMPLE_QUERIES:
        own = scope.spread(count, random)
        sample = scope.snapshot.vectors.take(own, searcher.window)
        counts = count_within(searcher, sample, radius, None, own)
        refuse_too_many(counts.mean() * scope.rows / 2, most_pairs, radius)
    return find_reach(searcher, sample, own, counts, radius, recall)


def refuse_too_many(estimate: float, most: float, radius: float) -> None:
    if estimate > most:
        raise InputError(
            f"radius {radius:g} would return about {estimate:,.0f} pairs, and the memory budget holds {most:,.0f}: "
            "lower the radius, or stream them to a file with out= (--out)"
        )


def close_pairs(
    searcher: Searcher, rows: range, radius: float, reach: Reach | None, advance: Advance
) -> Iterator[Matches]:
    """Each pair once, with the earlier row's position in `queries`."""
    for positions, vectors in stored_batches(searcher, rows):
        for matches in within(searcher, vectors, radius, reach):
            left = positions[matches.queries]
            later = matches.positions > left
            yield Matches(left[later], matches.positions[later], matches.distances[later])
        advance(len(positions))


def groups(searcher: Searcher, radius: float, recall: float, advance: Advance) -> np.ndarray:
    """For each position, the first position of its connected group."""
    scope = searcher.scope
    parents = np.arange(scope.snapshot.bases[-1])
    if scope.rows and scope.snapshot.manifest.metric != "dot":
        _unite_copies(searcher, radius, parents)
    firsts = parents == np.arange(len(parents))
    masks = np.split(firsts, scope.snapshot.bases[1:-1])[: len(scope.masks)]
    distinct = searcher.within(scope.narrowed(masks))
    advance(scope.rows - distinct.scope.rows)
    reach = plan_pairs(distinct, radius, recall)
    for matches in close_pairs(distinct, range(distinct.scope.rows), radius, reach, advance):
        unite(parents, matches.queries, matches.positions)
    flatten(parents)
    return parents


def _unite_copies(searcher: Searcher, radius: float, parents: np.ndarray) -> None:
    """Join each row to its first copy, so that a mass of identical rows is searched for once and not pair by pair."""
    scope = searcher.scope
    keys = np.concatenate([*_sketch_hashes(searcher, stored_batches(searcher, range(scope.rows)))])
    _, firsts, sharing = np.unique(keys, return_index=True, return_inverse=True)
    copies = np.flatnonzero(firsts[sharing] != np.arange(len(keys)))
    for span in spans(len(copies), min(_BATCH_ROWS, _BATCH_BYTES // scope.snapshot.vectors.row_bytes)):
        positions, originals = scope.positions(copies[span]), _positions(scope, firsts[sharing[copies[span]]])
        nearest, vectors = Nearest.empty(len(positions), 1), scope.snapshot.vectors.take(positions, searcher.window)
        ruler(scope, vectors, searcher.window).offer(
            originals[:, None].copy(), np.ones(len(positions), np.int64), nearest
        )
        # Under cosine, zero rows are alike but at distance 1.
        same = nearest.distances[:, 0] <= (min(radius, 1e-15) if scope.snapshot.manifest.metric == "cosine" else 0)
        parents[positions[same]] = originals[same]


def _positions(scope: Scope, numbers: np.ndarray) -> np.ndarray:
    distinct, places = np.unique(numbers, return_inverse=True)
    return scope.positions(distinct)[places]


def _sketch_hashes(searcher: Searcher, batches: Iterable[tuple[np.ndarray, Vectors]]) -> Iterator[np.ndarray]:
    def hashes(rows: Vectors) -> np.ndarray:
        sketches, out = searcher.scope.encoder.sketcher.sketch(rows), np.empty(len(rows), np.int64)
        fnv1a(sketches.codes.view(np.uint8).reshape(-1), np.arange(len(rows) + 1) * sketches.codes.shape[1], out)
        return out ^ sketches.scales.view(np.int32) ^ sketches.norms.view(np.int32).astype(np.int64) << 32

    for _, rows in batches:
        yield from map_threads(hashes, [rows[span] for span in spans(len(rows), 4096)], searcher.threads)
