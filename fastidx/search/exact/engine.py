"""Exact search of any index. A quick comparison with an error bound rules most rows out, and the rest are measured."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from fastidx._util.threads import map_threads, spans
from fastidx.arrays import NO_POSITION, Nearest
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.encode.matmul import DEPTH, TILE_ROWS, pack
from fastidx.kernels.cpu.encode.prepare import squared_lengths
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.search.bits import as_sketches
from fastidx.kernels.cpu.search.heap import push_pairs, sort_heaps
from fastidx.kernels.cpu.search.scan import directory_entry, new_candidates, scan_whole
from fastidx.kernels.cpu.search.score import as_bit_queries
from fastidx.kernels.cpu.search.screen import screen
from fastidx.vectors.base import Vectors
from fastidx.views.distances import DenseDistanceComputer, PairwiseDistanceComputer, distance_computer
from fastidx.views.view import IndexView

_FEWEST_FOR_PRODUCT = 6  # queries; below it the product would be mostly padding
_QUERY_BATCH = 512
_HEAP_SLOTS = 1 << 21
_FEWEST_IN_BATCH = 64
_TILE_BYTES = 1 << 21
_LISTED_BITS = 1 << 20  # pairs of packed rows that there is room for
_FEWEST_VALUES_PER_THREAD = 1 << 19


def exact_search(view: IndexView, queries: Vectors, k: int, radius: float, threads: int, window: int | None) -> Nearest:
    """Each query's k nearest rows within the radius. Threads share the rows, so that one query uses them all too."""
    if view.snapshot.manifest.form == "sparse":
        from fastidx.sparse.lists import search_postings

        return search_postings(view, queries, k, radius, threads, window)  # type: ignore[arg-type]
    nearest = Nearest.empty(len(queries), k, radius)
    work = view.rows * view.snapshot.vectors.row_values * len(queries)
    splits = spans(view.rows, -(-view.rows // max(1, min(threads, work // _FEWEST_VALUES_PER_THREAD))))
    most = _QUERY_BATCH if window is None else max(_FEWEST_IN_BATCH, window // (20 * view.snapshot.vectors.row_values))
    for batch in spans(len(queries), min(_QUERY_BATCH, most, _HEAP_SLOTS // k)):
        asked, merged = queries[batch], nearest.pick(batch)
        for part in map_threads(lambda rows: _search(view, asked, rows, k, radius, window), splits, threads):  # noqa: B023
            used = part.positions != NO_POSITION
            push_pairs(merged, np.nonzero(used)[0].copy(), part.distances[used], part.positions[used])
    sort_heaps(nearest)
    return nearest


def _search(view: IndexView, queries: Vectors, rows: slice, k: int, radius: float, window: int | None) -> Nearest:
    nearest, exact = Nearest.empty(len(queries), k, radius), distance_computer(view, queries, window)
    vectors = view.snapshot.vectors
    if view.snapshot.manifest.form != "dense":
        from fastidx.vectors.factored_products import push_all

        for positions in _tiles(view, rows, max(16, min(4096, 4 * _TILE_BYTES // vectors.row_bytes))):
            push_all(view.metric, queries, vectors.take(positions, window), positions, nearest)  # type: ignore[arg-type]
    elif isinstance(exact, PairwiseDistanceComputer):
        tile = min(1 << 15, max(256, min(_LISTED_BITS, (window or 64 * _LISTED_BITS) // 64) // len(queries)))
        bit_sieve = _BitSieve(view, np.asarray(queries), exact, tile, window)
        for positions in _tiles(view, rows, tile, first=min(tile, 2 * k + 10)):
            bit_sieve.push(positions, nearest)
    elif len(queries) < _FEWEST_FOR_PRODUCT:
        for positions in _tiles(view, rows, max(64, min(1 << 15, 8 * _TILE_BYTES // vectors.row_bytes))):
            exact.push(positions[None], np.array([len(positions)]), nearest)
    else:
        tile = max(1, min(16, _TILE_BYTES // (TILE_ROWS * 4 * vectors.row_values))) * TILE_ROWS
        sieve = _Sieve(view, np.asarray(queries), exact, tile, window)
        for positions in _tiles(view, rows, tile, first=min(tile, 2 * k + 10)):
            sieve.push(positions, nearest)
    return nearest


def _tiles(view: IndexView, rows: slice, size: int, first: int | None = None) -> Iterator[np.ndarray]:
    """Positions, `size` at a time. Tiles may start small and double, since every row of the first is measured."""
    start = rows.start
    for doublings in itertools.count():
        stop = min(start + min(size, (first or size) << min(doublings, 20)), rows.stop)
        if start >= stop:
            return
        yield view.positions(np.arange(start, stop))
        start = stop


class _Sieve:
    def __init__(
        self, view: IndexView, queries: np.ndarray, exact: DenseDistanceComputer, tile: int, window: int | None
    ) -> None:
        self._preprocessor, self._vectors = view.encoder.preprocessor, view.snapshot.vectors
        self._exact, self._window = exact, window
        count, dimension = queries.shape
        prepared = np.asarray(self._preprocessor.prepared(queries))
        self._packed = pack(prepared.T)
        # The worst case for sums of this length, relative to the two squared norms.
        error = (min(dimension, DEPTH) + dimension / 32 + 32) * 2.0**-23
        self._norm_weight = np.float32((self._preprocessor.metric.euclidean) - error)
        self._query_terms = self._terms(prepared)
        self._bounds = np.full(self._packed.size // dimension, np.nan, np.float32)
        self._partial = aligned_empty((TILE_ROWS, len(self._bounds)), np.float32)
        self._listed = np.empty((count, tile + 8), np.int64)

    def push(self, positions: np.ndarray, nearest: Nearest) -> None:
        rows = np.asarray(self._preprocessor.prepared(self._vectors.take(positions, self._window)))
        counts = np.zeros(len(self._listed), np.int64)
        preprocessor, farthest = self._preprocessor, nearest.distances[:, 0]
        worst = (
            preprocessor.prepared_distances(farthest)
            if not preprocessor.metric.euclidean
            else preprocessor.prepared_reach(farthest) ** 2
        )
        self._bounds[: len(counts)] = np.clip(worst + 1e-6 * np.abs(worst) - self._query_terms, -3e38, 3e38)
        screen(rows, self._terms(rows), positions, self._packed, self._bounds, self._partial, self._listed, counts)
        self._exact.push(self._listed, counts, nearest)

    def _terms(self, prepared: np.ndarray) -> np.ndarray:
        norms = np.empty(len(prepared), np.float32)
        squared_lengths(prepared, norms)
        return norms * self._norm_weight


class _BitSieve:
    def __init__(
        self, view: IndexView, queries: np.ndarray, exact: PairwiseDistanceComputer, tile: int, window: int | None
    ) -> None:
        self._metric, self._vectors, self._exact, self._window = view.metric, view.snapshot.vectors, exact, window
        self._sketches = as_sketches(queries, view.metric, 1.0)
        self._queries, self._found = as_bit_queries(self._sketches), new_candidates(len(queries), tile + 1, tile + 1)

    def push(self, positions: np.ndarray, nearest: Nearest) -> None:
        sketches = as_sketches(np.asarray(self._vectors.take(positions, self._window)), self._metric, 1.0)
        found, numbers = self._found, np.arange(len(positions))
        blocks = to_blocks(sketches, numbers, positions - positions[0])
        found.counts.fill(0)
        found.crowded.fill(len(positions))
        found.limits[:] = np.minimum(self._metric.squared(nearest.distances[:, 0]) + 1e-5 - self._sketches.norms, 1e30)
        directory = np.array([directory_entry(blocks, numbers, numbers, positions[0])])
        scan_whole(directory, np.array([0, len(positions)]), np.arange(len(found.counts)), self._queries, found)
        self._exact.push(found.positions, found.counts, nearest)
