"""Copies a build's vectors while it hashes them. One file takes one writer, so a copy made first leaves cores idle.

The build starts as if with copy_vectors=False, and swaps each segment's links for its copy at the end.
"""

import contextlib
import dataclasses
import itertools
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastidx._util.threads import spans
from fastidx.context import Context
from fastidx.errors import CorruptIndexError, InputError
from fastidx.io.places import Url
from fastidx.sources import Source
from fastidx.store.files import require_space, sync
from fastidx.store.manifest import FileEntry
from fastidx.store.segment_writer import write_linked_vectors
from fastidx.views.reader import ViewReader
from fastidx.views.samples import ConsecutiveRows
from fastidx.writing.ingest import NARROW_TYPES, fits_type
from fastidx.writing.writer import IndexWriter

_LEAST_BYTES = 1 << 24  # less is copied before a second thread would help [peers]


def can_copy_late(source: Source, context: Context) -> bool:
    """For a file that is a header and then its rows as they will be stored, and that stays in memory once read."""
    if context.threads == 1 or context.workers is not None or source.form != "dense" or source.id_type is not None:
        return False
    size = (source.rows or 0) * math.prod(source.shape) * source.dtype.itemsize
    if len(source.files) != 1 or isinstance(source.files[0], Url) or size < _LEAST_BYTES or context.window(size):
        return False
    first = next(source.chunks(context.chunk_bytes, 0, 1))
    if first.location is None or first.location[1] + size != os.path.getsize(first.location[0]):
        return False
    rows = np.asarray(first.vectors)
    return rows.itemsize < 4 or not any(fits_type(rows[0], k) for k in NARROW_TYPES if k.itemsize < rows.itemsize)


@contextlib.contextmanager
def copying(writer: IndexWriter) -> Iterator[None]:
    """While the block runs, copy the vectors of any segments that are linked."""
    if not writer.manifest.linked:
        yield
        return
    snapshot, background, stopped = writer.snapshot, writer.transaction.background, threading.Event()
    linked = [number for number, segment in enumerate(snapshot.segments) if "links" in segment.files]
    require_space(snapshot.folder, sum(snapshot.segments[n].rows for n in linked) * snapshot.vectors.row_bytes)
    copies: dict[int, FileEntry] = {}
    reader = writer.reader()
    background.queue(lambda: copies.update({number: _copy(reader, number, stopped) for number in linked}))
    try:
        yield
        background.wait()
    finally:
        stopped.set()
    try:
        snapshot.check_linked()
    except CorruptIndexError:
        raise InputError(f"{writer.manifest.linked[0].path} changed while it was being read") from None
    segments = list(writer.manifest.segments)
    for number, file in copies.items():
        files = {role: entry for role, entry in segments[number].files.items() if role != "links"}
        segments[number] = dataclasses.replace(segments[number], files={"vectors": file, **files})
    writer.change(segments=tuple(segments), linked=())


def _copy(reader: ViewReader, number: int, stopped: threading.Event) -> FileEntry:
    """If it is stopped, the file is short, and is swept away with the job's others."""
    snapshot, read = reader.view.snapshot, ConsecutiveRows(reader, number)
    vectors, segment = snapshot.vectors, snapshot.segments[number]
    every = spans(segment.rows, reader.context.chunk_bytes // vectors.row_bytes)
    parts = itertools.takewhile(lambda _: not stopped.is_set(), every)
    file = write_linked_vectors(segment, map(read, parts), vectors.row_values)
    if not stopped.is_set():
        sync(Path(snapshot.folder) / file.name)
    return file
