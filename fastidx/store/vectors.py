"""The stored vectors of all segments, by position.

A `window` is a number of bytes: given one, a read keeps no more than that of the maps resident.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx._util.lazy import cached_property
from fastidx.arrays import Runs, Sets
from fastidx.errors import InputError
from fastidx.kernels.cpu.encode.copying import copy_rows
from fastidx.kernels.cpu.runtime.memory import address_of, aligned_empty
from fastidx.store.files import values_of
from fastidx.store.links import LinkedSource, read_links
from fastidx.store.manifest import damaged
from fastidx.store.mapped import MappedFile, Ranges, load, loaded, whole_ranges
from fastidx.store.row_ranges import rows_loaded
from fastidx.store.segment import Segment
from fastidx.vectors.base import Structured


class RunGroup(NamedTuple):
    """Consecutive runs of one type."""

    runs: Runs
    dtype: np.dtype
    owners: tuple[MappedFile | LinkedSource, ...]

    def locate(self, positions: np.ndarray, row_values: int) -> tuple[np.ndarray, np.ndarray]:
        """(which of the positions lie in these runs, the addresses of their rows)."""
        starts, addresses = self.runs
        inside = np.flatnonzero((positions >= starts[0]) & (positions < starts[-1]))
        runs = starts.searchsorted(positions[inside], "right") - 1
        return inside, addresses[runs] + (positions[inside] - starts[runs]) * (row_values * self.dtype.itemsize)

    def loaded(self, positions_of: Callable[[], np.ndarray], row_values: int) -> AbstractContextManager[None]:
        """Inside it, the rows at those of the positions that lie in these runs may be read."""

        def ranges_of() -> Ranges:
            addresses = self.locate(positions_of(), row_values)[1]
            return addresses, addresses + row_values * self.dtype.itemsize

        return loaded((owner for owner in self.owners if isinstance(owner, MappedFile)), ranges_of)

    def release(self) -> None:
        for owner in self.owners:
            owner.release()


class DenseVectors:
    """A snapshot's dense rows, in its own files and in linked ones."""

    def __init__(self, segments: Sequence[Segment], linked: Sequence[LinkedSource], shape: Sequence[int]) -> None:
        self.dimension = self.row_values = math.prod(shape)
        self._owners: list[MappedFile | LinkedSource] = [*linked]
        parts = [np.empty((4, 0), np.int64)]
        self._dtypes = sorted({np.dtype(segment.entry.dtype) for segment in segments}, key=str)
        for segment in segments:
            dtype = np.dtype(segment.entry.dtype)
            runs = self._linked_runs(segment, dtype) if "links" in segment.files else self._own_runs(segment, dtype)
            parts.append(np.stack([*runs, np.full(len(runs[0]), self._dtypes.index(dtype))]))
        rows, addresses, self._run_owners, self._run_dtypes = np.concatenate(parts, axis=1)
        self._runs = Runs(np.concatenate([[0], rows.cumsum()]), addresses)
        self.dtype = self._dtypes[0] if len(self._dtypes) == 1 else np.result_type(np.float32, *self._dtypes)
        self.row_bytes = self.dimension * self.dtype.itemsize
        self._run_groups: dict[int | None, list[RunGroup]] = {}

    def _own_runs(self, segment: Segment, dtype: np.dtype) -> np.ndarray:
        file = segment.files["vectors"]
        self._owners.append(file)
        with file.decoding():
            views = [values_of(batch[0], dtype, len(batch) * self.dimension) for batch in segment.vector_batches]
        return np.array([(len(view) // self.dimension, address_of(view), len(self._owners) - 1) for view in views]).T

    def _linked_runs(self, segment: Segment, dtype: np.dtype) -> np.ndarray:
        file = segment.files["links"]
        with file.decoding():
            owners, offsets, rows = read_links(file.batches())
            starts, sizes = np.array([(owner.buffer.address, owner.buffer.size) for owner in self._owners])[owners].T
        inside = (offsets >= 0) & (rows > 0) & (rows <= (sizes - offsets) // (self.dimension * dtype.itemsize))
        if not inside.all() or rows.sum() != segment.rows:
            raise damaged(file.path, "points outside its source")
        return np.stack([rows, starts + offsets, owners])

    def run_groups(self, window: int | None) -> list[RunGroup]:
        if window not in self._run_groups:
            starts, addresses = self._runs
            breaks = np.diff(self._run_dtypes, prepend=-1) != 0
            if window is not None:
                # By address, not by position: the gaps between linked runs get mapped too.
                steps = np.minimum(np.abs(np.diff(addresses, prepend=0)), window)
                breaks |= np.diff(steps.cumsum() // window, prepend=-1) != 0
            edges = [*np.flatnonzero(breaks), len(addresses)]
            self._run_groups[window] = [
                RunGroup(
                    Runs(starts[first : stop + 1], addresses[first:stop]),
                    self._dtypes[self._run_dtypes[first]],
                    tuple(self._owners[owner] for owner in set(self._run_owners[first:stop].tolist())),
                )
                for first, stop in itertools.pairwise(edges)
            ]
        return self._run_groups[window]

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each position, the number of its linked file and the offset there. Only for linked rows."""
        runs = self._runs.starts.searchsorted(positions, "right") - 1
        sizes = np.array([dtype.itemsize * self.dimension for dtype in self._dtypes])[self._run_dtypes[runs]]
        bases = np.array([owner.buffer.address for owner in self._owners])[self._run_owners[runs]]
        return self._run_owners[runs], self._runs.addresses[runs] - bases + (
            positions - self._runs.starts[runs]
        ) * sizes

    def take(self, positions: np.ndarray, window: int | None = None) -> np.ndarray:
        """(n, dimension) for ascending positions; a view of the map if they are one stretch, with no window."""
        if window is None and len(positions) and (view := self._view(positions)) is not None:
            return view
        out = aligned_empty((len(positions), self.dimension), self.dtype)
        run_groups = self.run_groups(window)
        edges = [*positions.searchsorted([part.runs.starts[0] for part in run_groups]), len(positions)]
        for part, first, stop in zip(run_groups, edges, edges[1:], strict=False):
            if first < stop:
                wanted, (starts, addresses) = positions[first:stop], part.runs
                runs = starts.searchsorted(wanted, "right") - 1
                rows = out[first:stop] if part.dtype == self.dtype else np.empty(out[first:stop].shape, part.dtype)
                with part.loaded(wanted.view, self.dimension):
                    copy_rows(addresses[runs] + (wanted - starts[runs]) * rows.strides[0], rows.view(np.uint8))
                if part.dtype != self.dtype:
                    out[first:stop] = rows
                if window is not None:
                    part.release()
        return out

    def _view(self, positions: np.ndarray) -> np.ndarray | None:
        first, last, (starts, addresses) = int(positions[0]), int(positions[-1]), self._runs
        run = starts.searchsorted(first, "right") - 1
        if last - first + 1 != len(positions) or last >= starts[run + 1]:
            return None
        dtype, owner = self._dtypes[self._run_dtypes[run]], self._owners[self._run_owners[run]]
        if isinstance(owner, MappedFile) and not owner.is_ready:
            return None
        buffer = owner.buffer
        offset = addresses[run] - buffer.address + (first - starts[run]) * self.dimension * dtype.itemsize
        view = np.frombuffer(buffer, dtype, len(positions) * self.dimension, offset).reshape(-1, self.dimension)
        return view if dtype == self.dtype and view.flags.aligned else None


class StructuredVectors:
    """A snapshot's sparse or factored rows."""

    def __init__(self, segments: Sequence[Segment], form: str, shape: Sequence[int]) -> None:
        from fastidx.vectors.forms import FORMS

        self._form, self._shape = FORMS[form], (math.prod(shape),) if form == "sparse" else tuple(shape)
        self._batches = [(s.files["vectors"], batch) for s in segments for batch in s.vector_batches]
        self._decoded: dict[int, Structured] = {}
        self._starts = np.cumsum([0, *(len(batch) for _, batch in self._batches)])
        self._files = [segment.files["vectors"] for segment in segments]
        size = sum(batch[0].get_total_buffer_size() * (1 + _holds_sets(batch)) for _, batch in self._batches)  # as read
        self.row_bytes = max(16, size // max(1, int(self._starts[-1])))
        self.row_values = self.row_bytes // 4

    def take(self, positions: np.ndarray, window: int | None = None) -> Structured:
        """The rows at ascending positions."""
        parts: list[Any] = []
        for number, rows in self._by_batch(positions):
            with self.loaded((rows + self._starts[number]).view):
                parts.append(self._batch(number)[rows])
            if window is not None:
                self._batches[number][0].release()
        if not parts:
            return self._form.empty(self._shape)
        return parts[0] if len(parts) == 1 else self._form.concatenate(parts)

    def _by_batch(self, positions: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        edges = positions.searchsorted(self._starts)
        for number in np.flatnonzero(np.diff(edges)).tolist():
            yield number, positions[edges[number] : edges[number + 1]] - self._starts[number]

    def loaded(self, positions_of: Callable[[], np.ndarray]) -> AbstractContextManager[None]:
        """Inside it, the rows at the positions may be read through `runs`."""
        return rows_loaded(
            self._files if self._form.form != "sparse" else (),
            lambda: ((self._batches[number][1][0], rows) for number, rows in self._by_batch(np.sort(positions_of()))),
        )

    @cached_property
    def runs(self) -> Runs:
        from fastidx.vectors.products import runs_of

        batches = []
        for number, (file, _) in enumerate(self._batches):
            batches.append(self._batch(number))
            file.release()
        return runs_of(batches)

    @cached_property
    def sets(self) -> Sets:
        """The columns of every sparse row."""
        addresses, sizes = np.empty(self._starts[-1], np.int64), np.empty(self._starts[-1], np.int32)
        for number, (file, _) in enumerate(self._batches):
            rows: Any = self._batch(number)
            own = slice(*self._starts[number : number + 2])
            addresses[own], sizes[own] = address_of(rows.indices) + 4 * rows.indptr[:-1], np.diff(rows.indptr)
            file.release()
        return Sets(addresses, sizes)

    @cached_property
    def norms(self) -> np.ndarray:
        """Squared, of every factored row. Format 1 does not store them."""
        from fastidx.vectors.products import squared_norms

        parts = [np.empty(0)]
        for number, (file, batch) in enumerate(self._batches if self._form.form != "sparse" else ()):
            with file.decoding():
                is_stored = "norm" in batch.schema.names
                load([file], whole_ranges(batch[-1].buffers()))
                parts.append(values_of(batch["norm"], np.float64) if is_stored else squared_norms(self._batch(number)))
        return np.concatenate(parts)

    def _batch(self, number: int) -> Structured:
        if number not in self._decoded:
            file, batch = self._batches[number]
            if self._form.form == "sparse":  # decoding checks every row
                load([file], whole_ranges(batch[0].buffers()))
            try:
                if _holds_sets(batch):
                    form: Any = self._form
                    self._decoded[number] = form.from_arrow_sets(batch[0], self._shape[0], file.is_trusted)
                else:
                    self._decoded[number] = self._form.from_arrow(batch[0], self._shape)
            except InputError as error:
                raise damaged(file.path, "holds a malformed row") from error
        return self._decoded[number]


def _holds_sets(batch: pa.RecordBatch) -> bool:
    """Those are stored without their values."""
    return pa.types.is_struct(kind := batch.schema.types[0]) and kind.names == ["dimension", "indices"]
