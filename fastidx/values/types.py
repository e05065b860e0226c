"""Arrow has several layouts for the same values. These functions see through them."""

import pyarrow as pa

_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS) and not pa.types.is_map(kind)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_bytes(kind: pa.DataType) -> bool:
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind)


def is_number(kind: pa.DataType) -> bool:
    tests = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal
    return any(test(kind) for test in tests)


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type without dictionaries and views, which not every Arrow function takes."""
    if pa.types.is_dictionary(kind):
        return plain_type(kind.value_type)
    if pa.types.is_string_view(kind):
        return pa.large_string()
    if pa.types.is_binary_view(kind):
        return pa.large_binary()
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(plain_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        make = pa.list_ if pa.types.is_list(kind) else pa.large_list
        return make(kind.value_field.with_type(plain_type(kind.value_type)))
    return kind


def plain(values: pa.Array) -> pa.Array:
    if pa.types.is_dictionary(values.type):
        return plain(values.dictionary).take(values.indices)
    kind = plain_type(values.type)
    return values if kind == values.type else values.cast(kind)


def stored_type(kind: pa.DataType) -> pa.DataType:
    """The type of a kept column in an index. Filters cannot compare float16, nor Parquet hold an empty record."""
    if pa.types.is_float16(kind):
        return pa.float32()
    return pa.large_string() if _has_empty_record(kind) else kind


def _has_empty_record(kind: pa.DataType) -> bool:
    return kind == pa.struct([]) or any(_has_empty_record(kind.field(at).type) for at in range(kind.num_fields))


def without_null_types(schema: pa.Schema) -> pa.Schema:
    """A column with no value yet is text, which holds the most."""
    return pa.schema([f.with_type(pa.large_string()) if pa.types.is_null(f.type) else f for f in schema])
