"""The Arrow types of JSON values, which the first of them decide."""

import contextlib
from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from fastidx.values.written import NULL_MARKS


def infer(values: list[Any]) -> pa.DataType:
    """The type of all the values, or else of the first one: rows that differ become faults."""
    values = [value for value in values if value is not None]
    values = [value for value in values if not (isinstance(value, str) and value.lower() in NULL_MARKS)] or values
    if not values:
        return pa.null()
    if isinstance(values[0], dict):
        records = [value for value in values if isinstance(value, dict)]
        keys = dict.fromkeys(key for record in records for key in record)
        return pa.struct({key: infer([record.get(key) for record in records]) for key in keys})
    if isinstance(values[0], list):
        return pa.list_(infer([item for value in values if isinstance(value, list) for item in value]))
    for kind in None, pa.uint64() if isinstance(values[0], int) else None:
        with contextlib.suppress(pa.ArrowException, OverflowError, UnicodeError):
            return pa.array(values, kind).type
    if isinstance(values[0], str):
        return pa.string()
    numbers = [value for value in values if isinstance(value, (int, float))]
    if isinstance(values[0], bool):
        return pa.bool_()
    return infer(numbers) if len(numbers) < len(values) else pa.float64()


def widened(kind: pa.DataType, other: pa.DataType) -> pa.DataType:
    """A type that holds both, as far as there is one."""
    if pa.types.is_struct(kind) and pa.types.is_struct(other):
        ours, theirs = ({field.name: field.type for field in fields} for fields in (kind, other))
        return pa.struct({key: widened(ours.get(key, pa.null()), theirs.get(key, pa.null())) for key in ours | theirs})
    if pa.types.is_list(kind) and pa.types.is_list(other):
        return pa.list_(widened(kind.value_type, other.value_type))
    return other if kind == pa.null() or (kind == pa.int64() and other in (pa.float64(), pa.uint64())) else kind


def holds_objects(kind: pa.DataType) -> bool:
    return holds_objects(kind.value_type) if pa.types.is_list(kind) else pa.types.is_struct(kind)


def has_large_floats(values: pa.Array) -> bool:
    """Such as may be integers that were rounded."""
    if pa.types.is_struct(values.type):
        return any(map(has_large_floats, values.flatten()))
    if pa.types.is_list(values.type):
        return has_large_floats(values.flatten())
    return pa.types.is_floating(values.type) and bool(pc.greater_equal(pc.abs(values), 2.0**53).true_count)


def rounded_integer(value: Any, kind: pa.DataType, steps: tuple[str | int, ...] = ()) -> int | None:
    """An integer, at or below a path in the value, that would change if it were read under this type."""
    found: Iterable[int | None] = ()
    if isinstance(value, dict) and pa.types.is_struct(kind):
        fields = [field for field in kind if not steps or field.name == steps[0]]
        found = (rounded_integer(value.get(field.name), field.type, steps[1:]) for field in fields)
    elif isinstance(value, list) and pa.types.is_list(kind):
        found = (rounded_integer(item, kind.value_type, steps[1:]) for item in value)
    elif isinstance(value, int) and pa.types.is_floating(kind):
        found = [value if abs(value) > 2**1023 or float(value) != value else None]
    return next(filter(None, found), None)


def with_floats(kind: pa.DataType, steps: tuple[str | int, ...]) -> pa.DataType:
    """With fractions in place of the whole numbers at a path, which may well go on with fractions."""
    if pa.types.is_list(kind):
        return pa.list_(with_floats(kind.value_type, steps[1:]))
    if pa.types.is_struct(kind):
        key = steps[0] if steps else "values"  # of a sparse row, whose indices stay whole
        return pa.struct([f.with_type(with_floats(f.type, steps[1:])) if f.name == key else f for f in kind])
    return pa.float64() if pa.types.is_integer(kind) or pa.types.is_null(kind) else kind


def in_words(kind: pa.DataType) -> str:
    if pa.types.is_list(kind):
        return "a list of numbers" if pa.types.is_floating(kind.value_type) else "a list of the same kind"
    if pa.types.is_integer(kind):
        return "a whole number of 64 bits"
    words = {pa.float64(): "a number", pa.string(): "text", pa.bool_(): "true or false", pa.null(): "null"}
    return words.get(kind, "an object with values of the same kinds")
