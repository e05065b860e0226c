"""An index as three Parquet files."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx._util.threads import spans
from fastidx.arrays import BUCKET_BITS, BUCKET_MASK
from fastidx.io.places import Place, Url
from fastidx.results.buckets import bucket_sizes, entries
from fastidx.results.output import new_folder, write_tables
from fastidx.results.tables import row_table
from fastidx.store.files import as_arrow
from fastidx.views.reader import ViewReader

_NONE = np.empty(0, np.int64)


def export(reader: ViewReader, folder: str | os.PathLike[str], vectors: bool) -> Place:
    labels, sizes = bucket_sizes(reader.view)
    with new_folder(folder) as place, reader.context.bar("exporting", reader.view.rows + int(sizes.sum())) as advance:
        write_tables(_rows(reader, vectors, advance), place / "rows.parquet")
        write_tables(_codes(reader, advance), place / "codes.parquet")
        write_tables([pa.table({**_split(labels), "size": as_arrow(sizes)})], place / "buckets.parquet")
    return folder if isinstance(folder, Url) else Path(folder)


def _rows(reader: ViewReader, vectors: bool, advance: Advance) -> Iterator[pa.Table]:
    view, snapshot = reader.view, reader.view.snapshot
    row_bytes = snapshot.columns.row_bytes + (8 * snapshot.vectors.row_values if vectors else 64)
    for positions in view.position_batches(max(1, reader.context.chunk_bytes // row_bytes)) if view.rows else [_NONE]:
        yield row_table(reader, positions) if vectors else snapshot.columns.take(positions)
        advance(len(positions))
        reader.release()


def _codes(reader: ViewReader, advance: Advance) -> Iterator[pa.Table]:
    columns = reader.view.snapshot.columns
    yield pa.table({"id": columns.id_array(_NONE), **_split(_NONE)})
    for positions, labels in entries(reader.view):
        order = np.argsort(positions, kind="stable")  # ids are then read in order, and compress well
        for span in spans(len(order), reader.context.chunk_bytes // 32):
            yield pa.table({"id": columns.id_array(positions[order[span]]), **_split(labels[order[span]])})
            advance(span.stop - span.start)
            reader.release()


def _split(labels: np.ndarray) -> dict[str, pa.Array]:
    return {
        "table": as_arrow((labels >> BUCKET_BITS).astype(np.int32)),
        "bucket": as_arrow(labels & BUCKET_MASK),
    }
