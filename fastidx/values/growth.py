"""The wider type that a column takes when new values do not fit the one that it has.

A wider type is only a candidate: `conversion` decides whether it holds each value.
"""

import pyarrow as pa

from fastidx.values.conversion import attempted, entries_of
from fastidx.values.types import is_list, is_text, plain_type

_ANY_INTEGER = pa.decimal128(20, 0)  # holds int64 and uint64 alike
_MOST_DIGITS = 38


def common_type(ours: pa.DataType, theirs: pa.DataType) -> pa.DataType | None:
    """For the values of both types, or None if they are of different kinds."""
    if ours == theirs or pa.types.is_null(theirs):
        return ours
    if pa.types.is_null(ours):
        return theirs
    if pa.types.is_dictionary(ours) != pa.types.is_dictionary(theirs):
        return common_type(plain_type(ours), plain_type(theirs))
    if pa.types.is_struct(ours) and pa.types.is_struct(theirs):
        one, other = ({field.name: field.type for field in kind} for kind in (ours, theirs))
        types = {key: common_type(one.get(key, pa.null()), other.get(key, pa.null())) for key in one | other}
        return None if None in types.values() else pa.struct(types)
    if is_list(ours) and is_list(theirs):
        item = common_type(ours.value_type, theirs.value_type)
        return None if item is None else _list_of(item, ours, _size(ours) == _size(theirs))
    if pa.types.is_map(ours) and pa.types.is_map(theirs):
        key, item = common_type(ours.key_type, theirs.key_type), common_type(ours.item_type, theirs.item_type)
        return None if key is None or item is None else pa.map_(key, item)
    for one, other in (ours, theirs), (theirs, ours):
        if pa.types.is_timestamp(one) and pa.types.is_date(other):
            return None if one.tz else one
        if pa.types.is_decimal128(one) and pa.types.is_integer(other):
            return pa.decimal128(min(_MOST_DIGITS, max(one.precision, _ANY_INTEGER.precision + one.scale)), one.scale)
    if pa.types.is_timestamp(ours) and pa.types.is_timestamp(theirs) and ours.tz and theirs.tz:
        theirs = pa.timestamp(theirs.unit, ours.tz)  # a zone only says how an instant is shown
    try:
        return pa.unify_schemas([pa.schema({"": kind}) for kind in (ours, theirs)], promote_options="permissive").types[
            0
        ]
    except pa.ArrowException:
        return None


def grown_type(kind: pa.DataType, values: pa.Array) -> pa.DataType:
    """`kind`, widened only in those parts that do not hold these values, and only where a wider type does."""
    own = values.type
    if own == kind or is_text(kind):
        return kind
    if pa.types.is_null(kind):
        return plain_type(own)
    if pa.types.is_struct(kind) and (pa.types.is_struct(own) or pa.types.is_null(own)):
        children = dict(zip(own.names, values.flatten(), strict=True)) if own.num_fields else {}
        types = {field.name: field.type for field in kind}
        return pa.struct(
            {key: grown_type(types.get(key, pa.null()), children.get(key, pa.nulls(0))) for key in types | children}
        )
    if is_list(kind) and is_list(own):
        lengths = values.value_lengths().drop_null().unique().to_pylist() if _size(kind) else []
        return _list_of(grown_type(kind.value_type, values.flatten()), kind, lengths in ([], [_size(kind)]))
    if pa.types.is_map(kind) and pa.types.is_map(own):
        return pa.map_(*map(grown_type, (kind.key_type, kind.item_type), entries_of(values).flatten().flatten()))
    are_whole = pa.types.is_integer(kind) and pa.types.is_integer(own)
    candidates = kind, common_type(kind, own), _ANY_INTEGER if are_whole else None
    return next((wide for wide in candidates if wide is not None and attempted(values, wide) is not None), kind)


def common_schema(ours: pa.Schema, theirs: pa.Schema) -> pa.Schema:
    """The columns of both. Where two are of different kinds, ours stands."""
    fields = {field.name: field for field in ours}
    for field in theirs:
        known = fields.setdefault(field.name, field)
        wide = common_type(known.type, field.type)
        fields[field.name] = known if wide is None else known.with_type(wide)
    return pa.schema(fields.values(), ours.metadata)


def _size(kind: pa.DataType) -> int | None:
    return kind.list_size if pa.types.is_fixed_size_list(kind) else None


def _list_of(item: pa.DataType, like: pa.DataType, keeps_size: bool) -> pa.DataType:
    if pa.types.is_large_list(like):
        return pa.large_list(item)
    return pa.list_(item, (keeps_size and _size(like)) or -1)
