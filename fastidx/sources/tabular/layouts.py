"""The ways in which one column of a table can hold a whole vector in each row."""

import math
from abc import ABC, abstractmethod

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.array import dense_rows, dense_type
from fastidx.sources.chunk import Faults
from fastidx.sources.options import OPEN_DIMENSION, ReadOptions
from fastidx.sources.structured import sparse_rows
from fastidx.sources.tabular.lists import (
    element_type,
    list_lengths,
    list_rows,
    list_sizes,
    numpy_type,
    row_shape,
    to_numpy,
    wrong_length,
)
from fastidx.values.types import is_number
from fastidx.vectors.base import Vectors
from fastidx.vectors.forms import FORMS, form_of_arrow
from fastidx.vectors.nested import offsets_of


class Layout(ABC):
    """One way to hold a vector in a cell. It is made from a sample of the column's values, none of them null."""

    form = "dense"
    dtype: np.dtype = np.dtype(np.float64)
    shape: tuple[int, ...] = ()  # () if the sample does not show it
    stored_bytes = 0  # of a typical row that is not dense
    keeps_integers = False  # they are hashes or tokens, which floats would round

    def __init__(self, name: str, sample: pa.Array, request: ReadOptions) -> None:
        self._name = name
        self._inspect(sample, request)

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        """Whether the values alone show that they are vectors of this layout."""
        return False

    @staticmethod
    def suits(sample: pa.Array, request: ReadOptions) -> bool:
        """Whether to read them so if the column is chosen, though they could as well be ids, tags or counts."""
        return False

    @staticmethod
    def may_fit(sample: pa.Array) -> bool:
        """Whether to read a column that the caller names, though its values alone would be too little evidence."""
        return False

    @abstractmethod
    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None: ...

    @abstractmethod
    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        """One row for each value. Those that cannot be read go into `faults`."""

    @property
    def row_bytes(self) -> int:
        return max(1, math.prod(self.shape) * self.dtype.itemsize if self.form == "dense" else self.stored_bytes)


class Lists(Layout):
    """Lists of numbers, nested or not, and fixed-shape tensors."""

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        element = element_type(sample.type)
        return element is not None and (is_number(element) or pa.types.is_null(element))

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        self.dtype = dense_type(numpy_type(element_type(sample.type)), self._name)
        self._sizes = list_sizes(sample, request.dimension)
        self.shape = row_shape(sample.type, self._sizes)

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        return dense_rows(list_rows(values, self._sizes, faults), self.dtype)


class Structs(Layout):
    """Sparse or factored rows, as their `to_arrow` writes them."""

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        return form_of_arrow(sample.type) is not None

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        self.form = str(form_of_arrow(sample.type))
        if len(sample):
            is_stated = self.form == "sparse" and request.dimension not in (None, OPEN_DIMENSION)
            self.shape = (request.dimension or 0,) if is_stated else ()
            self._example, rows = sample[:1], self.rows(sample, {})
            self.shape, self.dtype, self.stored_bytes = rows.shape[1:], rows.dtype, rows.nbytes // len(rows)

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        missing = np.asarray(values.is_null())
        if missing.any():
            faults.update(dict.fromkeys(np.flatnonzero(missing).tolist(), "the vector is missing"))
            stand_ins = np.where(missing, len(values), np.arange(len(values)))
            values = pa.concat_arrays([values, self._example]).take(stand_ins)
        try:
            return FORMS[self.form].from_arrow(values, self.shape or None)
        except InputError as error:
            raise InputError(f"{self._name}: {error}") from error


class SparkVectors(Layout):
    """The vectors of Spark ML, which chooses for each row whether it is sparse (type 0) or dense (type 1)."""

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        return Structs.fits(sample) and sample.type.names == ["type", "size", "indices", "values"]

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        if len(sample):
            dense, sizes = self._sizes(sample)
            self.form = request.form or ("dense" if dense.any() else "sparse")
            self.shape, self.stored_bytes = (int(np.sort(sizes)[len(sizes) // 2]),), sample.nbytes // len(sample)

    def _sizes(self, values: pa.Array) -> tuple[np.ndarray, np.ndarray]:
        kinds, sizes, _, numbers = values.flatten()
        dense = to_numpy(kinds.cast(pa.int64()).fill_null(0)) == 1
        return dense, np.where(dense, list_lengths(numbers), to_numpy(sizes.cast(pa.int64()).fill_null(-1)))

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        _, _, indices, numbers = values.flatten()
        (dense, sizes), (dimension,), counts = self._sizes(values), self.shape, list_lengths(numbers)
        if self.form == "dense" and dense.all():
            return dense_rows(list_rows(numbers, self.shape, faults), self.dtype)
        good = (sizes == dimension) & (counts >= 0) & (dense | (list_lengths(indices) == counts))
        for row in np.flatnonzero(~good).tolist():
            uneven = sizes[row] == dimension
            faults[row] = "the indices and values differ in number" if uneven else wrong_length(sizes[row], dimension)
        counts = counts * good
        indptr = offsets_of(counts)
        places = np.arange(indptr[-1]) - np.repeat(indptr[:-1], counts)
        places[np.repeat(~dense, counts)] = to_numpy(indices.filter(good & ~dense).flatten().fill_null(-1))
        stored = to_numpy(numbers.filter(good).flatten().cast(pa.float64()).fill_null(np.nan))
        rows = sparse_rows(self._name, indptr, places, stored, dimension)
        return rows.to_dense() if self.form == "dense" else rows
