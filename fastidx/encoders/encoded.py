"""A source of texts as a source of rows."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from fastidx._util.threads import map_stream, spans
from fastidx.context import Context
from fastidx.encoders.base import TextEncoder
from fastidx.sources import Chunk, Source
from fastidx.sources.base import SCAN_BYTES
from fastidx.vectors.texts import TEXT, TextRows

_GROWTH = 16  # the most times as large as a text that its row is, with the arrays that make it
_COSTLY_ROWS = 1024  # at a time: a model sorts more into evener batches, and an interrupt loses them


class Encoded(Source):
    """The rows that an encoder makes of a source's texts."""

    def __init__(self, source: Source, encoder: TextEncoder, context: Context, queries: bool = False) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self.source, self.encoder, self.queries, self._threads = source, encoder, queries, context.threads
        self._budget, self._most_bytes = context.budget, context.chunk_bytes
        self.form, self.shape, self.dtype = encoder.form, encoder.shape, np.dtype(np.float32)
        self.rows, self.files, self.reads_once = source.rows, source.files, source.reads_once
        self.is_costly = encoder.is_costly
        self.columns = {"text": source.columns["vector"] or TEXT} | source.columns | {"vector": None}
        self._first: list[Chunk] = []  # that showed the shape, and is not to be encoded again
        self._rest: Iterator[Chunk] | None = None

    def over(self, part: Source) -> Self:
        """For a part of the texts, which a worker encodes on one of its threads."""
        return type(self)(part, self.encoder, Context(1, self._budget), self.queries)

    def find_shape(self, known: tuple[int, ...] = ()) -> None:
        """Only its output shows a model's dimension."""
        self.encoder.shape = self.encoder.shape or known
        if not self.encoder.shape:
            rest = self._parts(SCAN_BYTES, 0, None)
            if (first := next(rest, None)) is None:
                self.encoder.encode(TextRows(pa.array([""], pa.large_string())), self.queries)
            else:
                self._first, self._rest = [self._encoded(first)], rest
        self.shape = self.encoder.shape

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        first, rest, self._first, self._rest = self._first, self._rest, [], None
        if rest is None or start or stop is not None:
            first, rest = [], self._parts(chunk_bytes, start, stop)
        for chunk in itertools.chain(first, map_stream(self._encoded, rest, 1 if self.is_costly else self._threads)):
            self.kept_schema = self.source.kept_schema  # that of a stream grows
            yield chunk

    def _parts(self, chunk_bytes: int, start: int, stop: int | None) -> Iterator[Chunk]:
        most = self._budget // _GROWTH // (self._threads + 2)  # one more is being read, and one written
        for chunk in self.source.chunks(max(1, min(chunk_bytes, self._most_bytes, most)), start, stop):
            for span in spans(len(chunk), _COSTLY_ROWS if self.is_costly else len(chunk)):
                yield chunk.part(span.start, span.stop)

    def _encoded(self, chunk: Chunk) -> Chunk:
        texts: Any = chunk.vectors
        return replace(chunk, vectors=self.encoder.encode(texts, self.queries))

    def fingerprint(self) -> str | None:
        return self.source.fingerprint()

    def count_rows(self) -> int:
        self.rows = self.source.count_rows()
        return self.rows


class Adopted(Encoded):
    """Rows that were made for other indexes, by the encoder that `makers` has for each origin."""

    def __init__(self, source: Source, makers: dict[str, TextEncoder], encoder: TextEncoder) -> None:
        super().__init__(source, encoder, Context(1))
        self.makers, self.is_costly = makers, False

    def over(self, part: Source) -> Self:
        return type(self)(part, self.makers, self.encoder)

    def _encoded(self, chunk: Chunk) -> Chunk:
        return replace(chunk, vectors=self.encoder.adopted(chunk.vectors, self.makers[chunk.origin]))
