"""Sparse or factored rows in memory."""

from __future__ import annotations

from collections.abc import Iterator

from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk
from fastidx.sources.fingerprints import of_content
from fastidx.sources.options import ReadOptions
from fastidx.vectors.base import Structured


class StructuredReader(Reader):
    def __init__(self, vectors: Structured, name: str, request: ReadOptions) -> None:
        super().__init__(name)
        request.refuse_columns(name)
        self._vectors, self.form, self.rows = vectors, vectors.form, len(vectors)
        self.dtype = vectors.dtype
        self._set_shape(vectors.shape[1:], request)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        step = max(1, chunk_bytes * len(self._vectors) // max(1, self._vectors.nbytes))
        for first in range(start, len(self._vectors), step):
            yield Chunk(self._vectors[first : first + step], self.name, first)

    def fingerprint(self) -> str:
        return of_content(self)
