"""JSON records: an object, or a bare list of numbers, on each line or as each item of a document."""

import contextlib
import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from fastidx.errors import InputError
from fastidx.sources.base import SCAN_BYTES, NoRows, Reader
from fastidx.sources.chunk import Chunk
from fastidx.sources.options import OPEN_DIMENSION, ReadOptions
from fastidx.sources.tabular.columns import has_vector_name
from fastidx.sources.tabular.hashes import Spelled
from fastidx.sources.tabular.lists import element_type, to_numpy
from fastidx.sources.tabular.nesting import Steps, leaves, pruned, resolve
from fastidx.sources.tabular.table import TableReader
from fastidx.sources.tabular.texts import Strings
from fastidx.sources.tabular.tokens import Weights
from fastidx.sources.text.documents import Items, Loaded, as_document
from fastidx.sources.text.json_types import (
    has_large_floats,
    holds_objects,
    in_words,
    infer,
    rounded_integer,
    widened,
    with_floats,
)
from fastidx.sources.text.lifting import LiftedLines
from fastidx.sources.text.records import Records, TextFile, decoded, joined
from fastidx.sources.weights import keys_of_weights, weights_column
from fastidx.values.types import is_number
from fastidx.values.written import NULL_MARKS
from fastidx.vectors.forms import form_of_arrow

# Columns that carry each row's line and fault beside its values.
_LINE, _FAULT = "\0line", "\0fault"
_ANY_VECTOR = r'\["?\s*"?-?[0-9]|"[A-Za-z0-9+/]{40}|\}/[0-9]'
_PAIR = r'^\[\s*("(?:[^"\\]|\\.)*"|-?[0-9]+)\s*,\s*(\[.*\])\s*\]$'  # [id, vector]
_SURROGATE = r"[\ud800-\udfff]"
_MAP = pa.map_(pa.string(), pa.float64())
_LATE_RECORDS = 16
_LEAST_DIMENSIONS = 8  # among so many numbers, a vector that is yet to come is not worth a pass over the file


class JsonReader(TableReader):
    """The reader of JSON records."""

    def __init__(self, file: TextFile, request: ReadOptions) -> None:
        self._file, self.reusable = file, not isinstance(file, Loaded)
        self._has_lines, self._chosen = not isinstance(file, (Items, Loaded)), False
        self._may_be_tokens = request.bits or request.sets or request.dimension == OPEN_DIMENSION
        texts, lines = file.sample()
        objects = _load(texts)
        if not objects or 2 * len(objects) < len(texts):
            raise InputError(
                f"{file.name} is not JSON Lines: write one whole object or list of numbers on each line, "
                "or one array of them in a .json file"
            )
        if pc.match_substring_regex(pc.ascii_trim_whitespace(texts[:1]), _PAIR)[0].as_py():
            request = request.with_id("id")
        self._maps = keys_of_weights(objects, request)
        self._type = widened(
            pa.struct(dict.fromkeys(objects[0], pa.null())), pa.struct(dict.fromkeys(self._maps, _MAP))
        )
        if request.text in objects[0]:
            self._type = widened(self._type, pa.struct({request.text: pa.string()}))
        self._learn(objects)
        self._find_late_keys(texts, request)
        self._widen(list(request.keep))
        for records in file.records(SCAN_BYTES) if request.keeps_all else ():  # any record may bring a new key
            self._learn(_load(records.texts))
        # Arrow has no reader of numbers as text, and ids past int64 can only be text.
        ids = None if request.id_column is None else resolve(self._type, request.id_column)
        self._long_ids = ids is not None and ids.type == pa.uint64()
        large = [field.with_type(pa.large_string()) if field.name == request.text else field for field in self._type]
        super().__init__(file.name, pa.schema(large if isinstance(file, LiftedLines) else self._type), None, request)
        self._chosen = True
        is_matrix = self._has_lines and len(lines) == 1 and self.form == "dense" and len(self.shape) > 1
        if is_matrix and request.shape is None:
            raise InputError(f"{file.name} is one JSON document, not JSON Lines: give it the suffix .json")
        if self._long_ids:
            self.id_type = pa.large_string()
        if self._layout is not None and self._layout.keeps_integers:
            # A later hash may be past int64, and a record of weights may have any key.
            names = [name for name in self._choice.vector_names if name not in self._maps]
            self._widen([name for name in names if request.bits or request.sets or isinstance(self._layout, Weights)])
        elif (
            self.form == "dense"
            and (self._layout is None or self.dtype.kind != "f")
            and not isinstance(self._layout, Spelled)
        ):
            self.dtype = np.dtype(np.float64)
            if self._layout is not None:
                self._layout.dtype = self.dtype

    def _learn(self, objects: list[dict[str, Any]]) -> None:
        if self._maps:
            objects = [row | dict.fromkeys(self._maps) for row in objects]
        self._type = widened(self._type, infer(objects))

    def _find_late_keys(self, sample: pa.Array, request: ReadOptions) -> None:
        """Look further for the columns that are wanted, or for any vector, if the first records show none."""
        nested = [leaf for field in self._type for leaf in leaves(field.name, (field.name,), field.type)]
        types = {field.name: field.type for field in self._type} | {path: found.type for path, found in nested}
        guesses = not (request.column or request.without_vectors)
        wanted = {*request.column, *request.others, *filter(has_vector_name, types if guesses else ())}
        empty = pa.null(), pa.list_(pa.null())
        keys = [path for path in wanted if (found := resolve(self._type, path)) is None or found.type in empty]
        keys = [re.split(r"\.|(?=\[)", path.removesuffix("[0]"))[-1] for path in {*keys} - {*request.partition_keys}]
        patterns = [rf'{re.escape(key)}"\s*:\s*(?:[^\sn\[]|\[\s*[^\s\]])' for key in keys if ":" not in key]
        few_numbers = sum(map(is_number, types.values())) < _LEAST_DIMENSIONS
        if (
            guesses
            and few_numbers
            and not self._maps
            and not pc.any(pc.match_substring_regex(sample, _ANY_VECTOR)).as_py()
        ):
            patterns.append(_ANY_VECTOR)
        for records in self._file.records(SCAN_BYTES) if patterns else ():
            for pattern in list(patterns):
                if objects := _load(
                    records.texts.filter(pc.match_substring_regex(records.texts, pattern))[:_LATE_RECORDS]
                ):
                    self._learn(objects)
                    patterns.remove(pattern)
            if not patterns:
                break

    def _widen(self, kept: list[str]) -> None:
        """Look through the file for fractions after whole numbers, and for keys that Arrow would drop unseen."""
        found = [nested for column in kept if (nested := resolve(self._type, column))]
        has_objects = any(holds_objects(nested.type) for nested in found)
        paths = [nested.steps for nested in found if holds_objects(nested.type) or _is_whole(nested.type)]
        roots = {str(steps[0]) for steps in paths}
        for records in self._file.records(SCAN_BYTES) if paths else ():
            if has_objects or _parse(_as_objects(records.texts), pa.schema(pruned(self._type, paths))) is None:
                objects = [{key: row.get(key) for key in roots} for row in _load(records.texts)]
                self._learn(objects)

    def _schema(self, columns: list[str]) -> pa.Schema:
        """Only what is read, so that no other value can be at fault."""
        kind, others = pruned(self._type, [self._steps(column) for column in columns]), self._request.others
        if self._chosen and self._request.keeps_all:
            return pa.schema(self._type)
        # Until the choice is made, it matters which columns hold whole numbers.
        for column in columns:
            is_dimension = self._chosen and column in self._choice.vector_names
            if is_dimension and self._layout is not None and self._layout.keeps_integers:
                is_floats = column == "values" or form_of_arrow(self._type_of[column]) is not None
            elif is_dimension or column in others or is_number(self._type_of[column]):
                is_floats = is_dimension
            else:
                is_floats = column != "indices" and not (self._may_be_tokens and _is_whole(self._type_of[column]))
            if is_floats and column not in self._maps:
                kind = with_floats(kind, self._steps(column))
        return pa.schema(kind)

    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        maps = [column for column in self._maps if column in columns]
        schema, first = pa.schema([field for field in self._schema(columns) if field.name not in self._maps]), 0
        numeric = [self._steps(column) for column in columns if is_number(self._type_of[column])]
        for (texts, lines), lifted in self._records(rows):
            if first + len(lines) > start:
                texts = _as_objects(texts)
                if (table := _parse(texts, schema)) is not None:
                    table = table.append_column(_FAULT, pa.nulls(len(table), pa.string()))
                else:
                    table = pa.concat_tables(
                        _parse_around_faults(_without_marks(texts, numeric), schema, self._request.text)
                    )
                for column in maps:  # Arrow would make a field of every token
                    rows_of = [_loaded(text).get(column) for text in decoded(texts)]
                    table = table.append_column(column, weights_column(rows_of, pa.string()))
                if lifted is not None and self._request.text in schema.names:
                    table = _with_texts(table, str(self._request.text), lifted)
                table = self._without_rounded(table, texts) if self._chosen else table
                yield first, table.append_column(_LINE, [lines]).combine_chunks().to_batches()[0]
            first += len(lines)

    def _records(self, rows: int) -> Iterator[tuple[Records, pa.Array | None]]:
        """About so many at a time, with their texts if those have been lifted out."""
        if isinstance(self._file, LiftedLines):
            return self._file.with_texts(rows * Strings.stored_bytes)
        row_bytes = math.prod(self.shape) * self.dtype.itemsize if self.form == "dense" else 1024
        return ((records, None) for records in self._file.records(rows * row_bytes))

    def _without_rounded(self, table: pa.Table, texts: pa.Array) -> pa.Table:
        """A long integer in a kept column of fractions is a fault, where Arrow would round it."""
        kept = [column for column in self._choice.kept if column not in self._choice.vector_names]
        (batch,) = table.combine_chunks().to_batches()
        columns = [column for column in kept if has_large_floats(self._values(batch, column))]
        if not columns:
            return table
        reasons = table[_FAULT].to_pylist()
        for row, text in enumerate(decoded(texts)):
            for column in columns:
                if number := rounded_integer(_loaded(text), self._type, self._steps(column)):
                    reasons[row] = f"column {column!r} has {number}, which its floats cannot hold: write it in quotes"
        return table.set_column(table.schema.get_field_index(_FAULT), _FAULT, pa.array(reasons, pa.string()))

    def _values(self, batch: pa.RecordBatch, column: str) -> pa.Array:
        values = super()._values(batch, column)
        return values.cast(pa.large_string()) if self._long_ids and column == self._request.id_column else values

    def _chunk(self, batch: pa.RecordBatch, first: int) -> Chunk:
        reasons = batch.column(_FAULT)
        faults = dict(zip(np.flatnonzero(reasons.is_valid()).tolist(), reasons.drop_null().to_pylist(), strict=True))
        chunk = super()._chunk(batch, first)
        lines = to_numpy(batch.column(_LINE)) if self._has_lines else None
        return replace(chunk, faults=chunk.faults | faults, lines=lines)


def _with_texts(table: pa.Table, column: str, lifted: pa.Array) -> pa.Table:
    """A record that could not be parsed has lost its other values, and must not pass for a whole one."""
    if table[_FAULT].null_count < len(table):
        lifted = pc.if_else(table[_FAULT].is_null(), lifted, None)
    texts = pc.coalesce(lifted, table[column].cast(pa.large_string())) if lifted.null_count else lifted
    return table.set_column(
        table.schema.get_field_index(column), column, [texts] if isinstance(texts, pa.Array) else texts
    )


def _as_objects(texts: pa.Array) -> pa.Array:
    texts = pc.ascii_trim_whitespace(texts)
    bare = pc.starts_with(texts, "[")
    if not pc.any(bare).as_py():
        return texts
    if pc.any(pc.match_substring_regex(texts, r'^\[\s*(?:"|-?[0-9]+\s*,\s*\[)')).as_py():
        texts = pc.replace_substring_regex(texts, _PAIR, r'{"id":\1,"vector":\2}')
        bare = pc.starts_with(texts, "[")
    before, after, nothing = pa.array(['{"vector":', "}", ""], pa.large_string())
    return pc.if_else(bare, pc.binary_join_element_wise(before, texts, after, nothing), texts)


def _load(texts: pa.Array) -> list[dict[str, Any]]:
    """The records that are valid."""
    objects = []
    for text in decoded(_as_objects(texts)):
        with contextlib.suppress(ValueError, RecursionError):
            objects.append(json.loads(text))
    return [row for row in objects if isinstance(row, dict)]


def _loaded(text: str) -> dict[str, Any]:
    """Empty if the record is not valid."""
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(record := json.loads(text), dict):
            return record
    return {}


def _is_whole(kind: pa.DataType) -> bool:
    """Of whole numbers so far, bare or in lists."""
    return (element_type(kind) or kind) in (pa.int64(), pa.uint64()) or element_type(kind) == pa.null()


def _without_marks(texts: pa.Array, numeric: list[Steps]) -> pa.Array:
    """With null for a mark such as "NA" in these columns of numbers."""
    keys = "|".join(re.escape(str(steps[-1])) for steps in numeric)
    marks = "|".join(re.escape(json.dumps(mark)[1:-1]).replace("/", r"\\?/") for mark in NULL_MARKS)
    return pc.replace_substring_regex(texts, rf'("(?:{keys})"\s*:\s*)"(?i:{marks})"', r"\1null") if numeric else texts


def _parse(texts: pa.Array, schema: pa.Schema) -> pa.Table | None:
    """None if any record is at fault."""
    # Arrow reads an object over several lines, or two on one, and crashes on a bare `null`.
    if not pc.all(pc.and_(pc.starts_with(texts, "{"), pc.ends_with(texts, "}"))).as_py():
        return None
    if not len(schema):
        return pa.table({_LINE: pa.nulls(len(texts))}).select([])
    data, _ = joined(texts)
    try:
        table = pyarrow.json.read_json(
            pa.BufferReader(data),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    return table if len(table) == len(texts) else None


def _parse_around_faults(texts: pa.Array, schema: pa.Schema, text: str | None) -> Iterator[pa.Table]:
    """Halve a block that Arrow refuses until the records at fault stand alone. They become rows of nulls."""
    table, reason = _parse(texts, schema), None
    if table is None and len(texts) > 1:
        for half in texts[: len(texts) // 2], texts[len(texts) // 2 :]:
            yield from _parse_around_faults(half, schema, text)
        return
    if table is None and (table := _parse_non_finite(texts, schema)) is None:
        table, reason = pa.Table.from_pylist([{}], schema), _fault(texts, schema, text)
    yield table.append_column(_FAULT, pa.repeat(pa.scalar(reason, pa.string()), len(table)))


def _parse_non_finite(record: pa.Array, schema: pa.Schema) -> pa.Table | None:
    """Python writes NaN and Infinity, which are not JSON, and which only some versions of Arrow read."""
    if _parse(pc.replace_substring_regex(record, "NaN|Infinity", "0.5"), schema) is not None:
        with contextlib.suppress(pa.ArrowException, OverflowError):
            return pa.Table.from_pylist(objects, schema) if (objects := _load(record)) else None
    return None


def _fault(record: pa.Array, schema: pa.Schema, text: str | None) -> str:
    if not _load(record):
        return "the record is not one whole JSON object"
    if "\ufffd" in decoded(record)[0]:
        return "the text is not UTF-8: save the file as UTF-8"
    for field in schema:
        if _parse(record, pa.schema([field])) is None:
            if isinstance(value := _load(record)[0].get(field.name), str) and re.search(_SURROGATE, value):
                return f"{field.name!r} is not text: it holds half of a surrogate pair"
            known = ", as it is in the first records" * (field.name != text)
            return f"{field.name!r} is not {in_words(field.type)}{known}"
    return "the record is not valid JSON"


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    file = TextFile(path, name, holds_texts=bool(request.text))
    if ".json" in PurePath(path.lower()).suffixes[-2:]:
        file, request = as_document(file, request) or (file, request)
    if request.text and type(file) is TextFile:
        file = LiftedLines(path, name, request.text, holds_texts=True)
    return JsonReader(file, request) if len(file.sample().lines) else NoRows(name)
