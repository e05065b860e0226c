"""A *sieve* rules most rows of a tile out by a quick comparison, and measures the rest. Each form of row has one."""

from typing import Any

import numpy as np

from fastidx.arrays import Nearest
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.encode.matmul import DEPTH, TILE_ROWS, pack
from fastidx.kernels.cpu.encode.prepare import LARGEST, squared_lengths
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.search.bits import as_sketches
from fastidx.kernels.cpu.search.scan import directory_entry, new_candidates, scan_whole
from fastidx.kernels.cpu.search.score import as_bit_queries
from fastidx.kernels.cpu.search.screen import screen
from fastidx.kernels.cpu.search.screen_ranges import Bounded
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView

_FEWEST_FOR_PRODUCT = 6  # queries; below it the product would be mostly padding [peers]
_TILE_BYTES = 1 << 21  # of rows: larger tiles cost less Python, and leave the cache
_LISTED_BITS = 1 << 20  # pairs of packed rows that there is room for


class Sieve:
    """The sieve that rules nothing out, for a few dense queries. `tile` is the most rows that it takes at once."""

    def __init__(self, reader: ViewReader, queries: Any) -> None:
        self._reader, self._queries, self._measurer = reader, queries, reader.measurer(queries)
        self.tile = max(16, min(1 << 15, 4 * _TILE_BYTES // reader.view.snapshot.vectors.row_bytes))

    def push(self, positions: np.ndarray, nearest: Nearest) -> None:
        """Offer the rows at these ascending positions to the heaps of the queries."""
        self._measurer.push(positions[None], np.array([len(positions)]), nearest)


class _FactoredSieve(Sieve):
    """Gives a pair up as soon as the modes that are left cannot bring it near enough."""

    def push(self, positions: np.ndarray, nearest: Nearest) -> None:
        from fastidx.vectors.factored_products import push_all

        push_all(self._reader.view.metric, self._queries, self._reader.stored(positions), positions, nearest)  # type: ignore[arg-type]


class _ProductSieve(Sieve):
    """Multiplies dense rows with all queries in float32."""

    def __init__(self, reader: ViewReader, queries: np.ndarray) -> None:
        super().__init__(reader, queries)
        self._own = own = bounded(reader.view, queries)
        self.tile = max(1, min(16, _TILE_BYTES // (TILE_ROWS * own.values[0].nbytes))) * TILE_ROWS
        self._packed = pack(own.values.T)
        self._bounds = np.full(self._packed.size // queries.shape[1], np.nan, np.float32)
        self._partial = aligned_empty((TILE_ROWS, len(self._bounds)), np.float32)
        self._listed = np.empty((len(queries), self.tile + 8), np.int64)

    def push(self, positions: np.ndarray, nearest: Nearest) -> None:
        view, own, counts = self._reader.view, self._own, np.zeros(len(self._listed), np.int64)
        rows = bounded(view, self._reader.stored(positions))
        self._bounds[: len(counts)] = np.clip(
            most_score(view, nearest.distances[:, 0]) + own.errors - own.norms, -3e38, np.inf
        )
        terms = (rows.norms - rows.errors).astype(np.float32)
        screen(rows.values, terms, positions, self._packed, self._bounds, self._partial, self._listed, counts)
        self._measurer.push(self._listed, counts, nearest)


class _BitSieve(Sieve):
    """Counts shared bits with the kernel that scans buckets."""

    def __init__(self, reader: ViewReader, queries: np.ndarray) -> None:
        super().__init__(reader, queries)
        self.tile = min(self.tile, max(256, min(_LISTED_BITS, reader.batch_bytes // 32) // len(queries)))
        self._sketches = as_sketches(queries, reader.view.metric, 1.0)
        self._words = as_bit_queries(self._sketches)
        self._found = new_candidates(len(queries), self.tile + 1, self.tile + 1)

    def push(self, positions: np.ndarray, nearest: Nearest) -> None:
        metric, found, numbers = self._reader.view.metric, self._found, np.arange(len(positions))
        sketches = as_sketches(np.asarray(self._reader.stored(positions)), metric, 1.0)
        blocks = to_blocks(sketches, numbers, positions - positions[0])
        found.counts.fill(0)
        found.crowded.fill(len(positions))
        found.limits[:] = np.minimum(metric.squared(nearest.distances[:, 0]) + 1e-5 - self._sketches.norms, 1e30)
        directory = np.array([directory_entry(blocks, numbers, numbers, positions[0])])
        scan_whole(directory, np.array([0, len(positions)]), np.arange(len(found.counts)), self._words, found)
        self._measurer.push(found.positions, found.counts, nearest)


def sieve_for(reader: ViewReader, queries: Any) -> Sieve:
    """Sparse rows need none, since their posting lists answer every query."""
    dense = _ProductSieve if len(queries) >= _FEWEST_FOR_PRODUCT else Sieve
    kinds = {"dense": dense, "bits": _BitSieve, "cp": _FactoredSieve, "tt": _FactoredSieve}
    return kinds[reader.view.snapshot.manifest.coerced_form](reader, queries)


def bounded(view: IndexView, rows: Vectors) -> Bounded:
    """Dense rows in float32, each with its part of the most that a score can be wrong by, in any order of summing."""
    preprocessor, norms = view.quantizer.preprocessor, np.empty(len(rows), np.float32)
    factors = preprocessor.factors(rows)
    values = np.asarray(preprocessor.prepared(rows, factors))
    squared_lengths(values, norms)
    lengths, rounding = np.sqrt(norms, dtype=np.float64), float(preprocessor.prepared_reach(np.zeros(())))
    # Under cosine, a zero row is as far from any other as one at right angles.
    squares, dimension = lengths**2 + (factors == 0) * preprocessor.gain**2, values.shape[1]
    errors = (
        (min(dimension, DEPTH) + dimension / 8 + 32) * 2.0**-23 * squares + rounding * (2 * lengths + rounding) + 1e-30
    )
    errors[lengths >= LARGEST / 2] = np.inf  # such a row has been clipped
    return Bounded(values, squares * preprocessor.metric.euclidean, errors)


def most_score(view: IndexView, distances: np.ndarray) -> np.ndarray:
    """Of two `bounded` rows within each distance, before their errors."""
    scores = np.minimum(view.quantizer.preprocessor.prepared_distances(distances), 1e38)
    return scores + 1e-6 * np.abs(scores)
