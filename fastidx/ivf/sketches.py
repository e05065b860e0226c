"""The stored sketches of a view's rows, numbered in the order in which they lie on disk."""

import itertools
from collections.abc import Callable

import numpy as np

from fastidx._util.threads import map_threads, spans
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.model import BucketModel
from fastidx.ivf.slabs import Slab, slots_loaded
from fastidx.kernels.cpu.join.records import TERMS, copy_records
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.views.reader import ViewReader

_COPIED_AT_ONCE = 1 << 15  # slots
_BYTES_PER_ROW, _ALWAYS_LISTED = 64, 1 << 20


def may_join_sketches(reader: ViewReader) -> bool:
    """Whether sketches keep the distances, and the budget holds the few numbers for each row that such a join needs."""
    view, most = reader.view, max(_ALWAYS_LISTED, min(reader.context.budget // _BYTES_PER_ROW, (1 << 32) - 2))
    is_sketched = view.metric.euclidean and view.snapshot.manifest.is_sketched
    return is_sketched and BucketModel.of(view).keeps_distances and view.rows <= most


class StoredSketches:
    """Copies the sketches of a view's rows out of their slabs. `positions` has that of each number."""

    def __init__(self, reader: ViewReader) -> None:
        view = reader.view
        self._reader, self._slabs, self.width = reader, BucketLayout.of(view).slabs, BucketModel.of(view).width
        self.record_bytes = self.width + 4 * TERMS
        self._slots = [_own_slots(slab) for slab, _, _ in self._slabs]
        self._firsts = np.cumsum([0, *map(len, self._slots)])
        self.positions = self._joined(lambda slab, slots, base: slab.blocks.positions[slots] + np.int64(base))
        if len(self.positions) != view.rows or (view.rows and self.positions.max() >= view.snapshot.bases[-1]):
            view.snapshot.check_all()

    def __len__(self) -> int:
        return len(self.positions)

    def home_buckets(self) -> np.ndarray:
        """(rows,) the label of each row's first bucket."""
        return self._joined(lambda slab, slots, _: slab.labels.repeat(np.diff(slots.searchsorted(slab.bounds))))

    def norms(self) -> np.ndarray:
        return self._joined(lambda slab, slots, _: slab.blocks.biases[slots])

    def digests(self) -> np.ndarray:
        """(rows,) uint64, the same for identical rows: the bits of each sketch's scale and norm."""
        scales = self._joined(lambda slab, slots, _: slab.blocks.scales[slots])
        return np.column_stack([self.norms(), scales]).view(np.uint64)[:, 0]

    def sines(self, reach: float) -> np.ndarray:
        """(rows,) of the widest angle between each sketch and that of another row within the reach."""

        def of(slab: Slab, slots: np.ndarray, _: int) -> np.ndarray:
            scales, norms, residuals = slab.blocks[1:4]
            rounding, lengths = self.width / 5 * scales[slots] ** 2, norms[slots] - residuals[slots] ** 2
            return np.sqrt(np.float32(reach**2) + rounding) / np.sqrt(np.maximum(lengths, np.float32(1e-30)))

        return self._joined(of)

    def _joined(self, of: Callable[[Slab, np.ndarray, int], np.ndarray]) -> np.ndarray:
        parts = []
        for (slab, base, segment), slots in zip(self._slabs, self._slots, strict=True):
            parts.append(of(slab, slots, base))
            self._reader.release(segment)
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
            slab, _, segment = self._slabs[index]
            slots = self._slots[index][numbers[span] - self._firsts[index]].astype(np.int64)
            with slots_loaded(segment, slab, slots):
                copy_records(slab.blocks, slots, places[span], out)
            self._reader.release(segment)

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
