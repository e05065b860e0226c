"""What every source offers, and the part of it that all readers share."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pyarrow as pa

from fastidx._util.limits import MAX_DENSE_DIMENSION, MAX_ORDER, MAX_SPARSE_DIMENSION
from fastidx.errors import FastidxError, InputError
from fastidx.sources.chunk import Chunk, rows_between
from fastidx.sources.options import OPEN_DIMENSION, ReadOptions

SCAN_BYTES = 1 << 22  # chunk size of the passes that a source makes for itself
_DAMAGED = "it is cut off or damaged, or is not in the format that its name says: write or copy it again"


class Source(ABC):
    """Rows of one shape and type, to be read in order."""

    reads_once = False
    is_costly = False  # a model makes its rows, so none should be made twice

    def __init__(self, name: str) -> None:
        self.name = name
        self.shape: tuple[int, ...] = ()  # of one row; () while no row has shown it
        self.form = "dense"
        self.dtype: np.dtype = np.dtype(np.float32)
        self.rows: int | None = None
        self.id_type: pa.DataType | None = None
        self.kept_schema = pa.schema([])
        self.columns: dict[str, Any] = {"vector": None, "id": None, "ignored": []}
        self.files: list[str] = []
        self.original_schema = pa.schema([])  # of the first table, with its metadata, where every column is kept

    @abstractmethod
    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        """Rows [start, stop) in non-empty chunks of at most about `chunk_bytes` of vectors, which stay valid."""

    @property
    def inner(self) -> "Source | None":
        """The source of the same rows that this one adds to or alters, if there is one."""
        return getattr(self, "source", None)

    def fingerprint(self) -> str | None:
        """A digest that changes when the source does, or None if it can be read only once."""
        return None

    def count_rows(self) -> int:
        if self.rows is None:
            raise InputError(f"{self.name} can be read only once, so its rows cannot be counted: save it to a file")
        return self.rows

    def _resemble(self, other: "Source") -> None:
        self.shape, self.form, self.dtype = other.shape, other.form, other.dtype
        self.id_type, self.kept_schema, self.columns = other.id_type, other.kept_schema, other.columns
        self.original_schema = other.original_schema


class Stored(ABC):
    """Rows that have ids and columns of their own, and know how to open them."""

    @abstractmethod
    def open(self, request: ReadOptions) -> Source: ...


class Reader(Source):
    """One file, or one object in memory."""

    reusable = False  # True if it is slow to open, and holds nothing that is large or cannot be pickled

    @abstractmethod
    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        """Chunks from row `start`, or from an earlier row if the format cannot skip, to the end."""

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        if self.rows != 0:
            yield from rows_between(self._read(chunk_bytes, start), chunk_bytes, start, stop)

    def options_for_parts(self, request: ReadOptions, others: Iterable[Self]) -> ReadOptions:
        """The options under which this file and the `others` after it are read alike."""
        return request

    def _rows_in(self, chunk_bytes: int) -> int:
        return max(1, chunk_bytes // (math.prod(self.shape) * self.dtype.itemsize))

    def _set_shape(self, found: tuple[int, ...], request: ReadOptions) -> None:
        """Check the shape of the rows against the limits and against the shape that the caller expects."""
        dimension, expected = math.prod(found), request.shape
        if not found or (dimension == 0 and self.rows == 0):
            return
        if dimension == 0:
            raise InputError(f"{self.name} has vectors of dimension 0")
        if len(found) > MAX_ORDER:
            raise InputError(f"{self.name} has tensors of order {len(found)}, above the limit of {MAX_ORDER}")
        limit = {"dense": MAX_DENSE_DIMENSION, "sparse": MAX_SPARSE_DIMENSION}.get(self.form)
        if limit and dimension > limit:
            raise InputError(f"{self.name} has dimension {dimension:,}, above the limit of {limit:,}")
        if self.form == "dense" and is_unpacked(found, request):
            self.shape = found
            return
        if expected and not same_rows(found, expected) and (self.form, expected) != ("sparse", (OPEN_DIMENSION,)):
            raise InputError(f"{self.name} has {shape_words(found)}, but {shape_words(expected)} is expected")
        # Factors belong to their own modes, so they cannot take another shape.
        self.shape = expected if expected and self.form in ("dense", "sparse") else found


class NoRows(Reader):
    """An empty file, which does not show its shape or columns."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.rows = 0

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        return iter(())


def same_rows(one: tuple[int, ...], other: tuple[int, ...]) -> bool:
    """Whether two row shapes are equal, or one is the other flattened."""
    return one == other or (1 in (len(one), len(other)) and math.prod(one) == math.prod(other))


def is_unpacked(found: tuple[int, ...], request: ReadOptions) -> bool:
    """Whether rows of this shape have a number for each bit of the packed rows that are expected."""
    count = math.prod(found)
    return request.bits and count != request.dimension == -(-count // 8)


def shape_words(shape: tuple[int, ...]) -> str:
    if shape == (OPEN_DIMENSION,):
        return f"dimension {OPEN_DIMENSION} (sparse rows of any tokens)"
    return f"dimension {shape[0]}" if len(shape) == 1 else f"shape {shape} (dimension {math.prod(shape)})"


@contextmanager
def reading(name: str, trouble: str | None = _DAMAGED) -> Iterator[None]:
    """Report a failure to decode as one line. The libraries raise nearly every kind of error on a damaged file.

    `trouble` is said in place of the library's own words, which name its internals.
    """
    try:
        yield
    except FastidxError:
        raise
    except Exception as error:
        if isinstance(error, MemoryError) and not isinstance(error, pa.ArrowException):
            raise
        if isinstance(error, OSError) and error.errno:
            reason = os.strerror(error.errno)
        else:
            reason = trouble or " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{name} cannot be read: {reason}") from error
