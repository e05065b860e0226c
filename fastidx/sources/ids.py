"""Ids as int64 or strings, exactly as they were given."""

import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.base import Source, reading
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.fingerprints import with_ids
from fastidx.values.types import is_text, plain, plain_type


def id_type_of(kind: pa.DataType, what: str) -> pa.DataType:
    if isinstance(kind, pa.UuidType) or is_text(kind := plain_type(kind)) or pa.types.is_binary(kind):
        return pa.large_string()
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_null(kind):
        return pa.int64()
    if pa.types.is_decimal(kind) and kind.scale == 0:
        return pa.int64()
    raise InputError(f"{what} has type {kind}, but ids must be integers or strings")


def exact_ids(values: pa.Array, what: str) -> pa.Array:
    """Missing ids stay null."""
    target = id_type_of(values.type, what)
    if isinstance(values.type, pa.UuidType):
        return pa.array([value and str(value) for value in values.to_pylist()], target)
    values = plain(values)
    if pa.types.is_floating(values.type):  # pandas turns integers into floats when one is missing
        numbers = values.to_numpy(zero_copy_only=False)
        if (np.abs(numbers) >= 2.0 ** (np.finfo(numbers.dtype).nmant + 1)).any():
            raise InputError(f"{what} holds floats too large to be exact: store the ids as int64 or strings")
        values = pa.array(numbers, from_pandas=True)
    try:
        return values if values.type == target else values.cast(target)
    except pa.ArrowInvalid as error:
        raise InputError(f"{what} holds an id that is neither an int64 nor text: give the ids as strings") from error


def without_nulls(ids: pa.Array, faults: Faults) -> pa.Array:
    """Move missing ids into `faults`."""
    if not ids.null_count:
        return ids
    for row in np.flatnonzero(ids.is_null()).tolist():
        faults.setdefault(row, "the id is missing")
    return ids.fill_null(0 if ids.type == pa.int64() else "")


def id_array(ids: Any) -> pa.Array:
    """A list, array or series of ids as int64 or large_string."""
    if isinstance(ids, (str, bytes, PurePath, set, frozenset, dict)) or not hasattr(ids, "__iter__"):
        raise InputError(f"ids must be a list or array with one id for each row, not a {type(ids).__name__}")
    with reading("ids", "they must be all integers within int64, or all strings"):
        if hasattr(ids, "__arrow_c_stream__"):
            ids = pa.chunked_array(ids).combine_chunks()
        elif isinstance(ids, np.ndarray) and ids.dtype.kind in "iuf":
            ids = pa.array(ids.astype(ids.dtype.newbyteorder("="), copy=False))
        elif not isinstance(ids, pa.Array):
            values = ids.tolist() if isinstance(ids, np.ndarray) else ids
            ids = pa.array([str(value) if isinstance(value, (uuid.UUID, PurePath)) else value for value in values])
    return exact_ids(ids, "ids")


class WithIds(Source):
    """A source whose ids come from a separate array."""

    def __init__(self, source: Source, ids: Any) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self.source, self.ids = source, id_array(ids)
        self.rows, self.files, self.id_type = source.rows, source.files, self.ids.type
        self.columns = {**source.columns, "id": None}
        if self.rows is not None:
            self.check_length(self.rows)

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        row = start
        for chunk in self.source.chunks(chunk_bytes, start, stop):
            if row + len(chunk) > len(self.ids):
                raise InputError(f"ids has {len(self.ids):,} entries, but {self.name} has more rows")
            faults: Faults = {}
            yield replace(chunk, ids=without_nulls(self.ids.slice(row, len(chunk)), faults)).with_faults(faults)
            row += len(chunk)
        if stop is None and (row > start or start == 0):
            self.check_length(row)

    def fingerprint(self) -> str | None:
        fingerprint = self.source.fingerprint()
        return fingerprint and with_ids(fingerprint, self.ids)

    def count_rows(self) -> int:
        self.check_length(self.source.count_rows())
        return len(self.ids)

    def check_length(self, rows: int) -> None:
        if rows != len(self.ids):
            raise InputError(f"ids has {len(self.ids):,} entries, but {self.name} has {rows:,} rows")
