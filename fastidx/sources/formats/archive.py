"""Files of named arrays, such as .npz and HDF5: one has the vectors, and others may have ids and kept columns."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.array import batch_shape, dense_rows, dense_type
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.ids import exact_ids, id_type_of, without_nulls
from fastidx.sources.options import ReadOptions, listing, spell
from fastidx.sources.tabular.columns import LEAST_NAMED_VECTORS, are_column_names
from fastidx.vectors.nested import as_floats
from fastidx.vectors.sparse import SparseRows

Block = np.ndarray | SparseRows
_NAME = "name"  # the id column where every array is one vector
_SPARSE_VALUE_BYTES = 12


class Member(NamedTuple):
    """One named array in a file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    stored: int | None = None  # the number of values in a sparse matrix
    is_alias: bool = False  # a second name of another member
    trouble: str | None = None  # why it cannot be read


def _is_column(member: Member, rows: int) -> bool:
    return member.shape == (rows,) and not (member.is_alias or member.trouble)


class ArchiveReader(Reader):
    """The common part of the readers of files of named arrays."""

    _main = "train", "test"  # the arrays to take for rows and for queries, if they are there

    def __init__(self, name: str, members: dict[str, Member], request: ReadOptions) -> None:
        super().__init__(name)
        self._members, self._id = members, request.id_column
        self._kept = [key for key in request.keep if key in members or key not in request.partition_keys]
        self._others = self._kept if self._id is None else [self._id, *self._kept]
        self._named = self._names_vectors(request)
        if self._named:
            self._take_named_vectors(request)
        else:
            self._take_matrix(request)

    def _names_vectors(self, request: ReadOptions) -> bool:
        """Whether every array is one vector under its name, as encoders of proteins write them."""
        layouts = {(member.shape, member.dtype) for member in self._members.values()}
        if len(layouts) != 1 or len(self._members) < 2 or self._kept or are_column_names(self._members, request):
            return False
        ((shape, dtype),) = layouts
        is_sure = self._id == _NAME or shape == request.shape or len(self._members) >= LEAST_NAMED_VECTORS
        return len(shape) == 1 and dtype.kind in "fV" and is_sure and not request.column and self._id in (None, _NAME)

    def _take_named_vectors(self, request: ReadOptions) -> None:
        self._vector_keys, self._others = list(self._members), []
        first = self._members[self._vector_keys[0]]
        self.rows, self.dtype, self.id_type = len(self._members), dense_type(first.dtype, self.name), pa.large_string()
        self.columns = {"vector": None, "id": _NAME, "ignored": []}
        self._set_shape(first.shape, request)

    def _take_matrix(self, request: ReadOptions) -> None:
        name, members = self.name, self._members
        for key in *request.column, *self._others:
            if key not in members:
                raise InputError(f"{name} has no array {key!r}: its arrays are {listing(members)}")
        if request.without_vectors:
            raise InputError(f"{name} is not a table: give {spell('metadata')} one, such as Parquet or CSV")
        vector = self._choose(request)
        self._vector_keys, member, label = [vector], members[vector], f"{name}: array {vector!r}"
        for key in vector, *self._others:
            if members[key].trouble:
                raise InputError(f"{name}: array {key!r} {members[key].trouble}")
        self.dtype = dense_type(member.dtype, label)
        if member.stored is not None:
            self.form, self.dtype = "sparse", as_floats(np.empty(0, member.dtype), label).dtype
        self.rows, *shape = batch_shape(member.shape, label, request)
        self._set_shape(tuple(shape), request)
        if request.keeps_all:
            self._kept = self._others = [key for key, other in members.items() if _is_column(other, self.rows)]
        types = {key: self._column_type(key) for key in self._others}
        self.id_type = None if self._id is None else id_type_of(types[self._id], f"{name}: array {self._id!r}")
        self.kept_schema = pa.schema([(key, types[key]) for key in self._kept])
        ignored = [key for key in members if key not in (vector, *self._others)]
        self.columns = {"vector": vector, "id": self._id, "ignored": ignored}

    @abstractmethod
    def _blocks(self, key: str, start: int, step: int) -> Iterator[Block]:
        """An array from `start` on, `step` rows at a time."""

    def _choose(self, request: ReadOptions) -> str:
        free = [key for key in self._members if key not in self._others]
        # An archive's queries are another of its arrays than "train".
        likely = [*(key for key in request.usual if key != "train"), self._main[request.queries]]
        likely = likely[::-1] if request.queries else likely
        matrices = [key for key in free if len(self._members[key].shape) > 1 and not self._members[key].is_alias]
        chosen = request.column or [key for key in likely if key in free][:1] or matrices or free
        if len(chosen) != 1:
            named = "" if matrices else f", or if each is one vector, give {_NAME!r} in {spell('id_column')}"
            raise InputError(
                f"{self.name} holds the arrays {listing(self._members)}: choose one with {spell('column')}{named}"
            )
        return chosen[0]

    def _column_type(self, key: str) -> pa.DataType:
        shape, dtype = self._members[key].shape, self._members[key].dtype
        if shape != (self.rows,):
            raise InputError(
                f"{self.name}: array {key!r} has shape {shape}, not one value for each of {self.rows} rows"
            )
        if dtype.hasobject:
            raise InputError(
                f"{self.name}: array {key!r} holds Python objects, which are never unpickled: save it as str"
            )
        return pa.large_string() if dtype.kind in "SU" else pa.from_numpy_dtype(dtype.newbyteorder("="))

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        return (self._read_named if self._named else self._read_matrix)(chunk_bytes, start)

    def _whole(self, keys: list[str]) -> list[Any]:
        """Arrays that are each one row."""
        return [next(self._blocks(key, 0, self._members[key].shape[0])) for key in keys]

    def _read_named(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        step = self._rows_in(chunk_bytes)
        for first in range(start, self.count_rows(), step):
            keys = self._vector_keys[first : first + step]
            yield Chunk(
                dense_rows(np.stack(self._whole(keys)), self.dtype), self.name, first, pa.array(keys, self.id_type)
            )

    def _read_matrix(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        (vector,), step = self._vector_keys, self._rows_in(chunk_bytes)
        member = self._members[vector]
        if member.stored is not None:
            step = max(1, chunk_bytes // (_SPARSE_VALUE_BYTES * (1 + member.stored // self.count_rows())))
        if member.shape[:1] != (self.rows,):
            blocks, start = iter([self._whole([vector])[0][None]]), 0
        else:
            blocks = self._blocks(vector, start, step)
        others = {key: self._blocks(key, start, step) for key in self._others}
        for number, block in enumerate(blocks):
            columns = {key: _column(next(values)) for key, values in others.items()}
            faults: Faults = {}
            ids = None if self._id is None else exact_ids(columns[self._id], f"{self.name}: array {self._id!r}")
            yield Chunk(
                block if isinstance(block, SparseRows) else dense_rows(block, self.dtype),
                self.name,
                start + number * step,
                ids=None if ids is None else without_nulls(ids, faults),
                kept=pa.record_batch({key: columns[key] for key in self._kept}) if self._kept else None,
            ).with_faults(faults)


def _column(values: Any) -> pa.Array:
    if values.dtype.kind in "SUO":
        return pa.array(values.tolist(), pa.large_string())
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))
