"""The one pass over a source: check its rows and store them, or links to them, as segments without tables."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx.arrays import WIDEST_SKETCH
from fastidx.context import Context
from fastidx.encoders.encoded import Encoded
from fastidx.encoders.faults import unusable
from fastidx.encoders.forms import FormEncoder
from fastidx.errors import InputError
from fastidx.io.places import Place
from fastidx.kernels.cpu.encode.values import narrowed
from fastidx.sources import Chunk, Source
from fastidx.sources.base import SCAN_BYTES
from fastidx.sources.joining import kept_as
from fastidx.store.files import as_arrow, require_space
from fastidx.store.growing import field_for
from fastidx.store.links import links_to
from fastidx.store.manifest import SegmentEntry
from fastidx.store.segment import MOST_SEGMENT_ROWS
from fastidx.store.segment_writer import SegmentBatch, copied
from fastidx.values.conversion import column_of
from fastidx.vectors.base import Vectors
from fastidx.writing.segments import Numbered, write_segments

NARROW_TYPES = tuple(np.dtype(kind) for kind in (np.uint8, np.int8, np.float32))
_SEGMENT_BYTES = 1 << 32  # of vectors: the most that a killed build has to copy again
_LINKED_CHUNK_BYTES = 1 << 27
_MOST_LOST = 1 / 64  # of a model's work so far: less would make more segments
_TABLE_BYTES_PER_ROW = 16  # besides the sketch

SKIPPING_REMEDY = ", or leave such rows out with on_invalid='skip' (--on-invalid skip)"


@dataclass(frozen=True)
class Intake:
    """What to read and where to put it. Small enough to send to a worker."""

    source: Source
    folder: Place
    prefix: tuple[int, ...]  # the numbers that the names of its files start with
    encoder: FormEncoder
    schema: pa.Schema  # id and the kept columns
    empty: frozenset[str]  # kept columns that have had no value, and so may still take any type
    first_row: int  # the number of the source's row 0
    tables: int
    skips: bool
    linked: tuple[str, ...] | None  # with copy_vectors=False, the paths of the index's linked files


class Ingested(NamedTuple):
    """One finished segment, and how far the source has been read."""

    entry: SegmentEntry | None  # None if every row was skipped
    stop: int  # the row of the source that comes next
    skipped: int
    first_skipped: str | None


def ingest(intake: Intake, context: Context, start: int, stop: int | None, advance: Advance) -> Iterator[Ingested]:
    """Store rows [start, stop) of the source. Each segment is named by the row that it starts at."""
    packer = _Packer(intake, context, start, stop)
    width = min(WIDEST_SKETCH, math.prod(intake.source.shape) + 15)
    # Linked rows are not copied, so they need not fit a cache, and fewer chunks mean less Python.
    chunk_bytes = context.chunk_bytes if intake.linked is None else min(_LINKED_CHUNK_BYTES, context.budget // 16)
    chunks = intake.encoder.chunks(intake.source, chunk_bytes, start, stop)
    sizes = min(MOST_SEGMENT_ROWS, context.sort_rows(width, intake.tables)), _SEGMENT_BYTES
    batches = packer.batches(chunks, advance)
    for stretch in _stretches(batches) if intake.source.is_costly else [batches]:
        for entry, end in write_segments(stretch, intake.folder, intake.prefix, context, *sizes):
            yield packer.report(entry, end)
    if packer.faults:
        yield packer.report(None, packer.row)


def check_texts(source: Source, skips: bool) -> None:
    """Before a model spends hours on them. That also gives the progress bar its end."""
    if not isinstance(source, Encoded) or not source.is_costly or source.reads_once:
        return
    rows = 0
    for chunk in source.source.chunks(SCAN_BYTES):
        if chunk.faults and not skips:
            raise InputError(f"{_first_fault(chunk, chunk.faults)}; mend the row{SKIPPING_REMEDY}")
        rows += len(chunk)
    source.rows = rows


def _first_fault(chunk: Chunk, faults: dict[int, str]) -> str:
    return f"{chunk.describe(min(faults))}: {faults[min(faults)]}"


def _stretches(batches: Iterator[Numbered]) -> Iterator[Iterator[Numbered]]:
    """Each is stored before the next is begun, so that a build that stops loses little of what a model has made."""

    def stretch(batch: Numbered | None, stop: float) -> Iterator[Numbered]:
        while batch is not None:
            yield batch
            batch = next(batches, None) if batch.rows.stop < stop else None

    return (stretch(first, first.rows.start * (1 + _MOST_LOST)) for first in batches)


class _Packer:
    """Turns chunks into batches, and keeps count of the rows that it leaves out."""

    def __init__(self, intake: Intake, context: Context, start: int, stop: int | None) -> None:
        self._threads = 1 if intake.linked is None else context.threads  # a copy's writer takes a thread too
        # Linked rows are read again when they are hashed.
        self._releases = intake.linked is None or bool(context.window(sum(map(os.path.getsize, intake.linked))))
        self._intake, self.row = intake, start
        self._stop = intake.source.rows if stop is None else stop
        self._narrow_types = list(NARROW_TYPES)
        self._kept, self._empty = intake.schema.remove(0), set(intake.empty)
        self.faults: list[tuple[int, int, str]] = []  # (row that the chunk starts at, rows skipped, the first one)

    def batches(self, chunks: Iterable[Chunk], advance: Advance) -> Iterator[Numbered]:
        foreseen = False
        for chunk in chunks:
            rows = range(self.row, self.row + len(chunk))
            batch = self._batch(chunk)
            self.row = rows.stop
            if batch is not None:
                if not foreseen and self._stop is not None:
                    row_bytes = (batch.vectors.nbytes + batch.rows.nbytes) // len(chunk) + _TABLE_BYTES_PER_ROW
                    row_bytes += min(128, math.prod(self._intake.source.shape)) + 4 * (self._intake.tables - 1)
                    require_space(self._intake.folder, (self._stop - rows.start) * row_bytes)
                foreseen = True
                yield Numbered(batch, rows, chunk.release if self._releases else lambda: None)
            advance(len(chunk))

    def report(self, entry: SegmentEntry | None, stop: int) -> Ingested:
        done, self.faults = [f for f in self.faults if f[0] < stop], [f for f in self.faults if f[0] >= stop]
        return Ingested(entry, stop, sum(count for _, count, _ in done), done[0][2] if done else None)

    def _batch(self, chunk: Chunk) -> SegmentBatch | None:
        linked = self._intake.linked
        small = None if linked is not None or chunk.faults else self._narrowed(chunk.vectors, settle=False)
        faults = unusable(chunk, self._threads) if small is None else chunk.faults
        vectors, good = chunk.vectors, np.arange(len(chunk))
        if faults:
            first = _first_fault(chunk, faults)
            if not self._intake.skips:
                raise InputError(f"{first}; mend the row{SKIPPING_REMEDY}")
            self.faults.append((self.row, len(faults), first))
            good = np.delete(good, list(faults))
            if not len(good):
                return None
            vectors = vectors[good]
        rows = self._rows(chunk, good)
        if linked is not None:
            if chunk.location is None or chunk.location[0] not in linked:
                raise InputError(unlinkable(chunk.origin))
            (path, offset), row_bytes = chunk.location, chunk.vectors.nbytes // len(chunk)
            links = links_to(np.full(len(good), linked.index(path)), offset + good * row_bytes, row_bytes)
            return SegmentBatch(rows, "links", links, vectors.dtype.name)
        small = self._narrowed(vectors, settle=True) if small is None else small
        return copied(rows, vectors if small is None else small, self._intake.encoder.form)

    def _narrowed(self, vectors: Vectors, settle: bool) -> np.ndarray | None:
        """The rows in a smaller type that holds every value exactly, as it does for pixels saved as floats.

        With `settle`, a type that fails is never tried again, so that a source changes type at most three times.
        """
        if not isinstance(vectors, np.ndarray) or vectors.itemsize < 4:
            return None
        while self._narrow_types and (kind := self._narrow_types[0]).itemsize < vectors.itemsize:
            small = narrowed(vectors, kind) if fits_type(vectors[0], kind) else None
            if small is not None or not settle:
                return small
            self._narrow_types.pop(0)
        return None

    def _rows(self, chunk: Chunk, good: np.ndarray) -> pa.RecordBatch:
        """Rows that are skipped have no say in the types."""
        first = self._intake.first_row + self.row
        if chunk.ids is None and first + len(chunk) > 2**63:
            raise InputError(f"row numbers after the index's largest id would overflow: give {chunk.origin} ids")
        ids, kept = as_arrow(np.arange(len(chunk)) + first) if chunk.ids is None else chunk.ids, chunk.kept
        if kept is None:
            kept = pa.record_batch({"id": ids})
        if len(good) < len(chunk):
            ids, kept = ids.take(as_arrow(good)), kept.take(as_arrow(good))
        self._kept = pa.schema([field_for(own, column_of(kept, own.name), self._empty) for own in self._kept])
        columns = kept_as(kept, self._kept, lambda row: chunk.describe(int(good[row]))).columns
        return pa.RecordBatch.from_arrays([ids, *columns], schema=self._kept.insert(0, self._intake.schema.field(0)))


def fits_type(row: np.ndarray, kind: np.dtype) -> bool:
    with np.errstate(all="ignore"):
        return np.array_equal(row.astype(kind), row)


def unlinkable(name: str) -> str:
    return (
        f"{name} cannot be read in place: copy_vectors=False needs a C-order .npy file or an uncompressed Arrow file "
        "of float or 8-bit vectors; leave the option out to copy them"
    )
