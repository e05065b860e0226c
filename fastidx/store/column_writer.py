"""Writes one kept column of a segment anew, with some of its values changed."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx.store.files import as_arrow, write_file
from fastidx.store.growing import widened
from fastidx.store.manifest import COLUMN_ROLE, FileEntry
from fastidx.store.mapped import loaded, whole_ranges
from fastidx.store.segment import Segment
from fastidx.values.conversion import column_of


def write_column(
    segment: Segment, name: str, rows: np.ndarray, values: pa.ChunkedArray, stem: Path
) -> dict[str, FileEntry]:
    """The file, by its role, in which the ascending rows have these values. Its batches are the segment's."""
    schema = pa.schema({name: values.type})

    def batches() -> Iterator[pa.RecordBatch]:
        first = 0
        for batch in segment.row_batches:
            start, stop = rows.searchsorted([first, first + len(batch)])
            changed = rows[start:stop] - first
            others = np.delete(np.arange(len(batch)), changed)
            parts = [widened(_stored(segment, batch, name, others), name, values.type), *values[start:stop].chunks]
            places = np.empty(len(batch), np.int64)
            places[np.concatenate([others, changed])] = np.arange(len(batch))
            yield pa.record_batch([pa.concat_arrays(parts).take(as_arrow(places))], schema=schema)
            segment.release_rows()
            first += len(batch)

    return {COLUMN_ROLE + name: write_file(Path(f"{stem}.column.arrow"), schema, batches())}


def _stored(segment: Segment, batch: pa.RecordBatch, name: str, rows: np.ndarray) -> pa.Array:
    column = column_of(batch, name)
    with loaded(segment.row_files, lambda: whole_ranges(column.buffers())):
        return column.take(as_arrow(rows))
