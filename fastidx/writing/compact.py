"""Rewrites the live rows as one segment, with a model and a calibration fitted to them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fastidx._util.progress import Advance, bar
from fastidx.store.files import require_space
from fastidx.store.links import links_to
from fastidx.store.segment import MOST_SEGMENT_ROWS
from fastidx.store.segment_writer import SegmentBatch, copied
from fastidx.store.vectors import DenseVectors
from fastidx.store.view import IndexView
from fastidx.writing.job import Job
from fastidx.writing.segments import Numbered, write_segments
from fastidx.writing.writer import IndexWriter


def compact(writer: IndexWriter) -> None:
    view, job, folder = IndexView(writer.snapshot), writer.job, writer.transaction.folder
    view.snapshot.check_all()  # or damaged rows would be copied under a fresh checksum
    own_bytes = sum(file.size for file in writer.manifest.all_files())
    require_space(folder, own_bytes * view.rows // max(1, int(view.snapshot.bases[-1])))
    still_linked: dict[int, int] = {}
    with bar(job.progress, "merging", view.rows) as advance:
        batches = _live_batches(view, job, still_linked, advance)
        written = list(write_segments(batches, folder, writer.transaction.version, job, MOST_SEGMENT_ROWS, math.inf))
    writer.change(
        segments=tuple(entry for entry, _ in written),
        cohorts=tuple(sorted({*map(view.rows_before, writer.manifest.cohorts)})),
        linked=tuple(writer.manifest.linked[number] for number in still_linked),
    )
    view.snapshot.release()
    writer.fit()
    writer.write_inverted_lists()
    writer.calibrate()


def _live_batches(view: IndexView, job: Job, still_linked: dict[int, int], advance: Advance) -> Iterator[Numbered]:
    """Fills `still_linked` with old number -> new number, for the linked files that hold a live row."""
    snapshot, done = view.snapshot, 0
    vectors, window = snapshot.vectors, snapshot.window(job.memory, 1)
    for positions in view.position_batches(max(1, job.chunk_bytes // (vectors.row_bytes + snapshot.columns.row_bytes))):
        segment = snapshot.segments[snapshot.bases.searchsorted(positions[0], "right") - 1]
        (rows,) = snapshot.columns.take(positions).combine_chunks().to_batches()
        segment.release("rows")
        if "links" in segment.files and isinstance(vectors, DenseVectors):
            row_bytes = vectors.dimension * np.dtype(segment.entry.dtype).itemsize
            files, offsets = vectors.locate(positions)
            distinct, places = np.unique(files, return_inverse=True)
            numbers = np.array([still_linked.setdefault(file, len(still_linked)) for file in distinct.tolist()])
            batch = SegmentBatch(rows, "links", links_to(numbers[places], offsets, row_bytes), segment.entry.dtype)
        else:
            batch = copied(rows, vectors.take(positions, window))
        yield Numbered(batch, range(done, done + len(positions)), lambda: None)
        done += len(positions)
        advance(len(positions))
