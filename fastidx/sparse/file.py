"""The inverted lists of a segment's sparse rows: one record batch, of one row, for each stretch of them."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx.arrays import BLOCK_ROWS, POSTINGS_ROWS, Postings
from fastidx.store.files import as_arrow, as_list, values_of, write_file
from fastidx.store.manifest import FileEntry
from fastidx.store.mapped import MappedFile

_LISTS = {
    "column": np.int32,
    "bound": np.int64,
    "slot": np.uint16,
    "weight": np.float32,
    "length": np.float32,
    "common_length": np.float32,
}
_SCHEMA = pa.schema(
    {name: pa.large_list(pa.from_numpy_dtype(kind)) for name, kind in _LISTS.items()}
    | {"common_size": pa.int64(), "unit": pa.float64(), "rows": pa.int64()}
)


def write_postings(stem: Path, parts: Iterable[Postings]) -> FileEntry:
    def batch(postings: Postings) -> pa.RecordBatch:
        numbers = postings.common_size, postings.unit, np.count_nonzero(postings.common_lengths >= 0)
        columns = [
            *(as_list(np.asarray(field)) for field in postings[: len(_LISTS)]),
            *(as_arrow(np.array([number])) for number in numbers),
        ]
        return pa.record_batch(columns, schema=_SCHEMA)

    return write_file(Path(f"{stem}.postings.arrow"), _SCHEMA, map(batch, parts))


def read_postings(file: MappedFile, rows: int) -> list[tuple[Postings, range]]:
    """(views of the file, their rows), with every size and offset checked that a kernel will trust."""
    parts, first = [], 0
    with file.decoding():
        for batch in file.batches():
            lists = [values_of(batch[name].values, kind) for name, kind in _LISTS.items()]
            common_size, unit, count = (batch[name][0].as_py() for name in _SCHEMA.names[len(_LISTS) :])
            _check(postings := Postings._make([*lists, common_size, unit]), count)
            parts.append((postings, range(first, first + count)))
            first += count
        if first != rows:
            raise ValueError("the lists do not cover the rows")
    file.release()
    return parts


def _check(postings: Postings, rows: int) -> None:
    columns, bounds, slots, weights, lengths, common_lengths, common_size, unit = postings
    if len(bounds) != len(columns) + 1 or bounds[0] or bounds[-1] != len(slots) or (bounds[1:] <= bounds[:-1]).any():
        raise ValueError("the lists do not tile the entries")
    if not 0 < rows <= POSTINGS_ROWS or len(weights) != len(slots) or common_size < 1 or not unit > 0:
        raise ValueError("the sizes do not agree")
    if not len(lengths) == len(common_lengths) == rows + -rows % BLOCK_ROWS or (common_lengths[rows:] != -np.inf).any():
        raise ValueError("the padding is wrong")
