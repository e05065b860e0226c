"""Reads an index's own vectors back, to fit a model on them or to hash them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fastidx._util.threads import map_threads, spans
from fastidx.store.snapshot import Snapshot
from fastidx.vectors.base import Vectors
from fastidx.views.view import IndexView
from fastidx.writing.job import Job

_TILE_ROWS, _TILE_BYTES = 4096, 1 << 23


def _tile(snapshot: Snapshot, job: Job) -> int:
    size = min(_TILE_BYTES, job.memory // (16 * job.threads))
    return min(_TILE_ROWS, max(1, size // snapshot.vectors.row_bytes))


class Sample:
    """Live rows spread over the whole index: the same ones however it is cut into segments."""

    def __init__(self, view: IndexView, job: Job) -> None:
        self._view, self._vectors, self._threads = view, view.snapshot.vectors, job.threads
        self._window = view.snapshot.window(job.memory, job.threads)
        self._tile = _tile(view.snapshot, job)
        self.form, self.rows, self.row_values = view.snapshot.manifest.form, view.rows, self._vectors.row_values

    def take(self, count: int) -> Vectors:
        return self._vectors.take(self._positions(count), self._window)

    def held_out(self, count: int) -> Vectors:
        return self._vectors.take(self._view.spread_half(count, self._random(count), held_out=True), self._window)

    def map(self, function: Callable[[Vectors], Any], count: int) -> list[Any]:
        positions = self._positions(count)
        parts = [positions[span] for span in spans(len(positions), self._tile)] or [positions]
        return map_threads(lambda part: function(self._vectors.take(part, self._window)), parts, self._threads)

    def _positions(self, count: int) -> np.ndarray:
        if 3 * count > self.rows:
            return self._view.spread(count, self._random(count))
        return self._view.spread_half(count, self._random(count), held_out=False)

    def _random(self, count: int) -> np.random.Generator:
        return np.random.default_rng([self._view.snapshot.manifest.seed, 3, count])


class ConsecutiveRows:
    """The rows at consecutive positions."""

    def __init__(self, snapshot: Snapshot, positions: range, job: Job) -> None:
        self._vectors, self._first = snapshot.vectors, positions.start
        self._window = snapshot.window(job.memory, job.threads)
        self.count, self.tile = len(positions), _tile(snapshot, job)

    def __call__(self, rows: slice) -> Vectors:
        return self._vectors.take(np.arange(self._first + rows.start, self._first + rows.stop), self._window)
