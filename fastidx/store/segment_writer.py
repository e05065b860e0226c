"""Writes a segment's rows and vectors as they stream in. Its hash tables are written later, from these."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from fastidx.store.files import ArrowWriter, as_arrow, write_file
from fastidx.store.lookup import LOOKUP_SCHEMA, id_digests
from fastidx.store.manifest import FileEntry, SegmentEntry
from fastidx.store.segment import Segment
from fastidx.vectors.base import Structured, Vectors

_ROW_BATCH_BYTES = 1 << 22


class SegmentBatch(NamedTuple):
    """Consecutive rows on their way to a segment."""

    rows: pa.RecordBatch  # id and kept columns
    role: str  # "vectors", or "links" to vectors that stay in their source
    vectors: pa.RecordBatch
    dtype: str

    def fits_with(self, other: Self) -> bool:
        return (self.dtype, self.vectors.schema, self.rows.schema) == (
            other.dtype,
            other.vectors.schema,
            other.rows.schema,
        )


def vector_array(vectors: Vectors) -> pa.Array:
    return as_arrow(vectors, vectors.shape[1]) if isinstance(vectors, np.ndarray) else vectors.to_arrow()


def copied(rows: pa.RecordBatch, vectors: Any, form: str) -> SegmentBatch:
    """`form` is the manifest's `coerced_form`."""
    columns = {"vector": vectors.to_arrow_sets() if form == "sets" else vector_array(vectors)}
    if isinstance(vectors, Structured) and vectors.form != "sparse":
        from fastidx.vectors.products import squared_norms

        columns["norm"] = as_arrow(squared_norms(vectors))  # it would be half the work of every distance
    return SegmentBatch(rows, "vectors", pa.record_batch(columns), vectors.dtype.name)


class SegmentWriter:
    """A segment whose rows are being written."""

    def __init__(self, stem: Path, first: SegmentBatch, lookup_rows: int) -> None:
        """The lookup is sorted in batches of about `lookup_rows`, which bounds its memory."""
        self._stem, self._lookup_rows = stem, lookup_rows
        self._role, self._dtype = first.role, first.dtype
        self.rows = 0
        self._writers: dict[str, ArrowWriter] = {}
        self._waiting_rows: list[pa.RecordBatch] = []
        self._waiting_digests: list[np.ndarray] = []
        self._looked_up = self._waiting_bytes = 0
        self._first_id = first.rows["id"][0].as_py() if pa.types.is_integer(first.rows["id"].type) else None

    def add(self, batch: SegmentBatch) -> None:
        self._write(self._role, batch.vectors)
        digests = id_digests(batch.rows["id"])
        first = self._first_id
        if first is not None and not _counts_up(digests, first + self.rows):
            self._first_id = None
            for start in range(0, self.rows, self._lookup_rows):
                self._add_digests(np.arange(start, min(start + self._lookup_rows, self.rows)) + first)
        if self._first_id is None:
            self._add_digests(digests)
        self.rows += len(digests)
        self._waiting_rows.append(batch.rows)
        self._waiting_bytes += batch.rows.nbytes
        if self._waiting_bytes >= _ROW_BATCH_BYTES or len(self._waiting_rows) > 256:
            self._flush_rows()

    def finish(self) -> SegmentEntry:
        self._flush_rows()
        self._flush_digests()
        files = {role: writer.finish() for role, writer in self._writers.items()}
        return SegmentEntry(self.rows, self._dtype, self._first_id, files)

    def close(self) -> None:
        for writer in self._writers.values():
            writer.close()

    def _write(self, role: str, batch: pa.RecordBatch) -> None:
        if role not in self._writers:
            self._writers[role] = ArrowWriter(Path(f"{self._stem}.{role}.arrow"), batch.schema)
        self._writers[role].write(batch)

    def _flush_rows(self) -> None:
        if self._waiting_rows:
            self._write("rows", pa.concat_batches(self._waiting_rows))
            self._waiting_rows, self._waiting_bytes = [], 0

    def _add_digests(self, digests: np.ndarray) -> None:
        self._waiting_digests.append(digests.copy())
        if sum(map(len, self._waiting_digests)) >= self._lookup_rows:
            self._flush_digests()

    def _flush_digests(self) -> None:
        if self._waiting_digests:
            digests, self._waiting_digests = np.concatenate(self._waiting_digests), []
            order = np.argsort(digests)
            columns = as_arrow(digests[order]), as_arrow((order + self._looked_up).astype(np.uint32))
            self._write("lookup", pa.record_batch(list(columns), schema=LOOKUP_SCHEMA))
            self._looked_up += len(digests)


def _counts_up(digests: np.ndarray, first: int) -> bool:
    has_ends = int(digests[0]) == first and int(digests[-1]) == first + len(digests) - 1
    return has_ends and bool((np.diff(digests) == 1).all())


def write_linked_vectors(segment: Segment, parts: Iterable[Vectors], dimension: int) -> FileEntry:
    """The file that can take the place of a segment's links."""
    links, dtype = segment.files["links"].path, pa.from_numpy_dtype(np.dtype(segment.entry.dtype))
    schema = pa.schema({"vector": pa.list_(dtype, dimension)})
    batches = (pa.record_batch([vector_array(part)], schema=schema) for part in parts)
    return write_file(Path(links).with_name(links.name.replace(".links.", ".vectors.")), schema, batches)


def with_deleted(segment: Segment, rows: np.ndarray, stem: Path) -> SegmentEntry:
    """The segment's entry with a new list of deleted rows that includes these."""
    earlier = np.empty(0, np.int64) if segment.live is None else np.flatnonzero(~segment.live)
    batch = pa.record_batch({"position": as_arrow(np.union1d(earlier, rows).astype(np.uint32))})
    file = write_file(Path(f"{stem}.deleted.arrow"), batch.schema, [batch])
    return dataclasses.replace(segment.entry.with_files({"deleted": file}), deleted=len(batch))
