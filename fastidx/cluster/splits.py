"""Cuts a source of files into splits of about equal size, each of which a worker can read by itself."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import pyarrow as pa

from fastidx.cluster.tasks import running
from fastidx.cluster.worker import Task
from fastidx.encoders.encoded import Encoded
from fastidx.errors import InputError
from fastidx.io.files import open_bytes
from fastidx.sources import Chunk, Source
from fastidx.sources.base import SCAN_BYTES, reading
from fastidx.sources.files import Files
from fastidx.sources.formats.registry import format_by_name
from fastidx.sources.ids import WithIds
from fastidx.sources.indexes import IndexSource
from fastidx.sources.metadata import WithMetadata

if TYPE_CHECKING:
    from distributed import Client

_MOST_SHIFT = 1 / 8  # of a split, to reach a cheap cut: more would cost more in waiting than it saves in decoding
_FEWEST_ROWS = 256


class Excerpt(Source):
    """Stretches of some files, as a source whose rows count from 0. It pickles without the other files."""

    def __init__(self, whole: Source, stretches: Sequence[tuple[Source, range]]) -> None:
        super().__init__(whole.name)
        self._resemble(whole)
        self._stretches = stretches
        self.rows = sum(len(rows) for _, rows in stretches)

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        first = 0
        for file, rows in self._stretches:
            wanted = rows[max(0, start - first) : None if stop is None else max(0, stop - first)]
            first, missing = first + len(rows), len(wanted)
            for chunk in file.chunks(chunk_bytes, wanted.start, wanted.stop) if wanted else ():
                missing -= len(chunk)
                yield chunk
            if missing:
                raise InputError(f"{file.files[0]} changed while it was being read: run the job again")


def files_of(source: Source) -> Files | IndexSource:
    files = source
    while isinstance(files, (Encoded, WithIds, WithMetadata)):
        files = files.source
    if not isinstance(files, (Files, IndexSource)):
        raise InputError(
            f"workers cannot read {source.name}, which is in this process's memory: save it as .npy or Parquet "
            "where they can see it and give the path, or leave out client="
        )
    return files


def even_spans(rows: range, count: int) -> list[range]:
    """At most `count`, and fewer where they would be tiny."""
    count = min(count, math.ceil(len(rows) / _FEWEST_ROWS))
    return [rows[len(rows) * number // count : len(rows) * (number + 1) // count] for number in range(count)]


class Splitter:
    """Knows the row at which each file starts. Files that do not state their length are counted on the workers."""

    def __init__(self, client: Client, source: Source) -> None:
        self._whole = files_of(source)
        self._files: Sequence[Source] = self._whole.split()
        works = [functools.partial(_count, file) for file in self._files if file.rows is None]
        with running(client, "count", works, None) as counted:
            counts = [next(counted) if file.rows is None else file.rows for file in self._files]
        self._firsts = [0, *itertools.accumulate(counts)]
        self.rows = self._firsts[-1]
        self._ids, self._encoded = None, source if isinstance(source, Encoded) else None
        source = source.source if isinstance(source, Encoded) else source
        if isinstance(source, WithIds):
            source.check_length(self.rows)
            self._ids, source = source.ids, source.source
        self._metadata: Splitter | None = None
        if isinstance(source, WithMetadata):
            self._metadata = Splitter(client, source.table)
            source.check_lengths(self.rows, self._metadata.rows)

    def splits(self, start: int, count: int) -> list[tuple[range, Source]]:
        """(rows, a source of just those) for about `count` splits of the rows from `start` on."""
        spans = even_spans(range(start, self.rows), count)
        cuts = {start, self.rows, *(self._cheap_cut(span.start, len(span) * _MOST_SHIFT) for span in spans[1:])}
        return [(rows, self._excerpt(rows)) for rows in itertools.starmap(range, itertools.pairwise(sorted(cuts)))]

    def _cheap_cut(self, row: int, most_shift: float) -> int:
        """A row nearby that a reader reaches without decoding the rows before it, or else `row`."""
        number = bisect.bisect_right(self._firsts, row) - 1
        path, edges = self._files[number].files[0], self._firsts[number : number + 2]
        kind = format_by_name(path)
        if kind and kind.seekable:
            return row
        if kind and kind.module == "formats.parquet":
            edges = list(itertools.accumulate(_row_group_sizes(path), initial=edges[0]))
        nearest = min(edges, key=lambda edge: abs(edge - row))
        return nearest if abs(nearest - row) <= most_shift else row

    def _excerpt(self, rows: range) -> Source:
        stretches = []
        for number in range(bisect.bisect(self._firsts, rows.start) - 1, bisect.bisect_left(self._firsts, rows.stop)):
            first, end = self._firsts[number : number + 2]
            stretches.append((self._files[number], range(max(first, rows.start) - first, min(end, rows.stop) - first)))
        excerpt: Source = Excerpt(self._whole, stretches)
        if self._metadata is not None:
            excerpt = WithMetadata(excerpt, self._metadata._excerpt(rows))
        if self._ids is not None:  # a view would pickle them all
            excerpt = WithIds(excerpt, pa.concat_arrays([self._ids[rows.start : rows.stop]]))
        return excerpt if self._encoded is None else self._encoded.over(excerpt)


def _count(file: Source, task: Task) -> int:
    rows = 0
    for chunk in file.chunks(SCAN_BYTES):
        rows += len(chunk)
        task.advance(len(chunk))  # unlike `count_rows`, this can be stopped
    return rows


def _row_group_sizes(path: str) -> list[int]:
    import pyarrow.parquet as pq

    with reading(path), open_bytes(path) as file:
        metadata = pq.read_metadata(file)
    return [metadata.row_group(number).num_rows for number in range(metadata.num_row_groups)]
