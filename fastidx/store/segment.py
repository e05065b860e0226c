"""One immutable segment, opened by memory map."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyarrow as pa

from fastidx.arrays import Postings
from fastidx.store.files import MappedFile, values_of
from fastidx.store.manifest import SegmentEntry, damaged
from fastidx.store.postings import read_postings
from fastidx.store.slabs import TABLE_ROLES, Slab, read_slabs

MOST_SEGMENT_ROWS = 1 << 31  # positions within a segment are uint32; across segments they are int64


class Segment:
    def __init__(self, entry: SegmentEntry, files: dict[str, MappedFile]) -> None:
        self.entry, self.files, self.rows = entry, files, entry.rows
        self._slabs: list[Slab] | None = None

    def slabs(self, width: int) -> list[Slab]:
        if self._slabs is None:
            self._slabs = read_slabs(self.files, width, self.rows)
            self.release_tables()
        return self._slabs

    @cached_property
    def postings(self) -> list[tuple[Postings, range]]:
        """(inverted lists, their rows), for a segment that has such a file."""
        parts = read_postings(self.files["postings"], self.rows)
        self.release_tables()
        return parts

    def release_tables(self) -> None:
        self.release(*TABLE_ROLES)

    def release(self, *roles: str) -> None:
        for role in roles:
            if role in self.files:
                self.files[role].release()

    @cached_property
    def row_batches(self) -> list[pa.RecordBatch]:
        """The id and the kept columns."""
        return self._whole("rows")

    @cached_property
    def vector_batches(self) -> list[pa.RecordBatch]:
        return self._whole("vectors")

    @cached_property
    def lookup(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """(ascending id keys, their positions) for some stretches of rows."""
        with self.files["lookup"].decoding():
            return [(values_of(b["key"], np.int64), values_of(b["position"], np.uint32)) for b in self._whole("lookup")]

    @cached_property
    def live(self) -> np.ndarray | None:
        """(rows,) False where a row is deleted; None if none is."""
        if not self.entry.deleted:
            return None
        live = np.ones(self.rows, np.bool_)
        with self.files["deleted"].decoding():
            for batch in self.files["deleted"].batches():
                live[values_of(batch["position"], np.uint32)] = False
        return live

    def _whole(self, role: str) -> list[pa.RecordBatch]:
        batches = self.files[role].batches()
        if sum(map(len, batches)) != self.rows:
            raise damaged(self.files[role].path, "does not hold every row")
        return batches
