"""Arrow record batches as chunks: the common part of Parquet, Arrow files and data frames."""

from __future__ import annotations

import functools
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.array import dense_rows, dense_type
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.fingerprints import of_content
from fastidx.sources.ids import exact_ids, id_type_of, without_nulls
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.columns import Choice, Kind, choose_columns
from fastidx.sources.tabular.lists import element_type, list_rows, list_sizes, numpy_type, row_shape, to_numpy
from fastidx.sources.tabular.types import is_number, is_text, plain, plain_type
from fastidx.vectors.base import Structured, Vectors
from fastidx.vectors.forms import FORMS, form_of_arrow

_PEEK_ROWS = 16
_SAMPLE_ROWS = 256
_COLUMNS_PER_COPY = 64


class TableReader(Reader):
    def __init__(self, name: str, schema: pa.Schema, rows: int | None, request: ReadOptions) -> None:
        super().__init__(name)
        self.rows = rows
        self._choice = choice = self._choose(schema, request)
        self.columns = choice.report()
        self._id_name = f"{name}: column {choice.id!r}"
        self.id_type = None if choice.id is None else id_type_of(schema.field(choice.id).type, self._id_name)
        self.kept_schema = pa.schema([(column, plain_type(schema.field(column).type)) for column in choice.kept])
        if isinstance(choice.vector, list):
            types = {numpy_type(plain_type(schema.field(column).type)) for column in choice.vector}
            self.dtype = dense_type(np.result_type(*types), name)
            self._set_shape((len(choice.vector),), request)
        elif form := form_of_arrow(schema.field(choice.vector).type):
            self._inspect_structured(schema.field(choice.vector), form, request)
        else:
            self._inspect_lists(schema.field(choice.vector), request)

    @abstractmethod
    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        """(first row, batch with at least `columns`) from `start` or before. Decode about `rows` at a time."""

    def _choose(self, schema: pa.Schema, request: ReadOptions) -> Choice:
        kinds = [_kind(field.type) for field in schema]
        has_vectors, named = "vector" in kinds, {*request.column, *request.usual}
        plain_names = [field.name for field in schema if is_number(kind := plain_type(field.type)) or is_text(kind)]

        @functools.cache
        def head() -> dict[str, pa.Array]:
            batch = next((batch for _, batch in self._batches(plain_names, _SAMPLE_ROWS, 0) if len(batch)), None)
            batch = pa.RecordBatch.from_pylist([], schema) if batch is None else batch[:_SAMPLE_ROWS]
            return dict(zip(batch.schema.names, batch.columns, strict=True))

        def sample(column: str) -> pa.Array:
            return plain(head()[column]).drop_null()

        for place, field in enumerate(schema):  # a frame read from CSV has its vectors as text
            if is_text(plain_type(field.type)) and (field.name in named or not has_vectors):
                from fastidx.sources.text.cells import holds_vectors

                kinds[place] = "vector" if holds_vectors(sample(field.name)[:_PEEK_ROWS].to_pylist()) else "other"
        index = [entry for entry in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(entry, str)]
        return choose_columns(self.name, schema.names, kinds, request, lambda name: to_numpy(sample(name)), index)

    def _inspect_lists(self, field: pa.Field, request: ReadOptions) -> None:
        self.dtype = dense_type(numpy_type(element_type(field.type) or pa.float64()), self.name)
        self._sizes = list_sizes(pa.nulls(0, field.type), None)
        if not self._sizes:
            seen = 0
            for lists in self._peek(field.name):
                seen += len(lists)
                self._sizes = list_sizes(_as_lists(lists), request.dimension)
                if self._sizes:
                    break
            else:
                self._no_vectors(field.name, seen)
        self._set_shape(row_shape(field.type, self._sizes), request)

    def _inspect_structured(self, field: pa.Field, form: str, request: ReadOptions) -> None:
        self.form, seen = form, 0
        self._expected: tuple[int, ...] | None = (
            (request.dimension,) if form == "sparse" and request.dimension else None
        )
        for values in self._peek(field.name):
            seen += len(values)
            if values.null_count < len(values):
                self._example = values.drop_null()[:1]
                rows = self._structured(values, {})
                self._expected, self.dtype = rows.shape[1:], rows.dtype
                self._row_bytes = max(1, rows.nbytes // len(rows))
                self._set_shape(rows.shape[1:], request)
                return
        self._no_vectors(field.name, seen)

    def _peek(self, column: str) -> Iterator[pa.Array]:
        for _, batch in self._batches([column], _PEEK_ROWS, 0):
            for first in range(0, len(batch), _PEEK_ROWS):
                yield batch.column(column).slice(first, _PEEK_ROWS)

    def _no_vectors(self, column: str, rows: int) -> None:
        if rows:
            raise InputError(f"{self.name}, row 0: column {column!r} is null or empty, as in every other row")
        self.rows = 0

    def _step(self, columns: list[str], chunk_bytes: int) -> int:
        """Rows to decode at a time."""
        return self._rows_in(chunk_bytes) if self.form == "dense" else max(1, chunk_bytes // self._row_bytes)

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
            chunk = replace(chunk, ids=without_nulls(exact_ids(batch.column(choice.id), self._id_name), faults))
        if choice.kept:
            kept = [plain(batch.column(column)) for column in choice.kept]
            chunk = replace(chunk, kept=pa.record_batch(kept, schema=self.kept_schema))
        return chunk.with_faults(faults)

    def _vectors(self, batch: pa.RecordBatch, faults: Faults) -> Vectors:
        vector = self._choice.vector
        if isinstance(vector, list):
            return self._side_by_side(batch, vector, faults)
        if self.form != "dense":
            return self._structured(batch.column(vector), faults)
        values = batch.column(vector)
        if element_type(values.type) is None:
            from fastidx.sources.text.cells import number_rows

            return number_rows(_as_lists(values), self._sizes[0], faults)
        return dense_rows(list_rows(values, self._sizes, faults), self.dtype)

    def _side_by_side(self, batch: pa.RecordBatch, names: list[str], faults: Faults) -> np.ndarray:
        columns = []
        for name in names:
            values = plain(batch.column(name))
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

    def _structured(self, values: pa.Array, faults: Faults) -> Structured:
        missing = np.asarray(values.is_null())
        if missing.any():
            faults.update(dict.fromkeys(np.flatnonzero(missing).tolist(), "the vector is missing"))
            stand_ins = np.where(missing, len(values), np.arange(len(values)))
            values = pa.concat_arrays([values, self._example]).take(stand_ins)
        try:
            return FORMS[self.form].from_arrow(values, self._expected)
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error


class MemoryTable(TableReader):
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


def _as_lists(values: pa.Array) -> pa.Array:
    if element_type(values.type) is not None:
        return values
    from fastidx.sources.text.cells import split_vectors

    return split_vectors(plain(values).cast(pa.large_string()))


def _kind(kind: pa.DataType) -> Kind:
    element = element_type(kind)
    if form_of_arrow(kind) or (element is not None and (is_number(element) or pa.types.is_null(element))):
        return "vector"
    return "number" if is_number(plain_type(kind)) else "other"
