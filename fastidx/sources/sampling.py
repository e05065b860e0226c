"""Draws a sample of a source of queries that does not depend on how the source is cut into chunks."""

from __future__ import annotations

import contextlib
import dataclasses
import pickle
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from fastidx._util.scrambling import scrambled
from fastidx.errors import writing
from fastidx.sources.base import Source
from fastidx.sources.chunk import Chunk, rows_between
from fastidx.sources.coercion import coerced, require_usable, unusable
from fastidx.vectors.base import Vectors, joined


def sample_of(source: Source, form: str, size: int, chunk_bytes: int) -> tuple[Vectors | None, int]:
    """(`size` rows of a source, or all, or None if it is empty; the number of its rows).

    They are the rows of `sampled_numbers`, in that order. Only the sampled rows are checked.
    """
    kept: Any = None
    keys, count = np.empty(0, np.uint64), 0
    for chunk in coerced(source, form, chunk_bytes, queries=True):
        own = scrambled(np.arange(count, count + len(chunk)))
        keys, count = np.concatenate([keys, own]), count + len(chunk)
        if len(keys) > size:
            keys = np.partition(keys, size - 1)[:size]
        if (chosen := own <= keys.max()).any():
            rows = chunk.vectors[chosen]
            if unusable(Chunk(rows, chunk.origin, 0)) or chunk.faults:
                require_usable(chunk)
            kept = (
                (own[chosen], rows)
                if kept is None
                else (np.concatenate([kept[0], own[chosen]]), joined([kept[1], rows]))
            )
            order = np.argsort(kept[0])[:size]
            kept = kept[0][order], kept[1][order]
        chunk.release()
    return None if kept is None else kept[1], count


@contextlib.contextmanager
def rereadable(source: Source, chunk_bytes: int) -> Iterator[Source]:
    """The source, or a copy of it if it can be read only once. A large copy goes to a temporary file."""
    if not source.reads_once:
        yield source
        return
    with tempfile.SpooledTemporaryFile(chunk_bytes) as file:
        yield _Spooled(source, file, chunk_bytes)


class _Spooled(Source):
    def __init__(self, source: Source, file: IO[bytes], chunk_bytes: int) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self._file, self._offsets, self.rows = file, [], 0
        for chunk in source.chunks(chunk_bytes):
            self._offsets.append(file.tell())
            self.rows += len(chunk)
            with writing(tempfile.gettempdir()):
                pickle.dump(dataclasses.replace(chunk, mapped=()), file, pickle.HIGHEST_PROTOCOL)

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        return rows_between(map(self._chunk_at, self._offsets), chunk_bytes, start, stop)

    def _chunk_at(self, offset: int) -> Chunk:
        self._file.seek(offset)
        return pickle.load(self._file)  # this process wrote it, to a file that has no name
