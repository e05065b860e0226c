"""Rewrites segments as fewer: all of them on request, and the small ones as rows are added."""

import math
from collections.abc import Iterator

import numpy as np

from fastidx._util.progress import Advance
from fastidx.store.files import require_space
from fastidx.store.links import links_to
from fastidx.store.segment import MOST_SEGMENT_ROWS
from fastidx.store.segment_writer import SegmentBatch, copied
from fastidx.store.vectors import DenseVectors
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView
from fastidx.writing.segments import Numbered, write_segments
from fastidx.writing.writer import IndexWriter, check_graph

_MERGE_RATIO = 4  # a segment is merged with those after it unless it is this many times their size [upkeep]
_ALWAYS_MERGED_ROWS = 1024  # rewriting so few costs less than a search of one more segment [upkeep]
_MOST_MERGED_BYTES = 1 << 28  # the most that one add rewrites


def compact(graph: bool | None, writer: IndexWriter) -> None:
    """Leave one segment, with a model and a calibration fitted to its rows. `graph` gives it one, or takes it away."""
    if graph:
        check_graph(writer.manifest.metric, writer.manifest.form, writer.transaction.folder)
    writer.drop_graph()
    if graph is not None:
        writer.change(graph={"segments": 0} if graph else None, recipe={})
    for source in writer.snapshot.linked:
        source.check()
    merge_from(writer, 0)
    writer.fit()
    writer.write_structures()
    writer.write_graph()
    writer.calibrate()


def merge_small_segments(writer: IndexWriter, first_new: int) -> None:
    """Join new segments, which have no tables yet, to the last old ones if those are not much larger.

    Sizes then fall geometrically, so a search meets few segments, and a row is rewritten only a few times.
    """
    snapshot, first = writer.snapshot, first_new
    segments, row_bytes = snapshot.segments, snapshot.vectors.row_bytes + snapshot.columns.row_bytes
    rows = sum(segment.rows for segment in segments[first:])
    while rows and first > snapshot.manifest.graph_segments:  # the graph names its rows by their positions
        earlier = segments[first - 1]
        live = earlier.rows - earlier.entry.deleted
        # Links join only links to values of the same type.
        unlike = len({s.entry.dtype if "links" in s.files else None for s in segments[first - 1 :]}) > 1
        if (
            unlike
            or live > max(_MERGE_RATIO * rows, _ALWAYS_MERGED_ROWS)
            or (rows + live) * row_bytes > _MOST_MERGED_BYTES
        ):
            break
        first, rows = first - 1, rows + live
    if first < first_new:
        merge_from(writer, first)


def merge_from(writer: IndexWriter, first: int) -> None:
    """Replace the segments from number `first` on with their live rows, as segments without tables."""
    snapshot, manifest, context, folder = writer.snapshot, writer.manifest, writer.context, writer.transaction.folder
    for segment in snapshot.segments[first:]:
        segment.check_unpaged()
    masks = [
        np.zeros(0, np.bool_) if number < first else segment.live for number, segment in enumerate(snapshot.segments)
    ]
    view, kept, start = IndexView(snapshot, masks), manifest.segments[:first], int(snapshot.bases[first])
    own_bytes = sum(file.size for entry in manifest.segments[first:] for file in entry.files.values())
    require_space(folder, own_bytes * view.rows // max(1, int(snapshot.bases[-1]) - start))
    still_linked = {number: number for number in range(len(manifest.linked))} if first else {}
    with context.bar("merging", view.rows) as advance:
        # Files are named by their first row's number, so these start past any that this version has ingested.
        batches = _live_batches(ViewReader(view, context.serial()), manifest.next_row, still_linked, advance)
        written = list(
            write_segments(batches, folder, (writer.transaction.version,), context, MOST_SEGMENT_ROWS, math.inf)
        )
    writer.change(
        segments=(*kept, *(entry for entry, _ in written)),
        cohorts=tuple(
            sorted({min(cohort, start) + view.rows_before(cohort) * (cohort > start) for cohort in manifest.cohorts})
        ),
        linked=tuple(manifest.linked[number] for number in still_linked),
    )
    for segment in snapshot.segments[first:]:
        segment.release(*segment.files)
    for source in snapshot.linked:
        source.release()


def _live_batches(reader: ViewReader, done: int, still_linked: dict[int, int], advance: Advance) -> Iterator[Numbered]:
    """Fills `still_linked` with old number -> new number, for the linked files that hold a live row."""
    snapshot, vectors = reader.view.snapshot, reader.view.snapshot.vectors
    most = reader.context.chunk_bytes // (vectors.row_bytes + snapshot.columns.row_bytes)
    for positions in reader.view.position_batches(max(1, most)):
        segment = snapshot.segments[snapshot.bases.searchsorted(positions[0], "right") - 1]
        (rows,) = snapshot.columns.take(positions).combine_chunks().to_batches()
        segment.release_rows()
        if "links" in segment.files and isinstance(vectors, DenseVectors):
            row_bytes = vectors.dimension * np.dtype(segment.entry.dtype).itemsize
            files, offsets = vectors.locate(positions)
            distinct, places = np.unique(files, return_inverse=True)
            numbers = np.array([still_linked.setdefault(file, len(still_linked)) for file in distinct.tolist()])
            batch = SegmentBatch(rows, "links", links_to(numbers[places], offsets, row_bytes), segment.entry.dtype)
        else:
            batch = copied(rows, reader.stored(positions), snapshot.manifest.coerced_form)
        yield Numbered(batch, range(done, done + len(positions)), lambda: None)
        done += len(positions)
        advance(len(positions))
