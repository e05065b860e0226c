"""JSON Lines: an object, or a bare list of numbers, on each line."""

from __future__ import annotations

import contextlib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from fastidx.errors import InputError
from fastidx.sources.base import SCAN_BYTES, NoRows, Reader
from fastidx.sources.chunk import Chunk
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.lists import element_type, to_numpy
from fastidx.sources.tabular.table import TableReader
from fastidx.sources.tabular.types import is_number
from fastidx.sources.text.records import TextFile, decoded, joined

# Columns that carry each row's line and fault beside its values.
_LINE, _FAULT = "\0line", "\0fault"


class JsonLinesReader(TableReader):
    reusable = True

    def __init__(self, file: TextFile, request: ReadOptions) -> None:
        self._file = file
        texts, lines = file.sample()
        objects = _load(_as_objects(texts))
        if not objects or 2 * len(objects) < len(texts):
            raise InputError(f"{file.name} is not JSON Lines: write one whole object or list of numbers on each line")
        self._types = {key: _infer(objects, key) for key in dict.fromkeys(key for row in objects for key in row)}
        self._widen_kept([column for column in request.keep if self._types.get(column) in (pa.null(), pa.int64())])
        self._gather_fields([column for column in request.keep if _holds_objects(self._types.get(column, pa.null()))])
        for column, kind in self._types.items():
            if column not in request.keep and (element := element_type(kind)) and is_number(element):
                self._types[column] = _of_floats(kind)
        super().__init__(file.name, pa.schema(self._types), None, request)
        if len(lines) == 1 and self.form == "dense" and len(self.shape) > 1 and request.shape is None:
            raise InputError(f"{file.name} is one JSON document, not JSON Lines: write one vector on each line")
        if self.form == "dense":  # a column that begins with whole numbers may go on with fractions
            self.dtype = np.dtype(np.float64)
            self._types |= {column: _of_floats(self._types[column]) for column in self._choice.vector_names}

    def _widen_kept(self, columns: list[str]) -> None:
        """Look through the file for values that the first lines did not show."""
        for records in self._file.records(SCAN_BYTES) if columns else ():
            texts = _as_objects(records.texts)
            try:
                _parse(texts, pa.schema({column: self._types[column] for column in columns}))
            except pa.ArrowInvalid:
                objects = _load(texts)
                for column in columns:
                    found = _infer(objects, column)
                    if self._types[column] == pa.null() or (self._types[column], found) == (pa.int64(), pa.float64()):
                        self._types[column] = found

    def _gather_fields(self, columns: list[str]) -> None:
        """Arrow would drop, without a word, the keys of nested objects that the first lines did not have."""
        for records in self._file.records(SCAN_BYTES) if columns else ():
            objects = _load(_as_objects(records.texts))
            for column in columns:
                schemas = [pa.schema({column: kind}) for kind in (self._types[column], _infer(objects, column))]
                with contextlib.suppress(pa.ArrowException):  # rows that cannot agree become faults
                    self._types[column] = pa.unify_schemas(schemas, promote_options="permissive").types[0]

    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        schema, first = pa.schema({column: self._types[column] for column in columns}), 0
        for texts, lines in self._file.records(rows * math.prod(self.shape) * self.dtype.itemsize):
            if first + len(lines) > start:
                table = pa.concat_tables(_parse_around_faults(_as_objects(texts), schema))
                yield first, table.append_column(_LINE, [lines]).combine_chunks().to_batches()[0]
            first += len(lines)

    def _chunk(self, batch: pa.RecordBatch, first: int) -> Chunk:
        reasons = batch.column(_FAULT)
        faults = dict(zip(np.flatnonzero(reasons.is_valid()).tolist(), reasons.drop_null().to_pylist(), strict=True))
        chunk = super()._chunk(batch, first)
        return replace(chunk, faults=chunk.faults | faults, lines=to_numpy(batch.column(_LINE)))


def _as_objects(texts: pa.Array) -> pa.Array:
    texts = pc.ascii_trim_whitespace(texts)
    bare = pc.starts_with(texts, "[")
    if not pc.any(bare).as_py():
        return texts
    before, after, nothing = pa.array(['{"vector":', "}", ""], pa.large_string())
    return pc.if_else(bare, pc.binary_join_element_wise(before, texts, after, nothing), texts)


def _load(texts: pa.Array) -> list[dict[str, Any]]:
    """The lines that are valid objects."""
    objects = []
    for text in decoded(texts):
        with contextlib.suppress(ValueError, RecursionError):
            objects.append(json.loads(text))
    return [row for row in objects if isinstance(row, dict)]


def _infer(objects: list[dict[str, Any]], key: str) -> pa.DataType:
    """The type of all the values, or else of the first one that has one: rows that differ become faults."""
    values = [row[key] for row in objects if row.get(key) is not None]
    for some in values, *([value] for value in values):
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(some).type
    return pa.float64() if isinstance(values[0], int) else pa.null()


def _holds_objects(kind: pa.DataType) -> bool:
    return _holds_objects(kind.value_type) if pa.types.is_list(kind) else pa.types.is_struct(kind)


def _of_floats(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_list(kind):
        return pa.list_(_of_floats(kind.value_type))
    return pa.float64() if kind in (pa.int64(), pa.null()) else kind


def _parse(texts: pa.Array, schema: pa.Schema) -> pa.Table:
    # Arrow reads an object over several lines, or two on one, and crashes on a bare `null`.
    if not pc.all(pc.and_(pc.starts_with(texts, "{"), pc.ends_with(texts, "}"))).as_py():
        raise pa.ArrowInvalid("the line is not one whole JSON object")
    data, _ = joined(texts)
    table = pyarrow.json.read_json(
        pa.BufferReader(data),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
    )
    if len(table) != len(texts):
        raise pa.ArrowInvalid("the line is not one whole JSON object")
    try:
        table.validate(full=True)
    except pa.ArrowInvalid as error:
        raise pa.ArrowInvalid("the text is not UTF-8: save the file as UTF-8") from error
    return table


def _parse_around_faults(texts: pa.Array, schema: pa.Schema) -> Iterator[pa.Table]:
    """Halve a block that Arrow refuses until the lines at fault stand alone. They become rows of nulls."""
    try:
        table, reason = _parse(texts, schema), None
    except pa.ArrowInvalid as error:
        if len(texts) > 1:
            for half in texts[: len(texts) // 2], texts[len(texts) // 2 :]:
                yield from _parse_around_faults(half, schema)
            return
        table = pa.Table.from_pylist([{}], schema)
        reason = re.sub(r" in row \d+", "", " ".join(str(error).split()))[:200]
    yield table.append_column(_FAULT, pa.repeat(pa.scalar(reason, pa.string()), len(table)))


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    file = TextFile(path, name)
    return JsonLinesReader(file, request) if len(file.sample().lines) else NoRows(name)
