"""Sparse rows in compressed form."""

import functools
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_SPARSE_DIMENSION
from fastidx.arrays import Ragged
from fastidx.errors import InputError
from fastidx.vectors.base import Structured
from fastidx.vectors.nested import (
    as_floats,
    as_offsets,
    is_list,
    offsets_of,
    open_list,
    read_numbers,
    struct_fields,
    wrap_numbers,
)

_MOST_SHARED_ONES = 1 << 22


class _Ones(bytearray):
    """The memory of `ones`, by which they are known again."""


def ones(count: int) -> np.ndarray:
    """The values of sets, which share their memory."""
    size = 1 << int(count).bit_length()
    values = np.ndarray(count, np.float32, _shared_ones(size) if size <= _MOST_SHARED_ONES else _new_ones(count))
    values.flags.writeable = False
    return values


def _new_ones(count: int) -> _Ones:
    np.frombuffer(memory := _Ones(4 * count), np.float32).fill(1)
    return memory


_shared_ones = functools.cache(_new_ones)


class SparseRows(Structured):
    """Rows in CSR form: row i has `values[indptr[i]:indptr[i + 1]]` at those `indices`, which rise strictly.

    The constructor trusts its arrays; the `from_` methods check theirs.
    """

    form = "sparse"

    def __init__(self, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, dimension: int) -> None:
        self.dimension = _checked_dimension(dimension)
        self.indptr = np.ascontiguousarray(indptr, np.int64)
        self.indices = np.ascontiguousarray(indices, np.int32)
        self.values = as_floats(values, "sparse values")

    @classmethod
    def from_scipy(cls, matrix: Any) -> Self:
        """Any SciPy sparse matrix or array; a one-dimensional one is a single row."""
        if matrix.ndim > 2:
            raise InputError(f"a sparse array must have one or two axes, not {matrix.ndim}")
        rows = (matrix.reshape((1, -1)) if matrix.ndim == 1 else matrix).tocsr()
        indptr = rows.indptr.astype(np.int64, copy=False)
        if indptr[0] or (indptr[1:] < indptr[:-1]).any() or indptr[-1] > min(len(rows.indices), len(rows.data)):
            raise InputError("the row offsets of the sparse matrix are damaged")
        return cls._checked(indptr, rows.indices[: indptr[-1]], rows.data[: indptr[-1]], rows.shape[1])

    @classmethod
    def from_dense(cls, array: np.ndarray) -> Self:
        """The non-zeros of (rows, dimension)."""
        owners, indices = np.nonzero(array)
        return cls(np.searchsorted(owners, np.arange(len(array) + 1)), indices, array[owners, indices], array.shape[1])

    @classmethod
    def _checked(cls, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, dimension: int) -> Self:
        """Refuse indices out of range; sort each row and add up its repeats, in a copy, if that is needed."""
        dimension = _checked_dimension(dimension)
        if len(indices):
            for index in (int(indices.min()), int(indices.max())):
                if not 0 <= index < dimension:
                    raise InputError(f"sparse index {index} is outside the dimension of {dimension}")
        rows = cls(indptr, indices, values, dimension)
        rising = np.ones(len(indices) + 1, bool)
        np.greater(indices[1:], indices[:-1], out=rising[1:-1])
        rising[indptr] = True
        return rows if rising.all() else rows._sorted()

    def _sorted(self) -> Self:
        places, merged = np.unique(self.owners() * self.dimension + self.indices, return_inverse=True)
        values = np.bincount(merged, self.values).astype(self.dtype)
        indptr = np.searchsorted(places, np.arange(len(self) + 1) * self.dimension)
        return type(self)(indptr, places % self.dimension, values, self.dimension)

    def plus(self, other: Self) -> Self:
        both = self.concatenate([self, other])[np.arange(2 * len(self)).reshape(2, -1).T.reshape(-1)]
        return type(self)(both.indptr[::2], both.indices, both.values, self.dimension)._sorted()

    def as_sets(self) -> Self:
        """1 for every value that is not zero. NaN and infinity stay, to be reported."""
        if self.is_of_ones:
            return self
        kept = self.values != 0
        values = np.where(np.isfinite(self.values[kept]), np.float32(1), np.float32(np.nan))
        return type(self)(offsets_of(kept)[self.indptr], self.indices[kept], values, self.dimension)

    @property
    def is_of_ones(self) -> bool:
        """Whether its values are known to be 1, without a look at them."""
        owner = self.values.base
        return isinstance(owner.base if isinstance(owner, np.ndarray) else owner, _Ones)

    def fingerprints(self) -> np.ndarray:
        """(rows,) int64, the same for equal rows."""
        from fastidx.kernels.cpu.structured.sparse_products import sparse_fingerprints

        out = np.empty(len(self), np.uint64)
        sparse_fingerprints(self.indptr, self.indices, self.values, out)
        return out.view(np.int64)

    def owners(self) -> np.ndarray:
        """(non-zeros,) the row of each value."""
        return np.repeat(np.arange(len(self)), np.diff(self.indptr))

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.indptr) - 1, self.dimension

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.values.nbytes

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        if (
            isinstance(rows, np.ndarray)
            and rows.dtype != bool
            and len(rows)
            and (np.diff(rows) == 1).all()
            and rows[0] >= 0
        ):
            rows = slice(rows[0], rows[-1] + 1)
        if isinstance(rows, slice) and rows.step in (None, 1):
            start, stop, _ = rows.indices(len(self))
            bounds = self.indptr[start : max(start, stop) + 1]
            taken = slice(bounds[0], bounds[-1])
            return type(self)(bounds - bounds[0], self.indices[taken], self.values[taken], self.dimension)
        from fastidx.kernels.cpu.encode.copying import copy_stretches

        starts = np.ascontiguousarray(self.indptr[:-1][rows])
        indptr = offsets_of(self.indptr[1:][rows] - starts)
        indices, values = (np.empty(indptr[-1], own.dtype) for own in (self.indices, self.values))
        for whole, part in (self.indices, indices), (self.values, values):
            words = whole.itemsize // 4
            copy_stretches(whole.view(np.int32), words * starts, Ragged(words * indptr, part.view(np.int32)))
        return type(self)(indptr, indices, values, self.dimension)

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        if len(dimensions := {batch.dimension for batch in batches}) != 1:
            raise InputError(f"sparse rows must share one dimension, not {sorted(dimensions)}")
        if len(batches) == 1:
            return batches[0]
        return cls(
            np.cumsum(np.concatenate([[0], *(np.diff(batch.indptr) for batch in batches)])),
            np.concatenate([batch.indices for batch in batches]),
            np.concatenate([batch.values for batch in batches]),
            dimensions.pop(),
        )

    @classmethod
    def empty(cls, dimensions: tuple[int, ...]) -> Self:
        return cls(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0, np.float32), *dimensions)

    def scaled(self, factors: np.ndarray) -> Self:
        each = np.repeat(np.broadcast_to(factors, len(self)), np.diff(self.indptr))
        return type(self)(self.indptr, self.indices, (self.values * each).astype(self.dtype), self.dimension)

    def finite(self) -> np.ndarray:
        finite = np.ones(len(self), bool)
        if not self.is_of_ones:
            finite[np.searchsorted(self.indptr, np.flatnonzero(~np.isfinite(self.values)), "right") - 1] = False
        return finite

    def to_dense(self) -> np.ndarray:
        dense = np.zeros(self.shape, self.dtype)
        dense[self.owners(), self.indices] = self.values
        return dense

    @staticmethod
    def fits_arrow(kind: pa.StructType) -> bool:
        return {"indices", "values"} <= {field.name for field in kind if is_list(field.type)}

    def to_arrow(self) -> pa.Array:
        offsets = wrap_numbers(self.indptr)
        lists = [pa.LargeListArray.from_arrays(offsets, wrap_numbers(items)) for items in (self.indices, self.values)]
        dimension = wrap_numbers(np.full(len(self), self.dimension, np.int32))
        return pa.StructArray.from_arrays([dimension, *lists], ["dimension", "indices", "values"])

    def to_arrow_sets(self) -> pa.Array:
        """Without the values, which are all 1."""
        whole = self.to_arrow()
        return pa.StructArray.from_arrays([whole.field(0), whole.field(1)], ["dimension", "indices"])

    @classmethod
    def from_arrow_sets(cls, array: pa.Array, dimension: int, is_trusted: bool) -> Self:
        lengths, items = open_list(struct_fields(array)["indices"], "indices")
        if items.type != pa.int32() or items.null_count:
            raise InputError("the 'indices' of stored sets must be int32, none of them null")
        indices = read_numbers(items, "indices")
        return (cls if is_trusted else cls._checked)(
            as_offsets(lengths, len(array)), indices, ones(len(indices)), dimension
        )

    @classmethod
    def from_arrow(cls, array: pa.Array, dimensions: tuple[int, ...] | None = None) -> Self:
        fields = struct_fields(array)
        if not cls.fits_arrow(array.type):
            raise InputError(f"sparse rows need the lists 'indices' and 'values', not {array.type}")
        (index_lengths, indices), (value_lengths, values) = (open_list(fields[n], n) for n in ("indices", "values"))
        indptr = as_offsets(index_lengths, len(array))
        if not np.array_equal(indptr, as_offsets(value_lengths, len(array))):
            raise InputError("a sparse row has more or fewer 'values' than 'indices'")
        if pa.types.is_null(indices.type) and not len(indices):  # the type that Arrow infers from empty lists
            indices, values = pa.array([], pa.int32()), pa.array([], pa.float32())
        if not pa.types.is_integer(indices.type) or indices.null_count:
            raise InputError("the 'indices' of sparse rows must be integers, none of them null")
        dimension = _stated_dimension(fields, dimensions)
        return cls._checked(indptr, read_numbers(indices, "indices"), read_numbers(values, "values"), dimension)

    def __repr__(self) -> str:
        return f"SparseRows({len(self)} rows of dimension {self.dimension}, {len(self.values)} non-zeros)"


def _checked_dimension(dimension: object) -> int:
    return whole_number(dimension, "the sparse dimension", most=MAX_SPARSE_DIMENSION)


def _stated_dimension(fields: dict[str, pa.Array], dimensions: tuple[int, ...] | None) -> int:
    stated = set(dimensions or ())
    if "dimension" in fields and len(column := read_numbers(fields["dimension"], "dimension")):
        stated |= {column.min().item(), column.max().item()}
    if not stated:
        raise InputError("sparse rows need an integer field 'dimension' beside 'indices' and 'values'")
    if len(stated) > 1:
        raise InputError(f"sparse rows must share one dimension, not {sorted(stated)}")
    return stated.pop()
