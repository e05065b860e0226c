"""What the first values of a column say about whether it holds vectors."""

import re
from collections.abc import Iterator

import pyarrow as pa

from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.columns import Kind
from fastidx.sources.tabular.layouts import Layout, Lists, SparkVectors, Structs
from fastidx.sources.tabular.lists import element_type
from fastidx.values.types import is_bytes, is_list, is_number, is_text

_LONGEST_DIGEST = 128  # SHA-512 in hexadecimal
_LEAST_NUMBERS = 4
_PRINTED_BYTES = re.compile(rb"b['\"].*\\x")  # as pandas writes a BLOB to CSV
_WORDS = re.compile(rb"[^0-9]{1,20}$|.*?[A-Za-z]{2},? ")
_ENCODED = re.compile(rb"[\w+/=\\\r\n-]+")  # in base64, hexadecimal or the like
_FRACTION = re.compile(rb"(?<![0-9.])[0-9]++[.,][0-9]++(?!\.)")


def _layouts(bits: bool) -> Iterator[tuple[type[Layout], Kind]]:
    yield Lists, "vector"
    yield SparkVectors, "vector"
    yield Structs, "vector"
    # These take longer to import, and most tables have been settled by now.
    from fastidx.sources.tabular.packed import Packed, PackedBits
    from fastidx.sources.text.layouts import ListsOfText, SparseText, Written

    if bits:
        yield PackedBits, "encoded"
    yield SparseText, "encoded"
    yield Written, "vector"
    yield ListsOfText, "encoded"
    yield Packed, "encoded"


def stored_form(sample: pa.Array, request: ReadOptions) -> type[Layout] | None:
    """The layout of a column of hashes or tokens."""
    is_plain = pa.types.is_floating(element_type(sample.type) or pa.null()) or is_bytes(sample.type)
    if is_plain or not (request.bits or request.sets or is_text(sample.type) or sample.type.num_fields):
        return None
    from fastidx.sources.tabular.hashes import Integers, Spelled
    from fastidx.sources.tabular.tokens import IndicesAndValues, Sets, Weights

    layouts: tuple[type[Layout], ...] = IndicesAndValues, Weights, Sets, Integers, Spelled
    return next((layout for layout in layouts if layout.suits(sample, request)), None)


def layout_of(sample: pa.Array, request: ReadOptions) -> type[Layout]:
    """Of a column that `weigh` finds readable, or that has a `stored_form`."""
    if stored := stored_form(sample, request):
        return stored
    bits = request.bits
    sure = next((layout for layout, _ in _layouts(bits) if layout.fits(sample)), None)
    return sure or next(layout for layout, _ in _layouts(bits) if layout.may_fit(sample))


def needs_sample(kind: pa.DataType) -> bool:
    """Whether only its values can tell if a column of this type holds vectors."""
    return is_text(kind) or is_bytes(kind) or (is_list(kind) and is_text(kind.value_type))


def weigh(sample: pa.Array, named: bool, bits: bool) -> Kind:
    """The kind of a column that is not one of numbers. `sample` has no nulls."""
    if element_type(sample.type) == pa.null():
        return "encoded"  # lists that are all empty so far
    if kind := next((kind for layout, kind in _layouts(bits) if layout.fits(sample)), None):
        return kind
    if named and any(layout.may_fit(sample) for layout, _ in _layouts(bits)):
        return "encoded"
    if not (len(sample) and (is_text(sample.type) or is_bytes(sample.type))):
        return "unreadable" if _spells_out_numbers(sample.type) else "other"
    cells = sample.cast(pa.large_binary()).to_pylist()
    even = len(set(map(len, cells))) == 1 and len(cells[0]) > _LONGEST_DIGEST
    opaque = (even and (is_bytes(sample.type) or bool(_ENCODED.fullmatch(cells[0])))) or bool(
        _PRINTED_BYTES.match(cells[0])
    )
    if opaque or 2 * sum(map(_is_mostly_fractions, cells)) > len(cells):
        return "unreadable"
    return "words" if is_text(sample.type) and all(map(_WORDS.match, cells)) else "other"


def _spells_out_numbers(kind: pa.DataType) -> bool:
    """A map of numbers or their lists, a record with numbers for keys, or a list of numbers that are each wrapped."""
    if pa.types.is_map(kind):
        return is_number(element_type(kind.item_type) or kind.item_type)
    if pa.types.is_struct(kind):
        return sum(field.name[-1:].isdigit() and is_number(field.type) for field in kind) >= _LEAST_NUMBERS
    wrapped = kind.value_type if is_list(kind) and pa.types.is_struct(kind.value_type) else ()
    return bool(wrapped) and all(field.name.startswith("$number") or is_number(field.type) for field in wrapped)


def _is_mostly_fractions(cell: bytes) -> bool:
    return len(_FRACTION.findall(cell)) >= _LEAST_NUMBERS and 2 * len(cell.translate(None, b"0123456789.-")) < len(cell)
