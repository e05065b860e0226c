"""Converts values to another type exactly, or not at all.

Arrow's safe casts still drop the keys of a record, the time of a day and the digits of a float. So records and lists
are taken apart here, and a cast counts only if the cast back gives the same values.
"""

import json
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.values.types import is_bytes, is_list, is_number, is_text, plain


class InexactError(InputError):
    """A value that a type does not hold. `row` is its place in the array, and `column` the array's name."""

    row, column = 0, ""


def converted(values: pa.Array, kind: pa.DataType) -> pa.Array:
    """The same values in another type. Records and lists become text as JSON."""
    if (result := attempted(values, kind)) is not None:
        return result
    start, stop = 0, len(values)
    while stop - start > 1:
        middle = (start + stop) // 2
        start, stop = (start, middle) if attempted(values[start:middle], kind) is None else (middle, stop)
    error = InexactError(
        f"{_shown(values[start : start + 1])} ({_named(values.type)}), which {_named(kind)} cannot hold"
    )
    error.row = start
    raise error


def conformed(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """The columns of the schema, in its types. One that the batch lacks is null."""
    if batch.schema == schema:
        return batch
    columns = []
    for field in schema:
        try:
            columns.append(converted(column_of(batch, field.name), field.type))
        except InexactError as error:
            error.column = field.name
            raise
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def column_of(batch: pa.RecordBatch, name: str) -> pa.Array:
    places = batch.schema.get_all_field_indices(name)
    return batch.column(places[0]) if places else pa.nulls(len(batch))


def attempted(values: pa.Array, kind: pa.DataType) -> pa.Array | None:
    """None if a value would change."""
    try:
        return _converted(values, kind)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError, InexactError):
        return None


def entries_of(lists: pa.Array) -> pa.Array:
    """A map as a list of records, which more of Arrow's functions take. Any other array is as it was."""
    if not pa.types.is_map(lists.type):
        return lists
    return lists.cast(pa.list_(pa.struct([lists.type.key_field, lists.type.item_field])))


def _converted(values: pa.Array, kind: pa.DataType) -> pa.Array:
    if values.type == kind:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if isinstance(kind, pa.BaseExtensionType):
        _require(not isinstance(values, pa.ExtensionArray))
        return pa.ExtensionArray.from_storage(kind, _converted(values, kind.storage_type))
    if isinstance(values, pa.ExtensionArray):
        if isinstance(values.type, pa.UuidType) and is_text(kind):
            return _as_text(values, str, kind)
        return _converted(values.storage, kind)
    if pa.types.is_dictionary(kind):
        return (
            values if pa.types.is_dictionary(values.type) else _converted(values, kind.value_type).dictionary_encode()
        ).cast(kind)
    values = plain(values)
    if is_text(kind) and (values.type.num_fields or pa.types.is_struct(values.type)):
        return _as_text(values, lambda value: json.dumps(value, ensure_ascii=False, default=str), kind)
    if pa.types.is_struct(kind) and pa.types.is_struct(values.type):
        return _records(values, kind)
    if (is_list(kind) and is_list(values.type)) or (pa.types.is_map(kind) and pa.types.is_map(values.type)):
        return _lists(entries_of(values), kind)
    _require(_are_akin(values.type, kind))
    return (
        _parsed(values, kind) if is_text(values.type) and not (is_text(kind) or is_bytes(kind)) else _cast(values, kind)
    )


def _as_text(values: pa.Array, spell: Callable[[object], str], kind: pa.DataType) -> pa.Array:
    return pa.array([None if value is None else spell(value) for value in values.to_pylist()], kind)


def _records(values: pa.Array, kind: pa.StructType) -> pa.Array:
    children = dict(zip(values.type.names, values.flatten(), strict=True))
    _require(len(children) == values.type.num_fields and children.keys() <= set(kind.names))
    columns = [_converted(children.get(field.name, pa.nulls(len(values))), field.type) for field in kind]
    return pa.StructArray.from_arrays(columns, fields=list(kind), mask=values.is_null())


def _lists(values: pa.Array, kind: pa.DataType) -> pa.Array:
    offsets = np.concatenate([[0], np.cumsum(values.value_lengths().fill_null(0), dtype=np.int64)])
    if pa.types.is_map(kind):
        keys, items = map(_converted, values.flatten().flatten(), (kind.key_type, kind.item_type))
        return pa.MapArray.from_arrays(
            pa.array(offsets, pa.int32(), mask=np.append(values.is_null(), False)), keys, items, kind
        )
    items = _converted(values.flatten(), kind.value_type)
    return pa.LargeListArray.from_arrays(offsets, items, mask=values.is_null()).cast(kind)


def _are_akin(one: pa.DataType, other: pa.DataType) -> bool:
    """Arrow would also take a number for a time, and a time without a zone for one in UTC."""
    if is_text(one) or is_text(other):
        return True
    if all(pa.types.is_date(kind) or pa.types.is_timestamp(kind) for kind in (one, other)):
        return bool(getattr(one, "tz", None)) == bool(getattr(other, "tz", None))
    return any(test(one) and test(other) for test in (is_number, is_bytes, pa.types.is_time, pa.types.is_duration))


def _parsed(texts: pa.Array, kind: pa.DataType) -> pa.Array:
    """Text as a delimited file would be read, so that `007` is no number."""
    from fastidx.values.written import missing_as_null, narrowest_type, typed

    texts = missing_as_null(texts)
    if not is_number(kind) or pa.types.is_decimal(kind):
        return texts.cast(kind)  # these parsers refuse what they would have to cut
    if is_text(own := narrowest_type(texts)):
        return _cast(texts, kind)
    return _converted(typed(texts, own), kind)


def _cast(values: pa.Array, kind: pa.DataType) -> pa.Array:
    if is_text(kind):
        _require(not pa.types.is_duration(values.type))  # it would be written without its unit
        return values.cast(kind)
    # A decimal and a float are the same number if they are written alike.
    by_text = pa.types.is_decimal(values.type) != pa.types.is_decimal(kind) and not pa.types.is_integer(kind)

    def cast(array: pa.Array, to: pa.DataType) -> pa.Array:
        return (array.cast(pa.string()) if by_text else array).cast(to)

    result = cast(values, kind)
    if not (pa.types.is_integer(values.type) and pa.types.is_decimal(kind)):
        _require(_are_equal(cast(result, values.type), values))
    return result


def _are_equal(one: pa.Array, other: pa.Array) -> bool:
    if pa.types.is_floating(one.type):
        return np.array_equal(np.asarray(one), np.asarray(other), equal_nan=True)
    return one.equals(other)


def _require(is_exact: bool) -> None:
    if not is_exact:
        raise InexactError


def _shown(value: pa.Array) -> str:
    try:
        (own,) = value.to_pylist()
    except (ValueError, OverflowError):  # a time that Python has no object for
        return "a value"
    return f"{own!r:.60}" if isinstance(own, str) else f"{' '.join(str(own).split()):.60}"


def _named(kind: pa.DataType) -> str:
    return "text" if is_text(kind) else f"{kind!s:.80}"
