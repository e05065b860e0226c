"""Cuts a stream of batches into segments, writing one batch while the next is made."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from fastidx._util.threads import Background
from fastidx.context import Context
from fastidx.io.places import Place
from fastidx.store.manifest import SegmentEntry
from fastidx.store.segment_writer import SegmentBatch, SegmentWriter
from fastidx.store.transaction import stem


class Numbered(NamedTuple):
    """A batch, and the rows of the source that it came from."""

    batch: SegmentBatch
    rows: range  # the stretch of the source that it accounts for
    release: Callable[[], object]  # called once it is written


def write_segments(
    batches: Iterable[Numbered],
    folder: Place,
    prefix: tuple[int, ...],
    context: Context,
    most_rows: int,
    most_bytes: float,
) -> Iterator[tuple[SegmentEntry, int]]:
    """Yields each finished segment, and where its stretch of the source ends."""
    background, items = Background(context.threads), iter(batches)
    item = next(items, None)
    while item is not None:
        writer = SegmentWriter(stem(folder, *prefix, item.rows.start), item.batch, context.sort_rows(0, 1))
        rows = size = 0
        try:
            while True:
                background.run(functools.partial(_write, writer, item))
                rows, size = rows + len(item.batch.rows), size + item.batch.vectors.nbytes
                last, item = item, next(items, None)
                if item is None or not item.batch.fits_with(last.batch):
                    break
                if rows + len(item.batch.rows) > most_rows or size > most_bytes:
                    break
            background.wait()
            entry = writer.finish()
        finally:
            background.close()
            writer.close()
        yield entry, last.rows.stop


def _write(writer: SegmentWriter, item: Numbered) -> None:
    writer.add(item.batch)
    item.release()
