"""One immutable segment, opened by memory map."""

import numpy as np
import pyarrow as pa

from fastidx._util.lazy import Memo, cached_property
from fastidx.store.files import values_of
from fastidx.store.manifest import COLUMN_ROLE, SegmentEntry, damaged
from fastidx.store.mapped import MappedFile

MOST_SEGMENT_ROWS = 1 << 31  # positions within a segment are uint32; across segments they are int64


class Segment(Memo):
    """The mapped files of some consecutive rows, by role."""

    def __init__(self, entry: SegmentEntry, files: dict[str, MappedFile]) -> None:
        self.entry, self.files, self.rows = entry, files, entry.rows
        self._updated = [role for role in files if role.startswith(COLUMN_ROLE)]

    @property
    def row_files(self) -> list[MappedFile]:
        """Those that `row_batches` lie in."""
        return [self.files[role] for role in ("rows", *self._updated)]

    def check_unpaged(self) -> None:
        """Before its rows are copied under a fresh checksum. Files with pages are checked as they are read."""
        for file in self.files.values():
            if not file.entry.pages:
                file.load_all()

    def release_structures(self) -> None:
        self.release(*self.entry.structure_roles)

    def release_rows(self) -> None:
        self.release("rows", *self._updated)

    def release(self, *roles: str) -> None:
        for role in roles:
            if role in self.files:
                self.files[role].release()

    @cached_property
    def row_batches(self) -> list[pa.RecordBatch]:
        """The id and the kept columns. Like the vectors, they must be loaded before they are read."""
        batches = self._whole("rows", loads=False)
        for role in self._updated:
            name, newer = role.removeprefix(COLUMN_ROLE), self._whole(role, loads=False)
            with self.files[role].decoding():
                batches = [_with_column(batch, name, own[name]) for batch, own in zip(batches, newer, strict=True)]
        return batches

    @cached_property
    def vector_batches(self) -> list[pa.RecordBatch]:
        return self._whole("vectors", loads=False)

    @cached_property
    def lookup(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """(ascending id digests, their positions) for some stretches of rows."""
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


def _with_column(batch: pa.RecordBatch, name: str, values: pa.Array) -> pa.RecordBatch:
    place = batch.schema.get_field_index(name)
    return batch.append_column(name, values) if place < 0 else batch.set_column(place, name, values)
