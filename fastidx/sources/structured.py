"""Sparse or factored rows in memory."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk
from fastidx.sources.fingerprints import of_content
from fastidx.sources.options import ReadOptions
from fastidx.vectors.base import Structured
from fastidx.vectors.nested import as_floats
from fastidx.vectors.sparse import SparseRows


class StructuredReader(Reader):
    """The reader of sparse or factored rows in memory."""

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


def sparse_rows(name: str, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, dimension: int) -> SparseRows:
    """`indptr` rises from 0 to the number of values."""
    parts = indices.astype(np.int64), as_floats(values, name)
    lists = [pa.LargeListArray.from_arrays(indptr.astype(np.int64), part) for part in parts]
    try:
        return SparseRows.from_arrow(pa.StructArray.from_arrays(lists, ["indices", "values"]), (dimension,))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
