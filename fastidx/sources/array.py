"""Dense arrays, in memory or mapped from a file."""

import math
import mmap
import os
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
from numpy.lib.array_utils import byte_bounds

from fastidx._util.memory_maps import blank_map, map_file
from fastidx.errors import InputError
from fastidx.io.files import size_of
from fastidx.io.objects import read_into
from fastidx.io.places import Url
from fastidx.sources.base import Reader, is_unpacked
from fastidx.sources.bits import SAMPLE_ROWS, are_bytes, bytes_of, integer_bytes
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.fingerprints import of_content, of_files
from fastidx.sources.options import ReadOptions
from fastidx.vectors.base import DENSE_TYPES

BFLOAT16 = np.dtype("V2")  # NumPy has no such type, and saves its values as pairs of bytes


class MappedSource(NamedTuple):
    """A shared mapping of a file, from `offset` on.

    For an object in a store the mapping is blank, and views of it only say which bytes are to be `fetched`.
    """

    path: str
    buffer: pa.Buffer
    offset: int = 0
    is_blank: bool = False

    @classmethod
    def open(cls, path: str) -> Self:
        if isinstance(path, Url):
            return cls(path, blank_map(size_of(path)), is_blank=True)
        return cls(path, map_file(path))

    def fetched(self, array: np.ndarray) -> np.ndarray:
        """The values of a view of the mapping."""
        if not self.is_blank or not array.size:
            return array
        assert isinstance(self.path, Url)
        low, high = byte_bounds(array)
        read_into(self.path, low - self.buffer.address, memoryview(values := bytearray(high - low)))
        return np.ndarray(array.shape, array.dtype, values, 0, array.strides)

    @classmethod
    def behind(cls, array: np.ndarray) -> Self | None:
        """The file of a read-only np.memmap, or of a view of one. Other modes may hold changes that it lacks."""
        while isinstance(array.base, np.ndarray):
            array = array.base
        if not (isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap) and array.mode == "r"):
            return None
        if array.filename is None or not os.path.isfile(array.filename):
            return None
        return cls(os.fspath(array.filename), pa.foreign_buffer(array.ctypes.data, array.nbytes, array), array.offset)

    def array(self, dtype: np.dtype, shape: tuple[int, ...], offset: int, name: str, order: Any = "C") -> np.ndarray:
        """The array that a header declares, which must fill the rest of the file."""
        check_size(name, dtype, shape, self.buffer.size - offset)
        return np.frombuffer(self.buffer, dtype, math.prod(shape), offset).reshape(shape, order=order)

    def pages(self, array: np.ndarray) -> pa.Buffer | None:
        """The part of the mapping that `array` is a view of."""
        low, high = (address - self.buffer.address for address in byte_bounds(array))
        return self.buffer[low:high] if 0 <= low < high <= self.buffer.size else None

    def location(self, array: np.ndarray) -> tuple[str, int] | None:
        pages = self.pages(array)
        return None if pages is None else (self.path, self.offset + pages.address - self.buffer.address)


def check_size(name: str, dtype: np.dtype, shape: tuple[int, ...], available: int) -> None:
    declared = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or declared != available:
        state = "is cut off or damaged" if declared > available else "does not match its header"
        raise InputError(f"{name} {state}: shape {shape} of {dtype.name} is {declared:,} bytes, not {available:,}")


def dense_type(dtype: np.dtype, name: str) -> np.dtype:
    """The smallest of DENSE_TYPES that holds values of `dtype`."""
    if dtype == BFLOAT16 or dtype.type.__module__ == "ml_dtypes":
        return np.dtype(np.float32)
    if dtype.kind not in "biuf":
        kind = "Python objects, which are never unpickled" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"{name} holds {kind}: vectors must be real numbers, such as float32")
    native = dtype.newbyteorder("=")
    if native in DENSE_TYPES:
        return native
    return np.dtype({1: np.uint8, 2: np.float32}.get(dtype.itemsize, np.float64))


def dense_rows(block: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """(rows, dimension) in the layout that kernels read; a view if `block` already has it."""
    if block.dtype == BFLOAT16:
        block = (block.view("<u2").astype(np.uint32) << 16).view(np.float32)
    block = np.asarray(block, dtype, order="C")
    return (block if block.flags.aligned else block.copy()).reshape(len(block), math.prod(block.shape[1:]))


def batch_shape(shape: tuple[int, ...], name: str, request: ReadOptions) -> tuple[int, ...]:
    """(rows, *row shape) of an array that may be one bare row."""
    if shape == (0,):
        return 0, 0
    if shape == request.shape or (len(shape) == 1 and (request.shape or request.is_part)):
        return 1, *shape
    if len(shape) < 2:
        raise InputError(
            f"{name} has shape {shape}, but needs one row for each vector: "
            "use reshape(1, -1) for a single vector, or reshape(-1, 1) for vectors of dimension 1"
        )
    return shape


def _first_rows(array: np.ndarray, file: MappedSource | None) -> np.ndarray:
    return np.asarray(array[:SAMPLE_ROWS] if file is None else file.fetched(array[:SAMPLE_ROWS]))


def _integers(rows: np.ndarray) -> pa.Array:
    """Hashes as a column, as they were given."""
    flat = pa.array(np.asarray(rows, rows.dtype.newbyteorder("=")).reshape(-1))
    return flat if rows.shape[1] == 1 else pa.FixedSizeListArray.from_arrays(flat, rows.shape[1])


def _hashes_shape(array: np.ndarray, request: ReadOptions, file: MappedSource | None) -> tuple[int, int] | None:
    """(rows, 1) for one integer or a flat array of them, unless they are the bytes or the bits of one row."""
    if not request.bits or array.ndim > 1 or array.dtype.kind not in "iu":
        return None
    first = _first_rows(array.reshape(-1, 1), file)
    is_one_row = array.size == request.dimension or is_unpacked((array.size,), request)
    if array.ndim and is_one_row and are_bytes(first).all() and array.dtype != np.uint64:
        return None
    return (array.size, 1) if integer_bytes(first, request, not request.is_part) else None


class ArrayReader(Reader):
    """The reader of a dense array."""

    def __init__(self, array: np.ndarray, name: str, request: ReadOptions, file: MappedSource | None = None) -> None:
        super().__init__(name)
        request.refuse_columns(name)
        self.dtype = dense_type(array.dtype, name)
        hashes = _hashes_shape(array, request, file)
        self._array = array.reshape(hashes or batch_shape(array.shape, name, request))
        self._file = file
        self.rows = len(self._array)
        self._integer_bytes = None
        if request.bits and self._array.ndim == 2:
            self._integer_bytes = integer_bytes(_first_rows(self._array, file), request, hashes is not None)
        if self._integer_bytes:
            self.dtype = np.dtype(np.uint8)
            self._set_shape((self._array.shape[1] * self._integer_bytes,), request)
            if request.keeps_all:
                self.kept_schema = pa.schema({"vector": _integers(np.zeros_like(self._array[:0])).type})
        else:
            self._set_shape(self._array.shape[1:], request)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        step = self._rows_in(chunk_bytes)
        for first in range(start, len(self._array), step):
            block = self._array[first : first + step]
            yield self._chunk(block if self._file is None else self._file.fetched(block), first)

    def _chunk(self, block: np.ndarray, first: int) -> Chunk:
        faults: Faults = {}
        rows = bytes_of(np.asarray(block), self._integer_bytes, faults) if self._integer_bytes else block
        vectors = dense_rows(rows, self.dtype)
        kept = pa.record_batch({"vector": _integers(block)}) if self.kept_schema.names else None
        if type(block) is not np.ndarray and np.ma.is_masked(block):  # numpy.ma is slow to import
            masked = np.ma.getmaskarray(block).reshape(len(vectors), -1).any(axis=1)
            faults |= dict.fromkeys(np.flatnonzero(masked).tolist(), "a value is masked")
        if faults:
            return Chunk(vectors, self.name, first, kept=kept).with_faults(faults)
        if self._file is None or (pages := self._file.pages(block)) is None:
            return Chunk(vectors, self.name, first, kept=kept)
        chunk = Chunk(vectors, self.name, first, kept=kept, location=self._file.location(vectors), mapped=(pages,))
        if chunk.location is None:
            chunk.release()  # the rows are a copy
        return chunk

    def fingerprint(self) -> str:
        if self._file is None:
            return of_content(self)
        view = self._file.location(self._array), self._array.shape, self._array.strides, self._array.dtype.str
        return of_files([self._file.path], view)
