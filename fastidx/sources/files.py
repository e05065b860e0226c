"""One or more files as a source. It holds no open file, and pickles as paths and options."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pyarrow as pa

from fastidx._util.threads import map_threads, spans
from fastidx.errors import InputError
from fastidx.io.files import absolute
from fastidx.io.objects import REQUESTS_AT_ONCE
from fastidx.io.places import Url, located
from fastidx.sources.array import dense_type
from fastidx.sources.base import SCAN_BYTES, Reader, Source, reading
from fastidx.sources.chunk import Chunk, rows_between
from fastidx.sources.fingerprints import of_files
from fastidx.sources.formats.registry import open_file
from fastidx.sources.joining import check_alike, column_order, harmonised, require_kept
from fastidx.sources.logs.tables import Tables
from fastidx.sources.options import ReadOptions
from fastidx.sources.paths import list_files, partition_of, warn_of_text_order
from fastidx.values.growth import common_type
from fastidx.values.types import is_text, without_null_types


@dataclass
class _File:
    """One file of a source, and its reader while it is open."""

    path: str
    name: str  # as the user wrote it
    request: ReadOptions
    rows: int | None = None
    constants: dict[str, pa.Scalar] = field(default_factory=dict)
    reader: Reader | None = None

    def open(self) -> Reader:
        reader = self.reader or open_file(self.path, self.name, self.request)
        if self.rows is not None and reader.rows not in (None, self.rows):
            raise InputError(f"{self.name} changed while it was being read")
        self.reader = reader if reader.reusable else None
        return reader

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        with reading(self.name):
            yield from self.open().chunks(chunk_bytes, start, stop)

    def count_rows(self) -> int:
        if self.rows is None:
            self.rows = sum(map(len, self.chunks(SCAN_BYTES)))
        return self.rows


class Files(Source):
    """A source that reads files one after another."""

    def __init__(self, entries: Sequence[str], request: ReadOptions) -> None:
        entries = located(entries)
        super().__init__(entries[0][:] if len(entries) == 1 else f"{entries[0]} and {len(entries) - 1} more")
        self._request = request
        tables = Tables()
        files = [_File(absolute(name), name[:], request) for name in list_files(entries, tables)]
        self.files = [file.path for file in files]
        warn_of_text_order(entries)
        optional = request.optional or (len(files) > 1 and not request.queries)
        _add_partitions(files, replace(request, is_part=len(files) > 1, optional=optional), tables)
        _agree_on_options(files)
        self._parts: list[_File] = []
        first: Source | None = None
        typed_columns = []
        for file, reader in zip(files, _opened(files), strict=True):
            if reader.rows == 0:
                if first is None and (reader.shape or not self.shape):
                    self._adopt(reader, file)
                continue
            if first is None:
                first = reader
                self._adopt(reader, file)
            else:
                self._widen(reader, file, first)
            file.rows = reader.rows
            self._parts.append(file)
            typed_columns.append(_column_types(reader, request))
        if first is not None:
            found = {column for types in typed_columns for column, _ in types}
            require_kept(self.name, request, found | set(files[0].request.partition_keys))
        if request.shape is None:  # a build stores a column without values as text, and "NA" may be such text
            self.kept_schema = without_null_types(self.kept_schema)
        texts = tuple(column for column, kind in _column_types(self, request) if is_text(kind))
        for file, types in zip(self._parts, typed_columns, strict=True):
            # A cast from this file's numbers would rewrite `1.10` as `1.1`.
            if any(column in texts and not is_text(kind) for column, kind in types):
                file.request, file.reader = replace(file.request, texts=texts), None
        if all(file.rows is not None for file in self._parts):
            self.count_rows()

    def _adopt(self, reader: Source, file: _File) -> None:
        self._resemble(reader)
        self.kept_schema = _kept_schema(reader, file)

    def _widen(self, reader: Source, file: _File, first: Source) -> None:
        """Choose types that hold this file's values too."""
        check_alike(reader, first)
        if order := column_order(reader, first):
            file.request, file.reader = replace(file.request, column=order), None
        self.dtype = dense_type(np.result_type(self.dtype, reader.dtype), file.name)
        if reader.id_type != self.id_type:
            self.id_type = pa.large_string()
        fields = {field.name: field for field in self.kept_schema}
        for theirs in _kept_schema(reader, file):
            fields[theirs.name] = _common_field(fields.get(theirs.name, theirs), theirs, reader)
        self.kept_schema = pa.schema(fields.values())
        if ordered := reader.columns.get("categories"):
            from fastidx.values.ordering import common_categories

            known = self.columns.get("categories", {})
            common = {name: common_categories(known.get(name, own), own) for name, own in ordered.items()}
            self.columns = self.columns | {"categories": known | common}

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        first = 0  # of the current file, within the source
        for file in self._parts:
            if stop is not None and max(first, start) >= stop:
                return
            # Counting is a pass of its own, which only a file before the last can make unnecessary to read.
            if start > first and file is not self._parts[-1] and first + file.count_rows() <= start:
                first += file.count_rows()
                continue
            row = max(0, start - first)
            for chunk in file.chunks(chunk_bytes, row, None if stop is None else stop - first):
                row += len(chunk)
                yield from rows_between([harmonised(chunk, self, file.constants)], chunk_bytes, 0, None)
            first += row

    def split(self) -> list[Self]:
        """A source for each file that may have rows, with the types that suit them all."""
        singles = [copy.copy(self) for _ in self._parts]
        for single, file in zip(singles, self._parts, strict=True):
            single._parts, single.files, single.rows = [file], [file.path], file.rows
        return singles

    def fingerprint(self) -> str:
        return of_files(self.files, self._request)

    def count_rows(self) -> int:
        self.rows = sum(file.count_rows() for file in self._parts)
        return self.rows


def _opened(files: list[_File]) -> Iterator[Reader]:
    """Several at a time from an object store, where opening one is mostly waiting."""
    at_once = REQUESTS_AT_ONCE if isinstance(files[0].path, Url) else 1
    for wave in spans(len(files), at_once):
        yield from map_threads(_File.open, files[wave], at_once)


def _agree_on_options(files: list[_File]) -> None:
    if len(files) > 1:
        request = files[0].open().options_for_parts(files[0].request, _opened(files[1:]))
        for file in files if request != files[0].request else ():
            file.request, file.reader = request, None


def _add_partitions(files: list[_File], request: ReadOptions, tables: Tables) -> None:
    """A table's log gives their values and types. Elsewhere both are judged from the names of the folders."""
    named, logged = [partition_of(file.path) for file in files], [tables.partition_of(file.path) for file in files]
    partitions = [{**by_name, **by_log} for by_name, by_log in zip(named, logged, strict=True)]
    keys = tuple(key for key in partitions[0] if all(key in partition for partition in partitions))
    request = replace(request, partition_keys=keys)
    for file in files:
        file.request = request
    for key in keys if request.keeps_all else set(keys) & set(request.keep):
        from fastidx.values.written import narrowest_type, typed

        values = [own[key] for own in logged if key in own]
        if len(values) < len(files) or len({value.type for value in values}) > 1 or key in request.texts:
            cells = [partition[key] for partition in partitions]
            texts = pa.array(
                [c.cast(pa.string()).as_py() if isinstance(c, pa.Scalar) else c for c in cells], pa.large_string()
            )
            is_text_already = key in request.texts or any(is_text(value.type) for value in values)
            values = list(texts if is_text_already else typed(texts, narrowest_type(texts)))
        for file, value in zip(files, values, strict=True):
            file.constants[key] = value


def _column_types(source: Source, request: ReadOptions) -> list[tuple[str, pa.DataType]]:
    ids = [(request.id_column, source.id_type)] if request.id_column is not None and source.id_type else []
    return [*ids, *((column.name, column.type) for column in source.kept_schema)]


def _kept_schema(reader: Source, file: _File) -> pa.Schema:
    types = {key: value.type for key, value in file.constants.items()}
    types |= {column.name: column.type for column in reader.kept_schema}
    names = dict.fromkeys([*reader.kept_schema.names, *types]) if file.request.keeps_all else file.request.keep
    return pa.schema([(column, types.get(column, pa.null())) for column in names])


def _common_field(ours: pa.Field, theirs: pa.Field, reader: Source) -> pa.Field:
    if (kind := common_type(ours.type, theirs.type)) is not None:
        return ours.with_type(kind)
    if pa.large_string() in (ours.type, theirs.type):  # text files, of which one happens to hold only numbers
        return ours.with_type(pa.large_string())
    raise InputError(
        f"{reader.name}: column {ours.name!r} has type {theirs.type}, but {ours.type} in the files before it"
    )
