"""Paths into nested records, such as `response.body.data[0].embedding`."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.sources.tabular.lists import list_lengths
from fastidx.values.types import is_list
from fastidx.vectors.forms import form_of_arrow

Steps = tuple[str | int, ...]  # keys of records and places in lists, from a column of the table down


class Nested(NamedTuple):
    """A path into a nested column, and the type at its end."""

    steps: Steps
    type: pa.DataType


def resolve(fields: Iterable[pa.Field], path: str) -> Nested | None:
    """Where a path leads. Keys may hold dots themselves, so the longest key that fits is tried first."""
    for field in sorted((f for f in fields if path.startswith(f.name)), key=lambda f: -len(f.name)):
        if found := _descend(field.type, path[len(field.name) :]):
            return Nested((field.name, *found.steps), found.type)
    return None


def _descend(kind: pa.DataType, rest: str) -> Nested | None:
    if not rest:
        return Nested((), kind)
    if rest[0] == "." and pa.types.is_struct(kind):
        return resolve(kind, rest[1:])
    if rest[0] == "." and pa.types.is_map(kind) and pa.types.is_string(kind.key_type):
        return Nested((rest[1:],), kind.item_type)
    place = re.match(r"\[([0-9]{1,9})\]", rest)
    if place and is_list(kind) and (found := _descend(kind.value_type, rest[place.end() :])):
        return Nested((int(place[1]), *found.steps), found.type)
    return None


def leaves(path: str, steps: Steps, kind: pa.DataType) -> Iterator[tuple[str, Nested]]:
    """The values within a column of records. A list of records shows those of its first."""
    if pa.types.is_struct(kind) and not form_of_arrow(kind):
        for field in kind:
            yield from leaves(f"{path}.{field.name}", (*steps, field.name), field.type)
    elif is_list(kind) and pa.types.is_struct(kind.value_type):
        yield from leaves(f"{path}[0]", (*steps, 0), kind.value_type)
    elif len(steps) > 1:
        yield path, Nested(steps, kind)


def values_at(batch: pa.RecordBatch, steps: Steps) -> pa.Array:
    """One value for each row; null where the path ends early."""
    values = batch.column(steps[0])
    for step in steps[1:]:
        if isinstance(step, int):
            lengths = np.maximum(list_lengths(values), 0)
            values = values.flatten().take(pa.array(np.cumsum(lengths) - lengths + step, mask=lengths <= step))
        elif pa.types.is_map(values.type):
            import pyarrow.compute as pc

            values = pc.map_lookup(values, pa.scalar(step), "first")
        else:
            values = values.flatten()[values.type.get_field_index(step)]
    return values


def crowded_rows(batch: pa.RecordBatch, steps: Steps) -> list[int]:
    """The rows in which a list on the path has more than one entry."""
    lists = [values_at(batch, steps[:depth]) for depth, step in enumerate(steps) if isinstance(step, int)]
    return [row for values in lists for row in np.flatnonzero(list_lengths(values) > 1).tolist()]


def pruned(kind: pa.DataType, paths: list[Steps]) -> pa.DataType:
    """The type with only the keys that lie on these paths."""
    if not all(paths):
        return kind
    if is_list(kind):
        return pa.list_(pruned(kind.value_type, [steps[1:] for steps in paths]))
    below = {field: [steps[1:] for steps in paths if steps[0] == field.name] for field in kind}
    return pa.struct([field.with_type(pruned(field.type, rest)) for field, rest in below.items() if rest])
