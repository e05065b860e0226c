"""Sparse rows written as `index:value` pairs."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.sources.chunk import Faults
from fastidx.sources.structured import sparse_rows
from fastidx.sources.tabular.lists import list_lengths, to_numpy
from fastidx.sources.text.cells import parse_numbers
from fastidx.sources.text.records import decoded
from fastidx.vectors.nested import offsets_of
from fastidx.vectors.sparse import SparseRows


def parse_pairs(pairs: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """(indices, values). The index is -1 for text that is not such a pair."""
    sides = pc.split_pattern(pairs, ":")
    offsets = to_numpy(sides.offsets)
    indices = to_numpy(parse_numbers(sides.values.take(offsets[:-1])).fill_null(-1))
    values = parse_numbers(sides.values.take(offsets[1:] - 1))
    whole = (indices == np.floor(indices)) & (np.abs(indices) < 2**53)
    good = (np.diff(offsets) == 2) & whole & np.asarray(values.is_valid())
    return np.where(good, indices, -1).astype(np.int64), to_numpy(values.fill_null(0))


def pair_rows(name: str, lists: pa.Array, dimension: int, base: int, faults: Faults) -> SparseRows:
    """A row for each list of pairs, whose indices count from `base`. Rows in `faults` are left empty."""
    pairs, owners = lists.flatten(), np.repeat(np.arange(len(lists)), np.maximum(list_lengths(lists), 0))
    indices, values = parse_pairs(pairs)
    bad = np.flatnonzero((indices < base) | (indices >= base + dimension))
    rows, firsts = np.unique(owners[bad], return_index=True)
    for row, text in zip(rows.tolist(), decoded(pairs.take(bad[firsts])), strict=True):
        faults.setdefault(row, f"{text[:40]!r} is not index:value with an index from {base} to {base + dimension - 1}")
    stays = ~np.isin(owners, list(faults))
    indptr = offsets_of(np.bincount(owners[stays], minlength=len(lists)))
    return sparse_rows(name, indptr, indices[stays] - base, values[stays], dimension)
