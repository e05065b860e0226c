"""Sets the kept values of rows that are in the index, and makes columns that are new."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources import Chunk, Source
from fastidx.sources.joining import kept_as
from fastidx.sources.matching import find_ids, open_values
from fastidx.sources.opening import names_in
from fastidx.sources.options import spell
from fastidx.store.column_writer import write_column
from fastidx.store.files import as_arrow
from fastidx.store.growing import empty_columns, field_for
from fastidx.store.snapshot import Snapshot
from fastidx.values.conversion import column_of
from fastidx.writing.update import grow_categories
from fastidx.writing.writer import IndexWriter

_TABLE_CHUNK_BYTES = 1 << 18  # of the single zeros that stand for a table's vectors


class _Given(NamedTuple):
    """The table of an update, read whole."""

    source: Source
    chunks: list[Chunk]
    names: list[str]  # of the columns to set


def set_values(rows: Any, id_column: str | None, columns: Any, missing_ok: bool) -> Callable[[IndexWriter], int]:
    read: list[_Given] = []

    def change(writer: IndexWriter) -> int:
        read[:] = read or [_read(rows, writer.snapshot, id_column, columns)]  # a second attempt must not read a stream
        return _set(writer, read[0], missing_ok) if read[0].chunks else 0

    return change


def _read(rows: Any, snapshot: Snapshot, id_column: str | None, columns: Any) -> _Given:
    source = open_values(rows, snapshot, id_column, names_in(columns))
    names, vector = source.kept_schema.names, snapshot.manifest.columns["vector"]
    vectors = {"vector", *names_in(vector)} - {*snapshot.schema.names}
    if refused := [name for name in names if name == "id" or name in vectors]:
        raise InputError(
            f"{source.name} has the column {refused[0]!r}, and update changes no id or vector: name the columns to "
            f"set in {spell('columns')}, or use add with replace=True (--replace)"
        )
    if columns is None and (text := snapshot.manifest.columns.get("text")) in names:
        raise InputError(
            f"{source.name} has the texts' column {text!r}, and update encodes no text, so searches would still find "
            f"the old ones: use add with replace=True (--replace), or name the columns to set in {spell('columns')}"
        )
    if not names and source.rows != 0:
        raise InputError(f"{source.name} has only ids: give it the columns to set")
    chunks = list(source.chunks(_TABLE_CHUNK_BYTES))
    if faulty := next((chunk for chunk in chunks if chunk.faults), None):
        raise InputError(f"{faulty.describe(min(faulty.faults))}: {faulty.faults[min(faulty.faults)]}; mend the row")
    return _Given(source, chunks, names)


def _set(writer: IndexWriter, given: _Given, missing_ok: bool) -> int:
    snapshot, segments = writer.snapshot, list(writer.manifest.segments)
    positions, values = _in_stored_order(snapshot, given, missing_ok)
    edges = positions.searchsorted(snapshot.bases)
    for number in np.flatnonzero(np.diff(edges)).tolist():
        own = slice(int(edges[number]), int(edges[number + 1]))
        rows = positions[own] - snapshot.bases[number]
        for place, name in enumerate(given.names):
            stem = writer.transaction.stem(number, place)
            file = write_column(snapshot.segments[number], name, rows, values[name][own], stem)
            segments[number] = segments[number].with_files(file)
    writer.change(segments=tuple(segments), recipe={})
    writer.grow_schema()
    grow_categories(writer, given.source, snapshot.schema)
    return len(positions)


def _in_stored_order(snapshot: Snapshot, given: _Given, missing_ok: bool) -> tuple[np.ndarray, pa.Table]:
    """The ascending positions of the rows, and their new values."""
    ids = pa.concat_arrays([chunk.ids for chunk in given.chunks])
    positions = find_ids(ids, snapshot, missing_ok)
    order = np.argsort(positions, kind="stable")[np.count_nonzero(positions < 0) :]
    if len(repeats := np.flatnonzero(np.diff(positions[order]) == 0)):
        first, second = order[repeats[0] : repeats[0] + 2].tolist()
        raise InputError(
            f"{given.source.name} has the id {ids[first].as_py()!r} more than once (rows {first} and {second}): "
            "give each id one row"
        )
    return positions[order], _typed(snapshot, given).take(as_arrow(order))


def _typed(snapshot: Snapshot, given: _Given) -> pa.Table:
    """In the types of the index, widened where they must be. A new column starts as one that has had no value."""
    stored = snapshot.schema
    empty = {*given.names} - {*stored.names} | empty_columns(snapshot)
    fields = [stored.field(name) if name in stored.names else pa.field(name, pa.large_string()) for name in given.names]
    for chunk in given.chunks:
        fields = [field_for(field, column_of(chunk.kept, field.name), empty) for field in fields]
    schema = pa.schema(fields)
    return pa.Table.from_batches([kept_as(chunk.kept, schema, chunk.describe) for chunk in given.chunks], schema)
