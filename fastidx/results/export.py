"""An index as three Parquet files."""

from __future__ import annotations

import os
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance, bar
from fastidx._util.threads import spans
from fastidx.arrays import BUCKET_BITS, BUCKET_MASK
from fastidx.results.buckets import bucket_sizes, entries
from fastidx.results.output import new_folder, write_tables
from fastidx.results.tables import row_table
from fastidx.store.files import as_arrow
from fastidx.store.snapshot import Snapshot
from fastidx.views.view import IndexView

_BATCH_BYTES, _BATCH_ROWS = 1 << 23, 1 << 18
_NONE = np.empty(0, np.int64)


def export(
    snapshot: Snapshot, folder: str | os.PathLike[str], vectors: bool, memory: int, progress: bool | None
) -> None:
    keys, sizes = bucket_sizes(snapshot)
    total = snapshot.manifest.live_rows + int(sizes.sum())
    with new_folder(folder) as place, bar(progress, "exporting", total) as advance:
        write_tables(_rows(snapshot, vectors, memory, advance), place / "rows.parquet")
        write_tables(_codes(snapshot, memory, advance), place / "codes.parquet")
        write_tables([pa.table({**_split(keys), "size": as_arrow(sizes)})], place / "buckets.parquet")


def _rows(snapshot: Snapshot, vectors: bool, memory: int, advance: Advance) -> Iterator[pa.Table]:
    window, view = snapshot.window(memory, 1), IndexView(snapshot)
    row_bytes = snapshot.columns.row_bytes + (8 * snapshot.vectors.row_values if vectors else 64)
    if not view.rows:
        yield row_table(snapshot, _NONE, vectors)
    for positions in view.position_batches(max(1, min(_BATCH_BYTES, memory // 16) // row_bytes)):
        yield row_table(snapshot, positions, vectors, window)
        advance(len(positions))
        if window is not None:
            snapshot.release()


def _codes(snapshot: Snapshot, memory: int, advance: Advance) -> Iterator[pa.Table]:
    yield pa.table({"id": snapshot.columns.id_array(_NONE), **_split(_NONE)})
    for positions, keys in entries(snapshot):
        order = np.argsort(positions, kind="stable")  # ids are then read in order, and compress well
        for span in spans(len(order), min(_BATCH_ROWS, memory // 256)):
            yield pa.table({"id": snapshot.columns.id_array(positions[order[span]]), **_split(keys[order[span]])})
            advance(span.stop - span.start)
            if snapshot.window(memory, 1) is not None:
                snapshot.release()


def _split(keys: np.ndarray) -> dict[str, pa.Array]:
    return {
        "table": as_arrow((keys >> BUCKET_BITS).astype(np.int32)),
        "bucket": as_arrow(keys & BUCKET_MASK),
    }
