"""The stored sketches of a view's rows, numbered in the order in which they lie on disk."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from fastidx._util.resources import memory_budget
from fastidx._util.threads import map_threads, spans
from fastidx.ivf.slabs import Slab
from fastidx.kernels.cpu.join.records import TERMS, copy_records
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.views.reader import Stages
from fastidx.views.view import IndexView

_COPIED_AT_ONCE = 1 << 15  # slots
_BYTES_PER_ROW, _ALWAYS_LISTED = 64, 1 << 20


def keeps_distances(view: IndexView) -> bool:
    return view.snapshot.manifest.is_sketched and view.encoder.keeps_distances


def may_be_listed(stages: Stages) -> bool:
    """Whether the budget holds the few numbers for each row that a join on sketches keeps in memory."""
    return stages.view.rows <= max(_ALWAYS_LISTED, min(memory_budget(stages.memory) // _BYTES_PER_ROW, (1 << 32) - 2))


class StoredSketches:
    """positions: (rows,) of each number."""

    def __init__(self, stages: Stages) -> None:
        view = stages.view
        self._view, self._releases = view, stages.window is not None
        self.width = view.encoder.width
        self.record_bytes = self.width + 4 * TERMS
        self._slots = [_own_slots(slab) for slab, _, _ in view.slabs]
        self._firsts = np.cumsum([0, *map(len, self._slots)])
        self.positions = self._joined(lambda slab, slots, base: slab.blocks.positions[slots] + np.int64(base))
        if len(self.positions) != view.rows or (view.rows and self.positions.max() >= view.snapshot.bases[-1]):
            view.snapshot.check_all()

    def __len__(self) -> int:
        return len(self.positions)

    def home_buckets(self) -> np.ndarray:
        """(rows,) the key of each row's first bucket."""
        return self._joined(lambda slab, slots, _: slab.keys.repeat(np.diff(slots.searchsorted(slab.bounds))))

    def sines(self, reach: float) -> np.ndarray:
        """(rows,) of the widest angle between each sketch and that of another row within the reach."""

        def of(slab: Slab, slots: np.ndarray, _: int) -> np.ndarray:
            scales, norms, residuals = slab.blocks[1:4]
            rounding, lengths = self.width / 5 * scales[slots] ** 2, norms[slots] - residuals[slots] ** 2
            return np.sqrt(np.float32(reach**2) + rounding) / np.sqrt(np.maximum(lengths, np.float32(1e-30)))

        return self._joined(of)

    def _joined(self, of: Callable[[Slab, np.ndarray, int], np.ndarray]) -> np.ndarray:
        parts = []
        for (slab, base, segment), slots in zip(self._view.slabs, self._slots, strict=True):
            parts.append(of(slab, slots, base))
            if self._releases:
                segment.release_tables()
        return np.concatenate(parts)

    def records(self, numbers: np.ndarray, threads: int = 1) -> np.ndarray:
        """Of the rows with these numbers, in any order."""
        out = aligned_empty((len(numbers), self.record_bytes // 4), np.float32)
        if (numbers[1:] >= numbers[:-1]).all():
            self.copy(numbers, np.arange(len(numbers)), out, threads)
        else:
            both = np.sort(numbers.astype(np.int64) << 32 | np.arange(len(numbers)))
            self.copy(both >> 32, both & 0xFFFFFFFF, out, threads)
        return out

    def copy(self, numbers: np.ndarray, places: np.ndarray, out: np.ndarray, threads: int) -> None:
        """out[places] = the records of the rows with the ascending numbers."""

        def copy_part(part: tuple[int, slice]) -> None:
            index, span = part
            slab, _, segment = self._view.slabs[index]
            slots = self._slots[index][numbers[span] - self._firsts[index]].astype(np.int64)
            with segment.loaded(slab, slots):
                copy_records(slab.blocks, slots, places[span], out)
            if self._releases:
                segment.release_tables()

        parts = []
        for index, slots in enumerate(self._slots):
            starts = [self._firsts[index] + span.start for span in spans(len(slots), _COPIED_AT_ONCE)]
            edges = np.unique(
                numbers.searchsorted(np.array([*starts, self._firsts[index + 1]], numbers.dtype))
            ).tolist()
            parts += [(index, slice(*pair)) for pair in itertools.pairwise(edges)]
        map_threads(copy_part, parts, threads)


def _own_slots(slab: Slab) -> np.ndarray:
    """One slot for each of the slab's rows that is in the view."""
    steps = np.zeros(slab.rows + 1, np.int8)
    starts, stops = slab.each_row_once().T
    steps[starts] += 1
    steps[stops] -= 1
    own = steps[:-1].cumsum(dtype=np.int8).view(np.bool_) & (slab.blocks.biases[: slab.rows] < np.inf)
    return np.flatnonzero(own).astype(np.uint32)
