"""Records of delimited text as lists of cells."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.sources.text.records import joined, strings, unquoted

WHITESPACE = " "  # as a delimiter, any run of spaces and tabs


def split_fields(texts: pa.Array, delimiter: str) -> pa.Array:
    """Cells come without their quotes and the spaces around them."""
    if delimiter == WHITESPACE:
        texts = pc.replace_substring(pc.ascii_trim_whitespace(texts), "\t", " ")
    data, line_offsets = joined(texts)
    characters = np.frombuffer(data, np.uint8)
    is_end = characters == ord(delimiter)
    if delimiter == WHITESPACE:
        is_end[1:] &= characters[:-1] != ord(delimiter)
    is_end[line_offsets[1:] - 1] = True
    ends = np.flatnonzero(is_end)
    outside = unquoted(data, ends, delimiter)
    outside[ends.searchsorted(line_offsets[1:] - 1)] = True
    ends = ends[outside]
    # With a space in place of the character that ends each cell, one trim leaves the bare cells.
    spaced = characters.copy()
    spaced[ends] = ord(" ")
    offsets = np.concatenate([[0], ends + 1])
    cells = pc.ascii_trim_whitespace(strings(spaced, offsets))
    if b'"' in data:
        quoted = pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"'))
        inner = pc.binary_slice(cells.view(pa.large_binary()), 1, -1).view(pa.large_string())
        cells = pc.if_else(quoted, pc.replace_substring(inner, '""', '"'), cells)
    return pa.LargeListArray.from_arrays(np.searchsorted(offsets, line_offsets), cells)
