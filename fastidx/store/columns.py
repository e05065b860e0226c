"""The ids and kept columns of all segments, by position."""

import bisect
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx._util.lazy import cached_property
from fastidx.store.files import as_arrow, values_of
from fastidx.store.manifest import damaged
from fastidx.store.mapped import MappedFile, load, whole_ranges
from fastidx.store.row_ranges import rows_loaded
from fastidx.store.segment import Segment
from fastidx.values.conversion import conformed

Group = tuple[pa.RecordBatch, np.ndarray, np.ndarray]

_FEW_IDS = 64


class Columns:
    """A snapshot's ids and kept columns, under its schema. Older segments may have fewer or narrower ones."""

    def __init__(self, segments: Sequence[Segment], bases: np.ndarray, schema: pa.Schema) -> None:
        self._segments, self._bases, self.schema = segments, bases, schema
        self.has_text_ids = not pa.types.is_integer(schema.field("id").type)
        self.has_lists = any("postings" in segment.files for segment in segments)
        self._codes: dict[str, tuple[np.ndarray, pa.Array]] = {}
        firsts = [segment.entry.first_id for segment in segments]
        self._first_ids = None if None in firsts or self.has_text_ids else np.array(firsts, np.int64)
        offsets = [] if self._first_ids is None else np.unique(self._first_ids - bases[:-1]).tolist()
        self._id_offset = np.array(offsets[0]) if len(offsets) == 1 else None  # of every id from its position
        self._id_views: list[tuple[int, memoryview, memoryview | None]] = []

    @cached_property
    def _files(self) -> list[MappedFile]:
        return [file for segment in self._segments for file in segment.row_files]

    @cached_property
    def row_bytes(self) -> int:
        """On average. Kept text can far outweigh the vectors."""
        return sum(file.entry.size for file in self._files) // max(1, int(self._bases[-1]))

    @cached_property
    def _batches(self) -> tuple[list[pa.RecordBatch], np.ndarray]:
        for segment in self._segments:
            own = segment.row_batches[0].schema
            if (
                own.types[:1] != self.schema.types[:1]
                or own.names[0] != "id"
                or set(own.names) - set(self.schema.names)
            ):
                raise damaged(segment.files["rows"].path, "has the wrong columns")
        batches = [batch for segment in self._segments for batch in segment.row_batches]
        return batches, np.cumsum([0, *map(len, batches)])

    def take(self, positions: np.ndarray, names: Sequence[str] | None = None) -> pa.Table:
        """The named columns, or all, of the rows at (n,) positions in any order."""
        schema = self.schema if names is None else self._schema_of(names)
        if schema.names == ["id"] and not self.has_text_ids:
            return pa.Table.from_arrays([as_arrow(self.ids(positions))], schema=schema)
        groups = self._groups(positions)
        with self._loaded(groups, schema.names):
            parts = [conformed(_selected(batch, schema).take(as_arrow(rows)), schema) for batch, _, rows in groups]
        table = pa.Table.from_batches(parts, schema)
        if len(parts) <= 1:
            return table
        places = np.empty(len(positions), np.int64)
        places[np.concatenate([chosen for _, chosen, _ in groups])] = np.arange(len(positions))
        return table.take(as_arrow(places))

    def whole(self, names: Sequence[str]) -> pa.Table:
        schema = self._schema_of(names)
        parts = [_selected(batch, schema) for batch in self._batches[0]]
        load(self._files, whole_ranges([own for part in parts for column in part.columns for own in column.buffers()]))
        return pa.Table.from_batches([conformed(part, schema) for part in parts], schema)

    def _schema_of(self, names: Sequence[str]) -> pa.Schema:
        return pa.schema([self.schema.field(name) for name in names])

    def _loaded(self, groups: list[Group], names: Sequence[str]) -> AbstractContextManager[None]:
        def wanted() -> Iterator[tuple[pa.Array, np.ndarray]]:
            return ((batch[name], rows) for batch, _, rows in groups for name in names if name in batch.schema.names)

        return rows_loaded(self._files, wanted)

    def codes(self, name: str) -> tuple[np.ndarray, pa.Array]:
        """(for each position, the place of its value among the distinct ones, or -1 for a null; those values)."""
        import pyarrow.compute as pc

        if name not in self._codes:
            column = self.whole([name])[name]
            values = pc.unique(column.drop_null())
            codes = pc.index_in(column, values).fill_null(-1).to_numpy() if len(values) else np.full(len(column), -1)
            self._codes[name] = codes, values
        return self._codes[name]

    def id_array(self, positions: np.ndarray) -> pa.ChunkedArray:
        return self.take(positions, ["id"])["id"]

    def ids(self, positions: np.ndarray) -> np.ndarray:
        """int64 or Python strings, in the shape of `positions`."""
        if self._id_offset is not None:
            return positions + self._id_offset
        if self._first_ids is None and positions.size <= _FEW_IDS and (self._id_views or self._view_ids()):
            return self._few_ids(positions)
        if self._first_ids is not None:
            segments = self._bases.searchsorted(positions, "right") - 1
            return positions - self._bases[segments] + self._first_ids[segments]
        flat = positions.reshape(-1)
        if self.has_text_ids:
            return np.array(self.id_array(flat).to_pylist(), object).reshape(positions.shape)
        ids = np.empty(len(flat), np.int64)
        with self._loaded(groups := self._groups(flat), ["id"]):
            for batch, chosen, rows in groups:
                ids[chosen] = values_of(batch["id"], np.int64)[rows]
        return ids.reshape(positions.shape)

    def _view_ids(self) -> bool:
        """Once all may be read: for each batch, (its first position, its ids or their offsets, their text)."""
        if all(file.is_ready for file in self._files):
            batches, starts = self._batches
            self._starts, views = starts.tolist(), []
            for start, batch in zip(self._starts, batches, strict=False):
                _, numbers, *text = batch["id"].buffers()
                kind: Any = "i" if batch["id"].type == pa.string() else "q"
                views.append(
                    (start, memoryview(numbers).cast("B").cast(kind), memoryview(text[0] or b"") if text else None)
                )
            self._id_views = views
        return bool(self._id_views)

    def _few_ids(self, positions: np.ndarray) -> np.ndarray:
        """Plain Python takes a tenth of the time of the arrays' calls for so few."""
        ids: list[Any] = []
        for position in positions.ravel().tolist():
            first, numbers, text = self._id_views[bisect.bisect_right(self._starts, position) - 1]
            row = position - first
            ids.append(numbers[row] if text is None else str(text[numbers[row] : numbers[row + 1]], "utf-8"))
        return np.array(ids, object if self.has_text_ids else np.int64).reshape(positions.shape)

    def _groups(self, positions: np.ndarray) -> list[Group]:
        """(a batch, which of the positions lie in it, their rows there). Arrow's own take would join all batches."""
        batches, starts = self._batches
        numbers = starts.searchsorted(positions, "right") - 1
        order = np.argsort(numbers.astype(np.min_scalar_type(len(batches))), kind="stable")
        edges = numbers[order].searchsorted(np.arange(len(starts)))
        chosen = {number: order[edges[number] : edges[number + 1]] for number in np.flatnonzero(np.diff(edges))}
        return [(batches[number], some, positions[some] - starts[number]) for number, some in chosen.items()]


def _selected(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """Arrow loses the number of rows when it takes from no columns, so nulls stand in for any that the batch lacks."""
    for name in set(schema.names).difference(batch.schema.names):
        batch = batch.append_column(name, pa.nulls(len(batch)))
    return batch.select(schema.names)
