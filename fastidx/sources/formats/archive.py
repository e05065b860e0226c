"""Files of named arrays (.npz, HDF5): one array holds the vectors, and others may hold ids and kept columns."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.array import batch_shape, dense_rows, dense_type
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.ids import exact_ids, id_type_of, without_nulls
from fastidx.sources.options import ReadOptions, listing, spell


class Member(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class ArchiveReader(Reader):
    def __init__(self, name: str, members: dict[str, Member], request: ReadOptions) -> None:
        super().__init__(name)
        self._members, self._id = members, request.id_column
        self._kept = [key for key in request.keep if key in members or key not in request.partition_keys]
        self._others = self._kept if self._id is None else [self._id, *self._kept]
        for key in *request.column, *self._others:
            if key not in members:
                raise InputError(f"{name} has no array {key!r}: its arrays are {listing(members)}")
        self._vector = vector = self._choose(request)
        self.dtype = dense_type(members[vector].dtype, f"{name}: array {vector!r}")
        self.rows, *shape = batch_shape(members[vector].shape, f"{name}: array {vector!r}", request)
        self._set_shape(tuple(shape), request)
        self._bare = members[vector].shape[:1] != (self.rows,)
        types = {key: self._column_type(key) for key in self._others}
        self.id_type = None if self._id is None else id_type_of(types[self._id], f"{name}: array {self._id!r}")
        self.kept_schema = pa.schema([(key, types[key]) for key in self._kept])
        ignored = [key for key in members if key not in (vector, *self._others)]
        self.columns = {"vector": vector, "id": self._id, "ignored": ignored}

    @abstractmethod
    def _blocks(self, key: str, start: int, step: int) -> Iterator[np.ndarray]:
        """An array from `start` on, `step` rows at a time."""

    def _choose(self, request: ReadOptions) -> str:
        free = [key for key in self._members if key not in self._others]
        # An archive's queries are another of its arrays than "train".
        likely = [*(key for key in request.usual if key != "train"), "test" if request.queries else "train"]
        likely = likely[::-1] if request.queries else likely
        matrices = [key for key in free if len(self._members[key].shape) > 1]
        chosen = request.column or [key for key in likely if key in free][:1] or matrices or free
        if len(chosen) != 1:
            raise InputError(
                f"{self.name} holds the arrays {listing(self._members)}: choose one with {spell('column')}"
            )
        return chosen[0]

    def _column_type(self, key: str) -> pa.DataType:
        shape, dtype = self._members[key]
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
        step = self._rows_in(chunk_bytes)
        if self._bare:
            blocks = (row[None] for row in self._blocks(self._vector, 0, self._members[self._vector].shape[0]))
        else:
            blocks = (block for block in self._blocks(self._vector, start, step))
        others = {key: self._blocks(key, start, step) for key in self._others}
        for number, block in enumerate(blocks):
            columns = {key: _column(next(values)) for key, values in others.items()}
            faults: Faults = {}
            ids = None if self._id is None else exact_ids(columns[self._id], f"{self.name}: array {self._id!r}")
            yield Chunk(
                dense_rows(block, self.dtype),
                self.name,
                0 if self._bare else start + number * step,
                ids=None if ids is None else without_nulls(ids, faults),
                kept=pa.record_batch({key: columns[key] for key in self._kept}) if self._kept else None,
            ).with_faults(faults)


def _column(values: np.ndarray) -> pa.Array:
    if values.dtype.kind in "SUO":
        return pa.array(values.tolist(), pa.large_string())
    return pa.array(values.astype(values.dtype.newbyteorder("="), copy=False))
