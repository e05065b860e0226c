"""TEXMEX .fvecs, .bvecs and .ivecs: each row is its dimension as an int32, then its values."""

from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

from fastidx.errors import InputError
from fastidx.io.files import first_bytes, size_of
from fastidx.sources.array import ArrayReader, MappedSource
from fastidx.sources.base import NoRows, Reader
from fastidx.sources.chunk import Chunk
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.lists import wrong_length

_TYPES = {".fvecs": "<f4", ".bvecs": "u1", ".ivecs": "<i4"}
_PREFIX_BYTES = 4


class VecsReader(ArrayReader):
    """The reader of a TEXMEX file."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        file, dtype = MappedSource.open(path), np.dtype(_TYPES[PurePath(path).suffix.lower()])
        size = file.buffer.size
        self._dimension = int.from_bytes(first_bytes(path, _PREFIX_BYTES), "little", signed=True)
        row_bytes = _PREFIX_BYTES + self._dimension * dtype.itemsize
        if self._dimension < 1 or size % row_bytes:
            raise InputError(
                f"{name} is cut off or damaged: {size:,} bytes are not whole rows of dimension {self._dimension:,}"
            )
        self._source, self._records = file, np.frombuffer(file.buffer, np.uint8).reshape(-1, row_bytes)
        super().__init__(self._records[:, _PREFIX_BYTES:].view(dtype), name, request, file)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        step = self._rows_in(chunk_bytes)
        for first in range(start, len(self._records), step):
            records = self._source.fetched(self._records[first : first + step])
            declared = records[:, :_PREFIX_BYTES].view("<u4")[:, 0]
            wrong = np.flatnonzero(declared != self._dimension).tolist()
            faults = {row: wrong_length(int(declared[row]), self._dimension) for row in wrong}
            yield self._chunk(records[:, _PREFIX_BYTES:].view(self._array.dtype), first).with_faults(faults)


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return VecsReader(path, name, request) if size_of(path) else NoRows(name)
