"""An iterable of batches, which may be readable only once."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.base import Source
from fastidx.sources.chunk import Chunk, rows_between
from fastidx.sources.fingerprints import of_content
from fastidx.sources.joining import check_alike, column_order, harmonised, require_kept
from fastidx.sources.options import ReadOptions
from fastidx.values.growth import common_schema

OpenBatch = Callable[[Any, str, ReadOptions], Source]


class Batches(Source):
    """Batches as one source. The first with rows decides the shape, and the type of the vectors and the ids.

    The kept schema of a stream grows as it is read, so a later chunk may have wider types than an earlier one.
    """

    def __init__(self, batches: Iterable[Any], name: str, request: ReadOptions, open_batch: OpenBatch) -> None:
        super().__init__(name)
        self._list = batches if isinstance(batches, (list, tuple)) else None
        self.reads_once = self._list is None
        # A stream's first batch must have every column, or a misspelt name would be found only at its end.
        self._request = request if self.reads_once or request.queries else replace(request, optional=True)
        self._open_batch = open_batch
        self._unread: Iterator[tuple[int, Any]] | None = None
        numbered = enumerate(batches)
        for number, batch in numbered:
            part = self._open(number, batch)
            if part.shape:
                self._resemble(part)
            if part.rows != 0:
                self._unread = itertools.chain([(number, batch)], numbered)
                break
        else:
            self.rows = 0
            return
        self._request = replace(request, optional=not request.queries)
        if isinstance(self.columns["vector"], list) or request.bits:
            self._request = replace(self._request, shape=self.shape)  # so that few rows cannot make a column look odd
        if self._list is not None:
            self.rows = 0
            for part in itertools.starmap(self._open, enumerate(self._list)):
                self.rows += part.count_rows()
                self.kept_schema = common_schema(self.kept_schema, part.kept_schema)
            require_kept(name, request, self.kept_schema.names)

    def reopened(self, request: ReadOptions, open_batch: OpenBatch) -> "Batches":
        """The same batches under other options, in place of this source, which must not have been read."""
        if self.rows == 0 and self.reads_once:
            return self
        unread = (batch for _, batch in self._unread or ())
        return Batches(unread if self._list is None else self._list, self.name, request, open_batch)

    def _open(self, number: int, batch: Any) -> Source:
        return self._open_batch(batch, f"batch {number} of {self.name}", self._request)

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        if self.rows != 0:
            yield from rows_between(self._read(chunk_bytes), chunk_bytes, start, stop)

    def _read(self, chunk_bytes: int) -> Iterator[Chunk]:
        numbered = self._unread if self._list is None else enumerate(self._list)
        if numbered is None:
            raise InputError(f"{self.name} can be read only once: save it to a file")
        self._unread, first = None, 0
        for number, batch in numbered:
            part = self._open(number, batch)
            if part.rows == 0:
                continue
            check_alike(part, self)
            if order := column_order(part, self):
                part = self._open_batch(batch, part.name, replace(self._request, column=order))
            self.kept_schema = common_schema(self.kept_schema, part.kept_schema)
            for chunk in part.chunks(chunk_bytes):
                chunk = replace(harmonised(chunk, self, {}), origin=self.name, first=first, lines=None)
                yield _copied(chunk) if self._list is None else chunk
                first += len(chunk)

    def fingerprint(self) -> str | None:
        return None if self._list is None else of_content(self)


def _copied(chunk: Chunk) -> Chunk:
    """A generator may fill its buffers again while the chunk is still in use."""
    return replace(
        chunk,
        vectors=chunk.vectors[np.arange(len(chunk))],
        ids=None if chunk.ids is None else pa.concat_arrays([chunk.ids]),
        kept=None if chunk.kept is None else pa.concat_batches([chunk.kept]),
        location=None,
    )
