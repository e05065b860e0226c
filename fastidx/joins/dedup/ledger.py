"""Where each row of a source lies and what it is called, noted while the rows are read for their vectors."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.io.files import absolute, version_of
from fastidx.joins.dedup.shards.shard import Shard
from fastidx.sources import Chunk, Source
from fastidx.sources.base import SCAN_BYTES, reading


class _File(NamedTuple):
    """What the chunks of one origin have shown."""

    name: str
    sizes: list[int]
    lines: list[np.ndarray]


class Ledger(Source):
    """A source that remembers the file, line and id of every row. If nobody has read it through, it does so itself."""

    def __init__(self, source: Source, notes_ids: bool) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self._source, self._notes_ids, self.rows, self.files = source, notes_ids, source.rows, source.files
        self._versions = self._versions_now()
        self._noted: tuple[list[_File], pa.Array] | None = None

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        files: list[_File] = []
        ids = []
        for chunk in self._source.chunks(chunk_bytes, start, stop):
            if not files or chunk.first == 0:
                files.append(_File(chunk.origin, [], []))
            files[-1].sizes.append(len(chunk))
            files[-1].lines.extend([] if chunk.lines is None else [chunk.lines])
            ids += [chunk.ids] * self._notes_ids
            yield chunk
        if start == 0 and stop is None:
            self._noted = files, pa.chunked_array(ids, self.id_type or pa.int64()).combine_chunks()

    def ids(self, numbers: np.ndarray) -> pa.Array:
        """The numbers themselves, unless ids are noted."""
        if not self._notes_ids:
            return pa.array(numbers, pa.int64())
        return self._notes()[1].take(numbers)

    def file_names(self, numbers: np.ndarray) -> pa.Array:
        """As the user wrote them. Rows in memory have none."""
        if not self.files:
            return pa.nulls(len(numbers), pa.large_string())
        files = self._notes()[0]
        ends = np.cumsum([sum(file.sizes) for file in files])
        names = [file.name.encode(errors="replace").decode() for file in files]
        return pa.array(names, pa.large_string()).take(ends.searchsorted(numbers, "right"))

    def shards(self, rows: int, dropped: np.ndarray) -> list[Shard]:
        """One for each file. `dropped` holds ascending numbers among all the `rows`."""
        waiting, shards, first = self._notes()[0][::-1], [], 0
        for path in self.files:
            has_rows = waiting and (waiting[-1].name == path or absolute(waiting[-1].name) == path)
            file = waiting.pop() if has_rows else _File(path, [], [])
            count, lines = sum(file.sizes), np.concatenate(file.lines) if file.lines else None
            own = dropped[slice(*dropped.searchsorted([first, first + count]))] - first
            shards.append(Shard(path, count, own, lines))
            first += count
        if first != rows:
            raise InputError(
                f"{self.name} had {rows:,} rows, and now has {first:,}: run again once it has stopped changing"
            )
        return shards

    def require_unchanged(self) -> None:
        for path, then, now in zip(self.files, self._versions, self._versions_now(), strict=True):
            if then != now:
                raise InputError(f"{path} changed while it was being read: run again once it has stopped changing")

    def _versions_now(self) -> list[tuple[int, object]]:
        with reading(self.name):
            return [version_of(path) for path in self.files]

    def _notes(self) -> tuple[list[_File], pa.Array]:
        for chunk in self.chunks(SCAN_BYTES) if self._noted is None else ():
            chunk.release()
        assert self._noted is not None
        return self._noted
