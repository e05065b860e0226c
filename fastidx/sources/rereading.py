"""Makes a stream readable twice."""

import contextlib
import dataclasses
import pickle
import tempfile
from collections.abc import Iterator
from typing import IO

from fastidx.errors import writing
from fastidx.sources.base import Source
from fastidx.sources.chunk import Chunk, rows_between
from fastidx.sources.joining import harmonised


@contextlib.contextmanager
def rereadable(source: Source, chunk_bytes: int, is_local: bool = True) -> Iterator[Source]:
    """The source, or a copy of it if it can be read only once. A large copy goes to a temporary file.

    What a model makes is copied too, unless that work is for a cluster.
    """
    if not (source.reads_once or (source.is_costly and is_local)):
        yield source
        return
    with tempfile.SpooledTemporaryFile(chunk_bytes) as file:
        yield _Spooled(source, file, chunk_bytes)


class _Spooled(Source):
    """A copy of a stream's chunks in a temporary file."""

    def __init__(self, source: Source, file: IO[bytes], chunk_bytes: int) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self._file, self._offsets, self.rows = file, [], 0
        for chunk in source.chunks(chunk_bytes):
            self._offsets.append(file.tell())
            self.rows += len(chunk)
            with writing(tempfile.gettempdir()):
                pickle.dump(dataclasses.replace(chunk, mapped=()), file, pickle.HIGHEST_PROTOCOL)
        self.kept_schema = source.kept_schema  # it has grown

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        return rows_between(map(self._chunk_at, self._offsets), chunk_bytes, start, stop)

    def _chunk_at(self, offset: int) -> Chunk:
        self._file.seek(offset)
        return harmonised(pickle.load(self._file), self, {})  # this process wrote it, to a file that has no name
