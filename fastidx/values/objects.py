"""Python objects as an Arrow array, without the losses of Arrow's own inference."""

import datetime
from typing import Any

import pyarrow as pa

from fastidx.values.types import is_list


def exact_array(values: Any, from_pandas: bool | None = None) -> pa.Array:
    """Arrow takes the type of the first time for all, and so cuts off hours or nanoseconds, and guesses zones.

    Raises Arrow's own errors for values that no one type holds.
    """
    try:
        array = pa.array(values, from_pandas=from_pandas)
    except OverflowError:
        if not any(isinstance(value, list) for value in values):
            raise
        return pa.array(values, pa.list_(pa.uint64()))  # hashes of 64 bits
    if not _has_times(array.type):
        return array
    kind, cells = _mended(array.type, list(values))
    return array if kind == array.type else pa.array(cells, kind, from_pandas=from_pandas or hasattr(values, "iloc"))


def _has_times(kind: pa.DataType) -> bool:
    inner = (kind.field(place).type for place in range(kind.num_fields))
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind) or any(map(_has_times, inner))


def _mended(kind: pa.DataType, cells: list[Any]) -> tuple[pa.DataType, list[Any]]:
    """A type that holds the times within these cells, and the cells as Arrow takes them for it."""
    if not _has_times(kind):
        return kind, cells
    if pa.types.is_struct(kind):
        rows = [cell if isinstance(cell, dict) else {} for cell in cells]
        fields = {field.name: _mended(field.type, [row.get(field.name) for row in rows]) for field in kind}
        records = [
            dict(zip(fields, row, strict=True)) for row in zip(*(own for _, own in fields.values()), strict=True)
        ]
        mended = [record if isinstance(cell, dict) else None for record, cell in zip(records, cells, strict=True)]
        return pa.struct({name: own for name, (own, _) in fields.items()}), mended
    if is_list(kind):
        lists = [list(cell) if hasattr(cell, "__len__") else None for cell in cells]
        inner, items = _mended(kind.value_type, [item for own in lists for item in own or ()])
        remaining = iter(items)
        return pa.list_(inner), [own and [next(remaining) for _ in own] for own in lists]
    times = [cell for cell in cells if isinstance(cell, datetime.datetime) and cell == cell]  # NaT is not
    days = [cell for cell in cells if type(cell) is datetime.date]
    if len({time.tzinfo is None for time in times} | {True for _ in days}) > 1:
        raise pa.ArrowInvalid("only some of the times have a zone")
    if any(getattr(time, "nanosecond", 0) for time in times):
        kind = pa.timestamp("ns", getattr(kind, "tz", None))
    elif times and pa.types.is_date(kind):
        kind = pa.timestamp("us")
    if times and days:
        cells = [
            datetime.datetime.combine(own, datetime.time()) if type(own) is datetime.date else own for own in cells
        ]
    return kind, cells
