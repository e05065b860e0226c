"""Exact answers for queries that each have their own range of rows, for any number of ranges in one pass."""

from collections.abc import Iterator

import numpy as np

from fastidx._util.ranges import cuts, ranges
from fastidx._util.threads import map_threads, spans
from fastidx.arrays import Matches, Nearest
from fastidx.kernels.cpu.search.heap import push_pairs
from fastidx.kernels.cpu.search.screen_ranges import Passing, screen_ranges
from fastidx.search.exact.sieves import bounded, most_score
from fastidx.search.keys.order import KeyRanges
from fastidx.vectors.base import Vectors
from fastidx.views.distances import DenseMeasurer
from fastidx.views.reader import ViewReader

_TILE_BYTES = 1 << 19  # of rows, which stay in the second-level cache while their queries pass
_TAKEN_TILES = 16
_PAIRS_AT_ONCE = 1 << 17
_LEAST_THREAD_VALUES = 1 << 22


def listed_nearest(reader: ViewReader, queries: Vectors, allowed: KeyRanges, k: int, radius: float) -> Nearest:
    """Heaps of each query's k nearest rows within the radius. The queries come in the order of their ranges."""
    nearest, work = Nearest.empty(len(queries), k, radius), allowed.edges[:, 3] - allowed.edges[:, 0]

    def answer(part: slice) -> None:
        own = allowed._replace(edges=allowed.edges[part])
        for found in listed_matches(reader, queries[part], own, radius, k):
            push_pairs(nearest.pick(part), found.queries, found.distances, found.positions)

    least = _LEAST_THREAD_VALUES // reader.view.snapshot.vectors.row_values
    map_threads(answer, cuts(work, max(least, int(work.sum()) // reader.threads) + 1), reader.threads)
    return nearest


def listed_matches(
    reader: ViewReader, queries: Vectors, allowed: KeyRanges, radius: float, k: int | None = None
) -> Iterator[Matches]:
    """On one thread. The rows within the radius; with `k`, maybe only some, among which are each query's k nearest."""
    exact = reader.measurer(queries)
    dense = isinstance(exact, DenseMeasurer)
    for numbers, places in _screened(reader, queries, allowed, radius, k) if dense else all_pairs(allowed.edges):
        positions = allowed.positions[places]
        found = Matches(numbers, positions, exact.of_pairs(numbers, positions))
        yield found.pick(found.distances <= radius)


def all_pairs(edges: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(the numbers of queries, places in their ranges), some at a time."""
    starts, stops = edges.reshape(-1, 2).T
    for part in cuts(stops - starts, _PAIRS_AT_ONCE):
        sizes = stops[part] - starts[part]
        yield np.arange(part.start, part.stop).repeat(sizes) // 2, ranges(starts[part], sizes)


def _screened(
    reader: ViewReader, queries: Vectors, allowed: KeyRanges, radius: float, k: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    own, edges = bounded(reader.view, queries), allowed.edges
    most = Nearest.empty(len(edges), k or 1, float(most_score(reader.view, np.array(radius))))
    tile_rows = max(16, min(4096, _TILE_BYTES // own.values[0].nbytes))
    out = Passing(*(np.empty(_PAIRS_AT_ONCE, kind) for kind in (np.int64, np.int64, np.float64)))
    for taken in spans(edges[-1, 3] - edges[0, 0], tile_rows * _TAKEN_TILES):
        base = edges[0, 0] + taken.start
        vectors, waiting = reader.stored(allowed.positions[base : base + taken.stop - taken.start]), []
        for tile in spans(len(vectors), tile_rows):
            rows, first = bounded(reader.view, vectors[tile]), base + tile.start
            turn, stop = edges[:, 3].searchsorted(first, "right"), edges[:, 0].searchsorted(base + tile.stop)
            while turn < stop:
                inside = np.clip(edges[turn:stop] - first, 0, len(rows.norms))
                done, found = screen_ranges(own, np.arange(turn, stop), inside, rows, bool(k), most, out)
                waiting.append(Matches(out.queries[:found].copy(), out.rows[:found] + first, out.scores[:found].copy()))
                turn += done
                if sum(len(part.queries) for part in waiting) > _PAIRS_AT_ONCE:
                    yield _still_passing(waiting, most)
        yield _still_passing(waiting, most)


def _still_passing(waiting: list[Matches], most: Nearest) -> tuple[np.ndarray, np.ndarray]:
    """Empties `waiting`. Most of its pairs were listed while their query's bound was still loose."""
    pairs = Matches.joined(waiting)
    waiting.clear()
    return pairs.pick(pairs.distances <= most.distances[pairs.queries, 0])[:2]
