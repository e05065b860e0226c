"""Arrays of text as numbers and vectors."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.sources.chunk import Faults
from fastidx.sources.tabular.lists import list_rows, to_numpy
from fastidx.sources.text.records import decoded, lengths
from fastidx.values.types import is_text
from fastidx.values.written import NUMBER, is_missing, matches, missing_as_null
from fastidx.vectors.nested import offsets_of

GROUPED = r"[-+]?[1-9][0-9]{0,2}(?:[, ][0-9]{3})+"  # thousands

SPARSEVEC = r"\{[^{}/]*\}/[0-9]{1,10}"

_NESTED = r"^\s*(?:\[\s*\[|\{\s*\{)"  # a matrix
_NUMPY_SCALAR = r"np\.[a-z]+[0-9]+\(([^)]*)\)"  # str() of a list of NumPy numbers
_PRINTED = r"(?s)^(?:array|tensor)\((.*\]).*\)$"  # repr() of a NumPy array or a PyTorch tensor
_BRACKETED = re.compile(
    rf"\s*(?:array|tensor)?[\[({{][\s\[{{\"']*(?:np\.\w+\()?{NUMBER}(?:[\s,;)\]\"'].*)?[\])}}]\s*", re.DOTALL
)
_BARE = re.compile(rf"{NUMBER}(?:(?:, *{NUMBER}){{2,}}|(?: +{NUMBER}){{2,}})")


def is_vector(cell: str) -> bool:
    """`[1, 2]`, `[1. 2.]`, `(1, 2)`, `{1,2}`, or at least three numbers without brackets."""
    if cell[1:2] in ("'", '"') and "." not in cell:  # whole numbers in quotes are more likely to be codes
        return False
    return bool(_BRACKETED.fullmatch(cell) or (_BARE.fullmatch(cell) and not re.fullmatch(GROUPED, cell)))


def holds_vectors(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(map(is_vector, filled)) >= len(filled) > 0


def parse_numbers(cells: pa.Array, decimal_comma: bool = False) -> pa.Array:
    """float64, and null for what is not a number."""
    if decimal_comma:  # then a point can only separate thousands, or be a mistake
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        cells = pc.ascii_trim_whitespace(pc.replace_substring(pc.replace_substring(cells, "\u2212", "-"), "\xa0", " "))
        return pc.if_else(matches(cells, NUMBER), cells, None).cast(pa.float64())


def number_rows(
    lists: pa.Array, dimension: int, faults: Faults, decimal_comma: bool = False, names: list[str] | None = None
) -> np.ndarray:
    """Lists of text as (rows, dimension) float64. `names` are those of the dimensions."""
    cells = lists.flatten()
    numbers = parse_numbers(cells, decimal_comma)
    offsets = offsets_of(to_numpy(lists.value_lengths().fill_null(0)))
    rows = list_rows(pa.LargeListArray.from_arrays(offsets, numbers, mask=lists.is_null()), (dimension,), faults)
    if numbers.null_count:
        bad = np.flatnonzero(numbers.is_null())
        owners, firsts = np.unique(np.searchsorted(offsets, bad, "right") - 1, return_index=True)
        for row, place, text in zip(owners.tolist(), bad[firsts], decoded(cells.take(bad[firsts])), strict=True):
            where = f" in column {names[place - offsets[row]]!r}" if names else ""
            hint = " with a decimal comma, as the others are" if decimal_comma else ""
            faults[row] = f"{text[:40]!r}{where} is not a number{hint}" if text else f"a value is missing{where}"
    return rows


def split_vectors(cells: pa.Array) -> pa.Array:
    """The values of each cell as a list of text; null for an empty cell."""
    if pc.any(pc.match_substring(cells, "np.")).as_py():
        cells = pc.replace_substring_regex(cells, _NUMPY_SCALAR, r"\1")
    if pc.any(pc.ends_with(cells, ")")).as_py():
        cells = pc.replace_substring_regex(cells, _PRINTED, r"\1")
    if pc.any(nested := pc.match_substring_regex(cells, _NESTED)).as_py():
        flat = pc.replace_substring_regex(pc.replace_substring_regex(cells, r"[][{}]", " "), r"\s*,\s*", ",")
        cells = pc.if_else(nested, flat, cells)
    if pc.any(pc.match_substring_regex(cells, r"^\[[\"']")).as_py():
        cells = pc.replace_substring_regex(cells, "[\"']", "")
    cells = pc.ascii_trim(cells, "[](){}, \t\r\n")
    cells = pc.if_else(pc.greater(pc.binary_length(cells), 0), cells, None)
    commas = pc.match_substring(cells, ",")
    if not pc.any(commas).as_py():
        return pc.ascii_split_whitespace(cells)
    by_comma = pc.split_pattern(pc.replace_substring(cells, ", ", ","), ",")
    return by_comma if pc.all(commas).as_py() else pc.if_else(commas, by_comma, pc.ascii_split_whitespace(cells))


def empty_as_null(texts: pa.Array) -> pa.Array:
    return pc.if_else(lengths(texts.fill_null("")) > 0, texts, None)


def shows_decimal_commas(cells: list[str]) -> bool:
    return any(re.fullmatch(r"-?[0-9]+,[0-9]+", cell) and not re.fullmatch(GROUPED, cell) for cell in cells)


def without_missing(values: pa.Array) -> pa.Array:
    """Of text or bytes that may be vectors, so without empty brackets too."""
    texts = values.cast(pa.large_binary()).view(pa.large_string())
    return values.filter(pc.invert(is_missing(pc.ascii_trim(texts, "[]{}") if is_text(values.type) else texts)))


def as_plain_numbers(texts: pa.Array, decimal_comma: bool) -> pa.Array:
    """A column as it reads if it is one of numbers: with nulls for the missing ones, and with decimal points."""
    texts = missing_as_null(texts)
    if decimal_comma:  # then a point separates thousands, and the column stays text
        return pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")
    return texts
