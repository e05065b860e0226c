"""What the first values of a column say about whether it holds vectors."""

from __future__ import annotations

import re
from collections.abc import Iterator

import pyarrow as pa

from fastidx.sources.tabular.columns import Kind
from fastidx.sources.tabular.layouts import Layout, Lists, SparkVectors, Structs
from fastidx.sources.tabular.lists import element_type
from fastidx.sources.tabular.types import is_bytes, is_list, is_text

_LONGEST_DIGEST = 128  # SHA-512 in hexadecimal
_FRACTION = re.compile(rb"[0-9][.,][0-9]")


def _layouts() -> Iterator[tuple[type[Layout], Kind]]:
    yield from [(Lists, "vector"), (SparkVectors, "vector"), (Structs, "vector")]
    # These take longer to import, and most tables have been settled by now.
    from fastidx.sources.tabular.packed import Packed
    from fastidx.sources.text.layouts import ListsOfText, SparseText, Written

    yield from [(SparseText, "encoded"), (Written, "vector"), (ListsOfText, "encoded"), (Packed, "encoded")]


def layout_of(sample: pa.Array) -> type[Layout] | None:
    return next((layout for layout, _ in _layouts() if layout.fits(sample)), None)


def needs_sample(kind: pa.DataType) -> bool:
    """Whether only its values can tell if a column of this type holds vectors."""
    return is_text(kind) or is_bytes(kind) or (is_list(kind) and is_text(kind.value_type))


def weigh(sample: pa.Array) -> Kind:
    """The kind of a column that is not one of numbers. `sample` has no nulls."""
    if element_type(sample.type) == pa.null():
        return "encoded"  # lists that are all empty so far
    if kind := next((kind for layout, kind in _layouts() if layout.fits(sample)), None):
        return kind
    if not (len(sample) and (is_text(sample.type) or is_bytes(sample.type))):
        return "other"
    cells = sample.cast(pa.large_binary()).to_pylist()
    even = len(set(map(len, cells))) == 1 and len(cells[0]) > _LONGEST_DIGEST
    opaque = even and (is_bytes(sample.type) or b" " not in cells[0])
    return "unreadable" if opaque or 2 * sum(map(_is_mostly_fractions, cells)) > len(cells) else "other"


def _is_mostly_fractions(cell: bytes) -> bool:
    return len(_FRACTION.findall(cell)) >= 4 and 2 * len(cell.translate(None, b"0123456789.-")) < len(cell)
