"""Reads an index's own vectors back, to fit a model on them or to hash them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastidx._util.threads import map_threads, spans
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader

_TILE_ROWS, _TILE_BYTES = 4096, 1 << 23


def tile_rows(reader: ViewReader) -> int:
    """How many rows one thread reads at a time."""
    size = min(_TILE_BYTES, reader.context.budget // (16 * reader.threads))
    return min(_TILE_ROWS, max(1, size // reader.view.snapshot.vectors.row_bytes))


class Sample:
    """Live rows spread over the whole index: the same ones for the same count, however it is cut into segments."""

    def __init__(self, reader: ViewReader) -> None:
        self._reader, self._view, snapshot = reader, reader.view, reader.view.snapshot
        self._seed = snapshot.manifest.seed
        self.form, self.rows, self.row_values = snapshot.manifest.form, reader.view.rows, snapshot.vectors.row_values

    def take(self, count: int) -> Vectors:
        return self._reader.stored(self._positions(count))

    def held_out(self, count: int) -> Vectors:
        """Rows that no other sample holds, unless it takes most of the collection."""
        return self._reader.stored(
            self._view.spread_half(count, np.random.default_rng([self._seed, 3, count]), held_out=True)
        )

    def map(self, function: Callable[[Vectors], Any], count: int) -> list[Any]:
        """`function` of the sample a tile at a time, and at least once."""
        reader, positions = self._reader, self._positions(count)
        parts = [positions[span] for span in spans(len(positions), tile_rows(reader))] or [positions]
        return map_threads(lambda part: function(reader.stored(part)), parts, reader.threads)

    def _positions(self, count: int) -> np.ndarray:
        if 3 * count > self.rows:
            return self._view.spread(count, np.random.default_rng([self._seed, 3, count]))
        return self._view.spread_half(count, np.random.default_rng([self._seed, 3, count]), held_out=False)


class ConsecutiveRows:
    """The rows of one segment, or some of them, to be read by any thread at most `tile` at a time."""

    def __init__(self, reader: ViewReader, segment: int, rows: slice | None = None) -> None:
        positions = range(*reader.view.snapshot.bases[segment : segment + 2])[rows or slice(None)]
        self._reader, self._first, self.count, self.tile = reader, positions.start, len(positions), tile_rows(reader)

    def __call__(self, rows: slice) -> Vectors:
        return self._reader.stored(np.arange(self._first + rows.start, self._first + rows.stop))
