"""What scipy.sparse.save_npz writes, read without SciPy."""

from collections.abc import Iterator

import numpy as np

from fastidx.errors import InputError
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk
from fastidx.sources.formats.zipped import ZippedArrays
from fastidx.sources.options import ReadOptions
from fastidx.sources.structured import sparse_rows
from fastidx.vectors.nested import as_floats

_OFFSETS_PER_READ = 1 << 16
_OFFSET_BYTES = 8
_INDEX_BYTES = 4


class SparseFile(Reader):
    """The reader of a saved CSR matrix."""

    def __init__(self, arrays: ZippedArrays, name: str, request: ReadOptions) -> None:
        super().__init__(name)
        request.refuse_columns(name)
        self._arrays, self.form = arrays, "sparse"
        self.dtype = as_floats(np.empty(0, arrays.members["data"].dtype), name).dtype
        shape = arrays.whole("shape").tolist()
        self._require(len(shape) == 2 and all(isinstance(size, int) and size >= 0 for size in shape), "shape")
        self._count, self._dimension = shape
        self.rows = self._count
        self._set_shape((self._dimension,), request)

    def _require(self, condition: object, part: str) -> None:
        if not condition:
            raise InputError(f"{self.name} is damaged, or is not a matrix: its {part!r} does not fit the other arrays")

    def _require_integers(self, key: str, shape: tuple[int, ...]) -> None:
        member = self._arrays.members.get(key)
        self._require(member and member.dtype.kind in "iu" and member.shape == shape, key)

    def _chunk(self, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, first: int) -> Chunk:
        return Chunk(sparse_rows(self.name, indptr, indices, values, self._dimension), self.name, first)

    def _spans(self, indptr: np.ndarray, chunk_bytes: int) -> Iterator[tuple[int, int]]:
        """Ranges of rows that hold about `chunk_bytes` each."""
        sizes = indptr * (_INDEX_BYTES + self.dtype.itemsize) + np.arange(len(indptr)) * _OFFSET_BYTES
        low = 0
        while low < len(indptr) - 1:
            high = max(low + 1, int(np.searchsorted(sizes, sizes[low] + chunk_bytes - _OFFSET_BYTES, "right")) - 1)
            yield low, high
            low = high


class CsrFile(SparseFile):
    """Rows lie in order, so the three arrays are streamed side by side."""

    def __init__(self, arrays: ZippedArrays, name: str, request: ReadOptions) -> None:
        super().__init__(arrays, name, request)
        self._require_integers("indptr", (self._count + 1,))
        self._require_integers("indices", arrays.members["data"].shape[:1])

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        arrays, start = self._arrays, min(start, self._count)
        stored = arrays.members["data"].shape[0]
        with arrays.open("indptr", start) as offsets:
            indptr = arrays.take("indptr", offsets, 1).astype(np.int64)
            skip = int(indptr[0])
            self._require(0 <= skip <= stored, "indptr")
            with arrays.open("indices", skip) as indices, arrays.open("data", skip) as values:
                for first in range(start, self._count, _OFFSETS_PER_READ):
                    more = arrays.take("indptr", offsets, min(_OFFSETS_PER_READ, self._count - first))
                    indptr = np.concatenate([indptr[-1:], more.astype(np.int64)])
                    self._require((indptr[1:] >= indptr[:-1]).all() and indptr[-1] <= stored, "indptr")
                    for low, high in self._spans(indptr, chunk_bytes):
                        count = int(indptr[high] - indptr[low])
                        parts = arrays.take("indices", indices, count), arrays.take("data", values, count)
                        yield self._chunk(indptr[low : high + 1] - indptr[low], *parts, first + low)


class UnorderedFile(SparseFile):
    """The reader of CSC and COO, which keep no row together and so are loaded whole and sorted."""

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        owners, indices = self._coordinates()
        self._require(not len(owners) or 0 <= owners.min() <= owners.max() < self._count, "shape")
        order = np.argsort(owners, kind="stable")
        owners, indices, values = owners[order].astype(np.int64), indices[order], self._arrays.whole("data")[order]
        for first in range(start, self._count, _OFFSETS_PER_READ):
            indptr = np.searchsorted(owners, np.arange(first, min(first + _OFFSETS_PER_READ, self._count) + 1))
            for low, high in self._spans(indptr, chunk_bytes):
                taken = slice(indptr[low], indptr[high])
                yield self._chunk(indptr[low : high + 1] - indptr[low], indices[taken], values[taken], first + low)

    def _coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        arrays, shape = self._arrays, self._arrays.members["data"].shape[:1]
        if "indptr" not in arrays.members:
            self._require_integers("row", shape)
            self._require_integers("col", shape)
            return arrays.whole("row"), arrays.whole("col")
        self._require_integers("indptr", (self._dimension + 1,))
        self._require_integers("indices", shape)
        counts: np.ndarray = np.diff(arrays.whole("indptr").astype(np.int64))
        self._require(((counts >= 0) & (counts <= shape[0])).all() and counts.sum() == shape[0], "indptr")
        return arrays.whole("indices"), np.repeat(np.arange(self._dimension), counts)


_READERS: dict[str, type[CsrFile | UnorderedFile]] = {"csr": CsrFile, "csc": UnorderedFile, "coo": UnorderedFile}


def open_sparse(arrays: ZippedArrays, name: str, request: ReadOptions) -> Reader:
    layout = str(arrays.whole("format").astype(str)[0])
    if layout not in _READERS:
        raise InputError(f"{name} holds a sparse matrix in {layout!r} form: save matrix.tocsr() instead")
    return _READERS[layout](arrays, name, request)
