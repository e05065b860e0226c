"""CSV, TSV and columns separated by spaces.

Records are split here rather than by Arrow's CSV reader, which cannot tell the line of a row or go on past a bad value.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.sources.base import SCAN_BYTES, NoRows, Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.ids import without_nulls
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.columns import Kind, choose_columns, has_vector_name
from fastidx.sources.tabular.evidence import layout_of, stored_form, weigh
from fastidx.sources.tabular.hashes import Spelled
from fastidx.sources.tabular.layouts import Layout
from fastidx.sources.tabular.lists import to_numpy
from fastidx.sources.tabular.texts import Strings
from fastidx.sources.text import cells
from fastidx.sources.text.dialect import COMMENT, Dialect, find_dialect, has_decimal_commas, is_value
from fastidx.sources.text.fields import WHITESPACE, split_fields
from fastidx.sources.text.records import Records, TextFile, decoded, lengths
from fastidx.values.written import (
    has_long_integers,
    matches,
    missing_as_null,
    narrowest_type,
    typed,
    verbatim_type,
    wider_type,
)
from fastidx.vectors.base import Vectors
from fastidx.vectors.nested import offsets_of

_PEEK_ROWS = 16
_TOTALS = {"Total", "TOTAL", "Totals", "Total:", "Grand Total", "Sum", "SUM"}


class _Grid(NamedTuple):
    """The cells of one block of lines."""

    cells: pa.Array
    starts: np.ndarray  # of each row in `cells`
    lines: np.ndarray
    faults: Faults  # the cells of these rows read as null

    def take(self, places: list[int]) -> pa.Array:
        """The cells at `places` of each row, row by row."""
        if not self.faults and len(self.cells) == len(places) * len(self.starts) and places == sorted(places):
            return self.cells
        broken = np.zeros((len(self.starts), len(places)), bool)
        broken[list(self.faults)] = True
        return self.cells.take(pa.array((self.starts[:, None] + places).ravel(), mask=broken.ravel()))


class DelimitedReader(Reader):
    """The reader of a delimited file."""

    reusable = True

    def __init__(self, file: TextFile, dialect: Dialect, request: ReadOptions) -> None:
        super().__init__(file.name)
        self._file, self._delimiter, self._first_line = file, dialect.delimiter, dialect.first_line
        self._width, self.dtype = len(dialect.names), np.dtype(np.float64)
        self._places = {column: place for place, column in enumerate(dialect.names)}
        self._valued = [place for place, kind in enumerate(dialect.kinds) if kind != "other"]
        sample = dict(zip(dialect.names, dialect.sample, strict=True))
        kinds: dict[str, Kind] = dict(zip(dialect.names, dialect.kinds, strict=True))
        firsts = {} if request.text else self._first_values(sample, kinds, request)
        kinds |= {
            column: weigh(values, column in (*request.column, *request.usual), request.bits)
            for column, values in firsts.items()
        }

        def values_of(column: str) -> pa.Array:
            """A column of digits may be hashes, and it takes many to tell their spelling."""
            many = cells.without_missing(pa.array(sample[column], pa.large_string()))
            return many if column not in firsts or (request.bits and len(many)) else firsts[column]

        def layout(column: str) -> Layout:
            if request.text:
                return Strings(file.name, pa.nulls(0), request)
            return layout_of(values_of(column), request)(file.name, values_of(column), request)

        self._choice = choice = choose_columns(
            file.name,
            dialect.names,
            kinds,
            request,
            lambda column: _sample_numbers(sample[column]),
            lambda column: math.prod(layout(column).shape),
            lambda column: stored_form(values_of(column), request) is not None,
        )
        self.columns = choice.report()
        if isinstance(choice.vector, list):
            self._layout: Layout | None = None
            values = [cell for column in choice.vector for cell in sample[column]]
            self._decimal_comma = has_decimal_commas(file.name, values)
            self._set_shape((len(choice.vector) or 1,), request)
        else:
            self._layout, self._decimal_comma = layout(choice.vector), False
            self.form, self.dtype = self._layout.form, self._layout.dtype
            self._set_shape(self._layout.shape, request)
        self._with_commas = {
            column
            for column in choice.kept
            if self._decimal_comma or (self._delimiter == ";" and cells.shows_decimal_commas(sample[column]))
        }
        copied = set(choice.kept) - set(choice.vector_names) if request.keeps_all else ()
        is_written = request.text or (isinstance(self._layout, Spelled) and not self._layout.is_decimal)
        self._find_types((*request.texts, *(choice.vector_names if is_written else ())), {*request.verbatim, *copied})

    def _first_values(
        self, sample: dict[str, list[str]], kinds: dict[str, Kind], request: ReadOptions
    ) -> dict[str, pa.Array]:
        """Of the columns that may hold whole vectors. One that is empty at first is followed down the file."""
        columns = [column for column, kind in kinds.items() if kind != "number" and not request.without_vectors]
        found = {c: cells.without_missing(pa.array(sample[c], pa.large_string()))[:_PEEK_ROWS] for c in columns}
        shown = {"vector", "encoded"} & set(kinds.values())
        empty = [
            column
            for column in columns
            if not len(found[column]) and column not in request.others
            if (column in request.column if request.column else not shown or has_vector_name(column))
        ]
        for grid in self._grids(SCAN_BYTES) if empty else ():
            found |= {c: cells.without_missing(grid.take([self._places[c]]))[:_PEEK_ROWS] for c in empty}
            if not (empty := [column for column in empty if not len(found[column])]):
                break
        return found

    def _find_types(self, texts: tuple[str, ...], verbatim: set[str]) -> None:
        """A last row of `007` makes a whole column text, so columns of numbers need a pass of their own."""
        types = {column: pa.large_string() if column in texts else pa.null() for column in self._choice.other_names}
        self._pointed_ids = self._choice.id not in (None, *texts)  # pandas writes 12.0 when an id is missing
        rows, too_long = 0, set()
        for grid in self._grids(SCAN_BYTES) if types else ():
            rows += len(grid.lines)
            if self._pointed_ids:
                pointed = matches(self._texts(grid, str(self._choice.id)), r"(?:0|-?[1-9][0-9]{0,14})\.0")
                self._pointed_ids = pc.all(pointed, min_count=0).as_py()
            for column, kind in types.items():
                if kind != pa.large_string():
                    written = self._texts(grid, column) if column == self._choice.id else self._numbers(grid, column)
                    types[column] = wider_type(kind, (verbatim_type if column in verbatim else narrowest_type)(written))
                    too_long |= {column} if has_long_integers(written) else set()
                    if column in too_long and types[column] == pa.float64():
                        types[column] = pa.large_string()
            if set(types.values()) == {pa.large_string()}:
                break
        else:
            self.rows = rows if types else None
        if self._choice.id is not None:
            self.id_type = (
                pa.int64() if self._pointed_ids or types[self._choice.id] == pa.int64() else pa.large_string()
            )
        self.kept_schema = pa.schema([(column, types[column]) for column in self._choice.kept])

    def _texts(self, grid: _Grid, column: str) -> pa.Array:
        return cells.empty_as_null(self._file.checked(grid.take([self._places[column]]), grid.lines))

    def _numbers(self, grid: _Grid, column: str) -> pa.Array:
        return cells.as_plain_numbers(self._texts(grid, column), column in self._with_commas)

    def _kept(self, grid: _Grid, field: pa.Field) -> pa.Array:
        if self._file.holds_texts and field.name in self._choice.vector_names:
            return grid.take([self._places[field.name]])  # it may be empty, and its layout finds its faults
        read = self._texts if field.type == pa.large_string() else self._numbers
        return typed(read(grid, field.name), field.type)

    def _ids(self, texts: pa.Array) -> pa.Array:
        return (texts.cast(pa.float64()) if self._pointed_ids else texts).cast(self.id_type)

    def _grids(self, chunk_bytes: int) -> Iterator[_Grid]:
        blocks = map(self._grid, self._file.records(chunk_bytes, self._delimiter, self._first_line))
        grids = (grid for grid in blocks if len(grid.lines))
        following = next(grids, None)
        while (grid := following) is not None:
            following = next(grids, None)
            is_last = following is None and self._delimiter and not self._file.holds_texts
            if is_last and decoded(grid.cells.slice(grid.starts[-1], 1))[0] in _TOTALS:
                grid.faults[len(grid.lines) - 1] = "the last row looks like a spreadsheet's totals"
            yield grid

    def _grid(self, records: Records) -> _Grid:
        if self._delimiter is None:
            return _Grid(records.texts, np.arange(len(records.lines)), records.lines, {})
        fields = split_fields(records.texts, self._delimiter)
        offsets = to_numpy(fields.offsets)
        starts, counts = offsets[:-1], np.diff(offsets)
        self._refuse_swallowed_rows(records, counts)
        if (counts == self._width).all() and (self._width > 1 or self._file.holds_texts):
            return _Grid(fields.values, starts, records.lines, {})
        filled = offsets_of(lengths(fields.values) > 0)  # cells with text before each cell
        surplus = filled[offsets[1:]] - filled[np.minimum(starts + self._width, offsets[1:])]
        wrong = (counts < self._width) | (surplus > 0)
        is_row = ~(
            np.asarray(pc.starts_with(records.texts, COMMENT))
            & (wrong | (self._width == 1 and not self._file.holds_texts))
        )
        faults = {
            row: f"the row has {count} fields, not {self._width}"
            for row, count in zip(np.flatnonzero(wrong[is_row]).tolist(), counts[wrong & is_row], strict=True)
        }
        return _Grid(fields.values, starts[is_row], records.lines[is_row], faults)

    def _refuse_swallowed_rows(self, records: Records, counts: np.ndarray) -> None:
        """A stray quote makes one field of all the lines up to the next quote."""
        if (
            records.lines[-1] - records.lines[0] == len(counts) - 1
            and b"\n" not in records.texts[-1].as_buffer().to_pybytes()
        ):
            return
        joined = np.flatnonzero(pc.match_substring(records.texts, "\n"))
        for row, text in zip(joined.tolist(), decoded(records.texts.take(joined)), strict=True):
            first, last = text.partition("\n")[0], text.rpartition("\n")[2]
            if counts[row] != self._width or (self._is_row(first) and self._is_row(last)):
                line, breaks = records.lines[row], text.count("\n")
                raise InputError(
                    f"{self.name}, line {line}: a quote joins the lines up to {line + breaks} into one row: "
                    'remove it, or write it twice within a quoted field, as in "5"" disk"'
                )

    def _is_row(self, line: str) -> bool:
        fields = line.split(None if self._delimiter == WHITESPACE else self._delimiter)
        return len(fields) == self._width and bool(self._valued) and all(is_value(fields[at]) for at in self._valued)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        first = 0
        for grid in self._grids(chunk_bytes):
            if first + len(grid.lines) > start:
                yield self._chunk(grid, first)
            first += len(grid.lines)
        if self.rows not in (None, first):
            raise InputError(f"{self.name} changed while it was being read")

    def _chunk(self, grid: _Grid, first: int) -> Chunk:
        choice = self._choice
        faults: Faults = {}
        vectors = self._vectors(grid, faults)
        faults |= grid.faults
        ids = None if choice.id is None else without_nulls(self._ids(self._texts(grid, choice.id)), faults)
        columns = [self._kept(grid, field) for field in self.kept_schema]
        kept = pa.record_batch(columns, schema=self.kept_schema) if columns else None
        return Chunk(vectors, self.name, first, ids, kept, lines=grid.lines).with_faults(faults)

    def _vectors(self, grid: _Grid, faults: Faults) -> Vectors:
        names = self._choice.vector_names
        if not names:
            return np.zeros((len(grid.lines), 1))
        values = grid.take([self._places[column] for column in names])
        if self._layout is not None:
            return self._layout.rows(values if self._file.holds_texts else missing_as_null(values), faults)
        lists = pa.FixedSizeListArray.from_arrays(values, len(names))
        return cells.number_rows(lists, len(names), faults, self._decimal_comma, names)


def _sample_numbers(texts: list[str]) -> np.ndarray:
    """Integers if that is how they are written."""
    written = pa.array([text.replace(",", ".") for text in texts], pa.large_string())
    numbers = cells.parse_numbers(written)
    if pc.all(matches(written.filter(numbers.is_valid()), r"[-+]?[0-9]+")).as_py():
        numbers = numbers.cast(pa.int64(), safe=False)
    return to_numpy(numbers.drop_null())


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    file = TextFile(path, name, holds_texts=bool(request.text))
    dialect = find_dialect(file, request)
    return NoRows(name) if dialect is None else DelimitedReader(file, dialect, request)
