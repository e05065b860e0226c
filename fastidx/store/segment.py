"""One immutable segment, opened by memory map."""

from __future__ import annotations

from contextlib import AbstractContextManager

import numpy as np
import pyarrow as pa

from fastidx._util.lazy import cached_property
from fastidx.arrays import Postings
from fastidx.ivf.slabs import TABLE_ROLES, Slab, read_slabs
from fastidx.sparse.file import read_postings
from fastidx.store.files import values_of
from fastidx.store.manifest import SegmentEntry, damaged
from fastidx.store.mapped import MappedFile, load, loaded

MOST_SEGMENT_ROWS = 1 << 31  # positions within a segment are uint32; across segments they are int64


class Segment:
    def __init__(self, entry: SegmentEntry, files: dict[str, MappedFile]) -> None:
        self.entry, self.files, self.rows = entry, files, entry.rows
        self._slabs: list[Slab] | None = None
        self._has_terms = False

    def read_layout(self, width: int) -> None:
        _ = self.slabs(width) if width else self.postings, "vectors" in self.files and self.vector_batches

    def slabs(self, width: int) -> list[Slab]:
        """Their blocks must be loaded before they are read."""
        if self._slabs is None:
            self._slabs = read_slabs(self.files, width, self.rows)
            self.release_tables()
        return self._slabs

    def slabs_with_terms(self, width: int) -> list[Slab]:
        """All of their blocks but the codes may be read."""
        slabs, file = self.slabs(width), self.files["sketches"]
        if not self._has_terms and not file.is_ready:
            for slab in slabs:
                load([file], slab.term_ranges())
                file.release()
        self._has_terms = True
        return slabs

    def loaded(self, slab: Slab, slots: np.ndarray | None = None) -> AbstractContextManager[None]:
        """Inside it, some slots of one of its slabs may be read, or all."""
        return loaded(
            [self.files["sketches"]], lambda: slab.ranges() if slots is None else slab.ranges(slots, slots + 1)
        )

    @cached_property
    def postings(self) -> list[tuple[Postings, range]]:
        """(inverted lists, their rows), for a segment that has such a file."""
        parts = read_postings(self.files["postings"], self.rows)
        self.release_tables()
        return parts

    def check_unpaged(self) -> None:
        """Before its rows are copied under a fresh checksum. Files with pages are checked as they are read."""
        for file in self.files.values():
            if not file.entry.pages:
                file.load_all()

    def release_tables(self) -> None:
        self.release(*TABLE_ROLES)

    def release(self, *roles: str) -> None:
        for role in roles:
            if role in self.files:
                self.files[role].release()

    @cached_property
    def row_batches(self) -> list[pa.RecordBatch]:
        """The id and the kept columns. Like the vectors, they must be loaded before they are read."""
        return self._whole("rows", loads=False)

    @cached_property
    def vector_batches(self) -> list[pa.RecordBatch]:
        return self._whole("vectors", loads=False)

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

    def _whole(self, role: str, loads: bool = True) -> list[pa.RecordBatch]:
        batches = self.files[role].batches(loads)
        if sum(map(len, batches)) != self.rows:
            raise damaged(self.files[role].path, "does not hold every row")
        return batches
