"""Arrow record batches as chunks: the common part of Parquet, Arrow files, JSON and data frames."""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.array import dense_type
from fastidx.sources.base import Reader
from fastidx.sources.bits import SAMPLE_ROWS
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.described import labels_between, range_labels, with_labels
from fastidx.sources.fingerprints import of_content
from fastidx.sources.ids import exact_ids, id_type_of, without_nulls
from fastidx.sources.options import ReadOptions, spell
from fastidx.sources.tabular.columns import Choice, Kind, choose_columns, has_vector_name
from fastidx.sources.tabular.evidence import layout_of, needs_sample, stored_form, weigh
from fastidx.sources.tabular.layouts import Layout, SparkVectors
from fastidx.sources.tabular.lists import list_lengths, numpy_type, to_numpy
from fastidx.sources.tabular.nesting import Nested, Steps, crowded_rows, leaves, resolve, values_at
from fastidx.sources.tabular.texts import Strings
from fastidx.values.types import is_bytes, is_list, is_number, is_text, plain, plain_type
from fastidx.vectors.base import Vectors

_PEEK_ROWS = 16
_SAMPLE_ROWS = 256
_SEEK_ROWS = 1024  # decoded at a time on the way to a column's first value
_COLUMNS_PER_COPY = 64
_SPARSE_COLUMNS = ["indices", "values"]


class TableReader(Reader):
    """The common part of the readers of record batches."""

    def __init__(self, name: str, schema: pa.Schema, rows: int | None, request: ReadOptions) -> None:
        super().__init__(name)
        self.rows, self._request = rows, request
        self._nested = _nested_columns(schema, request)
        self._type_of = {field.name: field.type for field in schema} | {p: n.type for p, n in self._nested.items()}
        self._choice = choice = self._choose(schema, request)
        self.columns = choice.report()
        self._id_name = f"{name}: column {choice.id!r}"
        self.id_type = None if choice.id is None else id_type_of(self._type_of[choice.id], self._id_name)
        self.kept_schema = pa.schema([(column, self._kept_type(self._type_of[column])) for column in choice.kept])
        if categories := self._ordered_categories(choice.kept):
            self.columns["categories"] = categories
        has_labels = request.keeps_all and request.range_labels
        self._labels = range_labels(schema, rows, request.is_part or request.optional) if has_labels else None
        if request.keeps_all:
            self.original_schema = schema if self._labels is None else with_labels(schema, self._labels[0])
        if self._labels is not None:
            self.kept_schema = self.kept_schema.append(pa.field(self._labels[0], pa.int64()))
        self._layout: Layout | None = None
        if isinstance(choice.vector, list) and not any(is_list(self._type_of[name]) for name in choice.vector[:1]):
            types = {numpy_type(plain_type(self._type_of[column])) for column in choice.vector}
            self.dtype = dense_type(np.result_type(np.bool_, *types), name)
            self._set_shape((len(choice.vector) or 1,), request)
        else:
            self._layout = layout = self._layout_for(*choice.vector_names)
            self.form, self.dtype = layout.form, layout.dtype
            if not layout.shape:
                self._no_vectors(choice.vector_names[0])
            self._set_shape(layout.shape, request)

    @abstractmethod
    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        """(first row, batch that holds `columns`, or their roots) from `start` or before, about `rows` at a time."""

    def options_for_parts(self, request: ReadOptions, others: Iterable[Reader]) -> ReadOptions:
        if request.bits and request.shape is None:  # one part may happen to have small hashes, or sets of one size
            for part in itertools.chain([self], others):
                if isinstance(part, TableReader) and part._layout is not None and part._layout.keeps_integers:
                    return replace(request, shape=part.shape)
        return replace(request, form=self.form) if isinstance(self._layout, SparkVectors) and self.shape else request

    def _kept_type(self, kind: pa.DataType) -> pa.DataType:
        return kind if self._request.keeps_all and pa.types.is_dictionary(kind) else plain_type(kind)

    def _ordered_categories(self, columns: list[str]) -> dict[str, list[str]]:
        """A kept column holds plain values, so the order of its categories is noted beside it."""
        ordered = [column for column in columns if getattr(self._type_of[column], "ordered", False)]
        if not ordered:
            return {}
        from fastidx.values.ordering import categories_of

        first = next((batch for _, batch in self._batches(ordered, _PEEK_ROWS, 0) if len(batch)), None)
        return {} if first is None else {column: categories_of(self._values(first, column)) for column in ordered}

    def _steps(self, column: str) -> Steps:
        return self._nested[column].steps if column in self._nested else (column,)

    def _roots(self, columns: list[str]) -> list[str]:
        """The table's own columns that hold these, which may be paths."""
        return list(dict.fromkeys(str(self._steps(column)[0]) for column in columns))

    def _values(self, batch: pa.RecordBatch, column: str) -> pa.Array:
        return values_at(batch, self._steps(column))

    def _choose(self, schema: pa.Schema, request: ReadOptions) -> Choice:
        names = [*schema.names, *self._nested]
        kinds = {column: self._kind(column, pa.nulls(0, plain_type(kind))) for column, kind in self._type_of.items()}
        lists = [column for column in names if kinds[column] == "vector"]
        settled = request.column or request.without_vectors or any(map(has_vector_name, lists))
        for column, kind in self._type_of.items():
            is_rival = not settled and column not in request.others and (not lists or has_vector_name(column))
            if (
                needs_sample(plain_type(kind))
                and not request.text
                and (is_rival or column in (*request.column, *request.usual))
            ):
                kinds[column] = self._kind(column, self._first_values(column))

        @functools.cache
        def head() -> pa.RecordBatch | None:
            numbers = [column for column in names if kinds[column] == "number"]
            return next((batch for _, batch in self._batches(numbers, _SAMPLE_ROWS, 0) if len(batch)), None)

        def sample(column: str) -> np.ndarray:
            batch = head()
            return np.empty(0) if batch is None else to_numpy(plain(batch.column(column)[:_SAMPLE_ROWS]).drop_null())

        def length(column: str) -> int:
            return math.prod(self._layout_for(column).shape)

        @functools.cache
        def has_stored_form(column: str) -> bool:
            if is_number(self._type_of[column]) and not request.bits:
                return False
            return stored_form(self._first_values(column), request) is not None

        index = [entry for entry in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(entry, str)]
        if len(pair := [column for column in lists if column not in request.others]) > 1 and _are_sparse(pair, request):
            request = replace(request, column=(), without_vectors=True)
            choice = choose_columns(self.name, names, kinds, request, sample, length, has_stored_form)
            choice = choice._replace(vector=list(_SPARSE_COLUMNS))
        else:
            choice = choose_columns(
                self.name, names, kinds, request, sample, length, has_stored_form, index, self._nested
            )
        used = self._roots(choice.vector_names + choice.other_names)
        return choice._replace(ignored=[column for column in schema.names if column not in used])

    def _kind(self, column: str, sample: pa.Array) -> Kind:
        if is_number(sample.type):
            return "number"
        if not len(sample) and (needs_sample(sample.type) or not _is_nested(sample.type)):
            return "other"
        kind = weigh(sample, column in (*self._request.column, *self._request.usual), self._request.bits)
        return "encoded" if kind == "vector" and column in self._nested else kind

    def _first_values(self, column: str) -> pa.Array:
        """A few values that are neither null nor empty, however far down they begin."""
        most = SAMPLE_ROWS if self._request.bits and not needs_sample(self._type_of[column]) else _PEEK_ROWS
        first = itertools.islice(self._batches([column], most, 0), 1)
        for _, batch in itertools.chain(first, self._later_batches(column)):
            for row in range(0, len(batch), _SEEK_ROWS):
                for count in most, _SEEK_ROWS:
                    if len(values := _filled(self._values(batch.slice(row, count), column))):
                        return values[:most]
        return pa.nulls(0, plain_type(self._type_of[column]))

    def _later_batches(self, column: str) -> Iterator[tuple[int, pa.RecordBatch]]:
        yield from self._batches([column], _SEEK_ROWS, 0)

    def _layout_for(self, *columns: str) -> Layout:
        if self._request.text:
            return Strings(self.name, pa.nulls(0, plain_type(self._type_of[columns[0]])), self._request)
        if len(columns) == 1:
            sample = self._first_values(columns[0])
        else:
            batches = (batch for _, batch in self._batches(list(columns), _PEEK_ROWS, 0) if len(batch))
            none = pa.nulls(0, pa.struct({column: self._type_of[column] for column in columns}))
            sample = next((self._cells(batch[:_PEEK_ROWS]) for batch in batches), none)
        return layout_of(sample, self._request)(self.name, sample, self._request)

    def _no_vectors(self, column: str) -> None:
        if any(len(batch) for _, batch in self._batches([column], _PEEK_ROWS, 0)):
            raise InputError(f"{self.name}, row 0: column {column!r} is null or empty, as in every other row")
        self.rows = 0

    def _step(self, columns: list[str], chunk_bytes: int) -> int:
        """Rows to decode at a time."""
        return self._rows_in(chunk_bytes) if self._layout is None else max(1, chunk_bytes // self._layout.row_bytes)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        columns = list(dict.fromkeys(self._choice.vector_names + self._choice.other_names))
        step = self._step(columns, chunk_bytes)
        for first, batch in self._batches(columns, step, start):
            for row in range(max(0, start - first), len(batch), step):
                yield self._chunk(batch.slice(row, step), first + row)

    def _chunk(self, batch: pa.RecordBatch, first: int) -> Chunk:
        choice = self._choice
        faults: Faults = {}
        chunk = Chunk(self._vectors(batch, faults), self.name, first)
        if choice.id is not None:
            chunk = replace(chunk, ids=without_nulls(exact_ids(self._values(batch, choice.id), self._id_name), faults))
        if choice.kept:
            kept = [self._values(batch, column) for column in choice.kept]
            kept = [values if values.type == self._kept_type(values.type) else plain(values) for values in kept]
            if self._labels is not None:
                kept.append(labels_between(self._labels[1], first, len(batch)))
            chunk = replace(chunk, kept=pa.record_batch(kept, schema=self.kept_schema))
        return chunk.with_faults(faults)

    def _vectors(self, batch: pa.RecordBatch, faults: Faults) -> Vectors:
        if self._layout is None:
            return self._side_by_side(batch, self._choice.vector_names, faults)
        column = str(self._choice.vector)
        vectors = self._layout.rows(self._cells(batch), faults)
        if column in self._nested and not self._request.column:
            remedy = f"write one to a row, or take only the first by giving {column!r} in {spell('column')}"
            faults |= dict.fromkeys(crowded_rows(batch, self._steps(column)), f"it has several vectors: {remedy}")
        return vectors

    def _cells(self, batch: pa.RecordBatch) -> pa.Array:
        """The vectors, one to a cell."""
        columns = [plain(self._values(batch, column)) for column in self._choice.vector_names]
        return columns[0] if len(columns) == 1 else pa.StructArray.from_arrays(columns, _SPARSE_COLUMNS)

    def _side_by_side(self, batch: pa.RecordBatch, names: list[str], faults: Faults) -> np.ndarray:
        if not names:
            return np.zeros((len(batch), 1), self.dtype)
        columns = []
        for name in names:
            values = plain(self._values(batch, name))
            if values.null_count:
                for row in np.flatnonzero(values.is_null()).tolist():
                    faults.setdefault(row, f"column {name!r} is null")
                values = values.cast(pa.float64(), safe=False).fill_null(0)
            columns.append(to_numpy(values))
        rows = np.empty((len(batch), len(names)), self.dtype)
        # Transposing a few columns at once fills whole cache lines; one at a time would touch each line many times.
        for first in range(0, len(names), _COLUMNS_PER_COPY):
            group = slice(first, first + _COLUMNS_PER_COPY)
            rows[:, group] = np.array(columns[group]).T
        return rows


class MemoryTable(TableReader):
    """The reader of a table in memory."""

    def __init__(self, table: pa.Table, name: str, request: ReadOptions) -> None:
        self._table = table
        super().__init__(name, table.schema, len(table), request)

    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        return numbered(self._table.to_batches())

    def fingerprint(self) -> str:
        return of_content(self)


def numbered(batches: Iterable[pa.RecordBatch], first: int = 0) -> Iterator[tuple[int, pa.RecordBatch]]:
    for batch in batches:
        yield first, batch
        first += len(batch)


def _nested_columns(schema: pa.Schema, request: ReadOptions) -> dict[str, Nested]:
    """The paths that the caller names, and those that may lead to a vector."""
    own = set(schema.names)
    roots = [field for field in schema if field.name not in request.others]
    found = [leaf for field in roots for leaf in leaves(field.name, (field.name,), field.type)]
    paths = {path: nested for path, nested in found if not is_number(nested.type) and path not in own}
    for path in {*request.column, *request.usual, *request.others} - own:
        if nested := resolve(schema, path):
            paths[path] = nested
    return paths


def _are_sparse(lists: list[str], request: ReadOptions) -> bool:
    """Whether the vectors are the two columns `indices` and `values`, among these columns of lists."""
    if not set(_SPARSE_COLUMNS) <= set(lists) or request.without_vectors:
        return False
    named = request.column or (request.usual if set(request.usual) <= set(lists) else ())
    return sorted(named or lists) == _SPARSE_COLUMNS


def _is_nested(kind: pa.DataType) -> bool:
    return bool(getattr(kind, "storage_type", kind).num_fields)


def _filled(values: pa.Array) -> pa.Array:
    values = plain(values)
    if is_text(values.type) or is_bytes(values.type):
        from fastidx.sources.text.cells import without_missing

        return without_missing(values)
    if is_list(values.type) and not (filled := list_lengths(values) > 0).all():
        return values.filter(filled)
    return values.drop_null() if values.null_count else values
