"""Turns sparse rows into posting lists."""

import math

import numpy as np

from fastidx.arrays import BLOCK_ROWS, POSTINGS_ROWS, Postings
from fastidx.costs import SLAB_ENTRIES
from fastidx.metrics import Metric
from fastidx.vectors.sparse import SparseRows
from fastidx.vectors.sparse_products import squared_norms

_COMMON_SHARE, _LEAST_COMMON = 16, 16  # more lists may then be skipped, under a looser bound [forms]
_BYTES_PER_ENTRY = 48  # while lists are made


def rows_at_once(row_values: int, memory: int) -> int:
    """For rows of this many stored numbers, two to an entry."""
    return max(1, min(POSTINGS_ROWS, 2 * min(SLAB_ENTRIES, memory // _BYTES_PER_ENTRY) // row_values))


def invert(rows: SparseRows, metric: Metric) -> Postings:
    lengths = np.sqrt(squared_norms(rows))
    unit = 1.0 if metric.ignores_length else 2.0 ** -min(max(math.frexp(lengths.max())[1], -400), 400)
    factors = np.divide(1, lengths, out=np.zeros(len(rows)), where=lengths > 0) if metric.ignores_length else unit
    columns, bounds, slots, values = _by_column(rows)
    weights, common_size = np.broadcast_to(factors, len(rows))[slots], max(_LEAST_COMMON, len(rows) // _COMMON_SHARE)
    weights *= values
    is_common = (np.diff(bounds) >= common_size).repeat(np.diff(bounds))
    common = np.sqrt(np.bincount(slots[is_common], weights[is_common] ** 2, len(rows)))
    padding = 0, -len(rows) % BLOCK_ROWS
    return Postings(
        columns,
        bounds,
        slots,
        weights.astype(np.float32),
        np.pad((lengths * factors).astype(np.float32), padding),
        np.pad(common.astype(np.float32), padding, constant_values=-np.inf),
        common_size,
        unit,
    )


def _by_column(rows: SparseRows) -> tuple[np.ndarray, ...]:
    """(the distinct columns, their bounds, each entry's row, its value). It works in place: one row may be vast."""
    keys = np.left_shift(rows.indices, 32, dtype=np.int64)
    keys |= np.arange(len(keys), dtype=np.uint32)
    keys.sort()
    columns = (keys >> 32).astype(np.int32)
    keys &= 0xFFFFFFFF
    slots, values = np.arange(len(rows), dtype=np.uint16).repeat(np.diff(rows.indptr))[keys], rows.values[keys]
    del keys
    bounds = np.flatnonzero(np.diff(columns, prepend=np.int32(-1), append=np.int32(-2)))
    return columns[bounds[:-1]], bounds, slots, values


def shared_columns(sample: SparseRows) -> float:
    """The mean number of columns that two rows share."""
    columns = np.sort(sample.indices)
    repeats = np.unique(columns[1:][columns[1:] == columns[:-1]], return_counts=True)[1]
    return float(repeats @ (repeats + 1)) / max(1, len(sample) * (len(sample) - 1))
