"""The schema of an index whose segments were written under different ones."""

import functools

import pyarrow as pa

from fastidx.errors import InputError
from fastidx.store.mapped import load, whole_ranges
from fastidx.store.segment import Segment
from fastidx.store.snapshot import Snapshot
from fastidx.values.conversion import InexactError, converted
from fastidx.values.growth import common_type, grown_type
from fastidx.values.types import is_text, plain_type, stored_type


def empty_columns(snapshot: Snapshot) -> frozenset[str]:
    """The kept columns that are text only because no row has had a value there."""
    texts = [field.name for field in list(snapshot.schema)[1:] if is_text(field.type)]
    return frozenset(name for name in texts if not any(_has_values(segment, name) for segment in snapshot.segments))


def field_for(field: pa.Field, values: pa.Array, empty: set[str]) -> pa.Field:
    """The field, widened for some new values. One that is `empty` takes their type, and then leaves that set."""
    if field.name in empty and values.null_count < len(values):
        empty.remove(field.name)
        own = stored_type(plain_type(values.type))
        return field if is_text(own) else field.with_type(own)
    wide = grown_type(field.type, values)
    return field.with_type(wide) if stored_type(wide) == wide else field


def grown_schema(snapshot: Snapshot) -> pa.Schema:
    """One that holds the values of every segment, with any columns that are new. Refuses if a value would change."""
    schemas = [segment.row_batches[0].schema for segment in snapshot.segments]
    if all(schema == snapshot.schema for schema in schemas):
        return snapshot.schema
    fields = {field.name: field for schema in schemas for field in schema} | {f.name: f for f in snapshot.schema}
    names = dict.fromkeys([*snapshot.schema.names, *fields])
    return pa.schema([_grown_field(snapshot, fields[name]) for name in names], snapshot.schema.metadata)


def _grown_field(snapshot: Snapshot, field: pa.Field) -> pa.Field:
    holders = [
        (segment, kind)
        for segment in snapshot.segments
        if field.name in (schema := segment.row_batches[0].schema).names
        if not is_text(kind := schema.field(field.name).type) or _has_values(segment, field.name)
    ]
    kinds = [kind for _, kind in holders]
    first = kinds[0] if kinds and is_text(field.type) and not any(map(is_text, kinds)) else field.type
    wide = functools.reduce(_wider, kinds, first)
    if wide != field.type:
        for segment in (segment for segment, kind in holders if kind != wide):
            _check(segment, field.name, wide)
    return field.with_type(wide)


def _wider(ours: pa.DataType, theirs: pa.DataType) -> pa.DataType:
    return ours if (wide := common_type(ours, theirs)) is None else wide


def _check(segment: Segment, name: str, kind: pa.DataType) -> None:
    """Deleted rows count too, since a filter reads a column whole."""
    for batch in segment.row_batches:
        load(segment.row_files, whole_ranges(batch[name].buffers()))
        widened(batch[name], name, kind)
        segment.release_rows()


def widened(stored: pa.Array, name: str, kind: pa.DataType) -> pa.Array:
    """Stored values of a column, in the type that new ones call for."""
    try:
        return converted(stored, kind)
    except InexactError as error:
        raise InputError(
            f"new values need a wider type for column {name!r}, but an earlier row has {error}: "
            "convert the new values, or build the index with that column as text"
        ) from None


def _has_values(segment: Segment, name: str) -> bool:
    return any(name in batch.schema.names and batch[name].null_count < len(batch) for batch in segment.row_batches)
