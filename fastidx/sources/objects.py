"""The reader for each kind of Python object."""

from __future__ import annotations

import itertools
import json
import numbers
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.array import ArrayReader, MappedSource
from fastidx.sources.base import Source, reading
from fastidx.sources.batches import Batches
from fastidx.sources.files import Files
from fastidx.sources.options import ReadOptions
from fastidx.sources.structured import StructuredReader
from fastidx.sources.tabular.table import MemoryTable
from fastidx.vectors.forms import as_structured


def open_object(source: Any, name: str | None, request: ReadOptions) -> Source:
    if isinstance(source, np.ndarray):
        return _open_array(source, name or "the array", request)
    entries = source if isinstance(source, (list, tuple)) else [source]
    if entries and all(isinstance(entry, (str, os.PathLike)) for entry in entries):
        return Files([os.fsdecode(entry) for entry in entries], request)
    if (vectors := as_structured(source)) is not None:
        return StructuredReader(vectors, name or f"the {vectors.form} input", request)
    if isinstance(source, (list, tuple)):
        return _open_list(source, name or "the list", request)
    with reading(name or "the table"):
        table = _as_table(source)
    if table is not None:
        return MemoryTable(table, name or "the table", request)
    # A series of numbers speaks the stream protocol too, but is one vector.
    if hasattr(source, "__arrow_c_stream__") and (hasattr(source, "columns") or not hasattr(source, "__array__")):
        name = name or "the stream"
        return Batches(_stream_batches(source, name), name, request, open_object)
    if hasattr(source, "__array__"):
        with reading(name or "the array"):
            array = np.asarray(source)
        return _open_array(array, name or "the array", request)
    if isinstance(source, Iterable) and not isinstance(source, (bytes, bytearray, set)) and not hasattr(source, "read"):
        return _open_iterator(iter(source), name or "the stream", request)
    raise InputError(
        f"{name or 'the source'} is a {type(source).__name__}: give a path, an array, a table or an iterable of batches"
    )


def _open_array(array: np.ndarray, name: str, request: ReadOptions) -> Source:
    if array.dtype == object and array.ndim:
        return _open_list(array.tolist(), name, request)
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    return ArrayReader(array, name, request, MappedSource.behind(array))


def _open_iterator(items: Iterator[Any], name: str, request: ReadOptions) -> Source:
    head = list(itertools.islice(items, 1))
    if head and isinstance(head[0], (str, os.PathLike)):  # such as Path.glob
        return open_object([*head, *items], name, request)
    return Batches(itertools.chain(head, items), name, request, open_object)


def _open_list(items: list[Any] | tuple[Any, ...], name: str, request: ReadOptions) -> Source:
    """Nested lists and lists of vectors are rows; a list of tables or matrices is batches."""
    first = next((item for item in items if item is not None), None)
    if _is_record(first):
        with reading(name):
            table = pa.Table.from_struct_array(pa.array(items))
        return MemoryTable(table, name, request)
    if not _is_row(first, request):
        return Batches(items, name, request, open_object)
    try:
        array = np.asarray(items)
    except ValueError:
        array = None
    if array is not None and array.dtype != object:
        return ArrayReader(array, name, request)
    # Rows are ragged or hold None. As Arrow lists, the rows at fault can be named or skipped.
    rows = [items] if isinstance(first, numbers.Number) else items
    with reading(name):
        table = pa.table({"vector": [row.tolist() if isinstance(row, np.ndarray) else row for row in rows]})
    request.refuse_columns(name)
    return MemoryTable(table, name, request)


def _is_record(item: Any) -> bool:
    """Whether a dict is one row rather than columns: it has a single value somewhere, or is just one vector."""
    if not isinstance(item, Mapping):
        return False
    if any(isinstance(value, (str, bytes, Mapping)) or not isinstance(value, Sized) for value in item.values()):
        return True
    return len(item) == 1 and all(isinstance(next(iter(value), None), numbers.Number) for value in item.values())


def _is_row(item: Any, request: ReadOptions) -> bool:
    if item is None or isinstance(item, (list, tuple, numbers.Number, np.generic)):
        return True
    if not hasattr(item, "__array__") or hasattr(item, "columns") or isinstance(item, (pa.Array, pa.ChunkedArray)):
        return False
    return np.ndim(item) < 2 or tuple(np.shape(item)) == request.shape


def _as_table(source: Any) -> pa.Table | None:
    """Data that is in memory as columns. Only libraries that the caller has imported can have made it."""
    pandas, polars = sys.modules.get("pandas"), sys.modules.get("polars")
    if pandas and isinstance(source, pandas.DataFrame):
        return _from_pandas(source)
    if pandas and isinstance(source, pandas.Series):
        return None if source.dtype.kind in "biuf" else _from_pandas(source.to_frame("vector").reset_index(drop=True))
    if polars and isinstance(source, (polars.DataFrame, polars.Series)):
        source = source.to_arrow()
    if isinstance(source, (pa.Array, pa.ChunkedArray)):
        return pa.table({"vector": source}) if source.type.num_fields or hasattr(source.type, "storage_type") else None
    if _is_record(source):
        return pa.Table.from_pylist([source])
    if isinstance(source, Mapping):
        return pa.table({str(key): _as_column(values) for key, values in source.items()})
    return pa.table(source) if isinstance(source, (pa.Table, pa.RecordBatch)) else None


def _from_pandas(frame: Any) -> pa.Table:
    """Column by column, so that one that Arrow cannot hold matters only if it is used."""
    names = [str(name) for name in frame.columns]
    levels = [level for level in frame.index.names if level is not None and str(level) not in names]
    series = [values for _, values in frame.items()] + [frame.index.get_level_values(level) for level in levels]
    table = pa.table([_from_series(values) for values in series], names=names + [str(level) for level in levels])
    return table.replace_schema_metadata({"pandas": json.dumps({"index_columns": [str(level) for level in levels]})})


def _from_series(values: Any) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        if any(isinstance(value, (list, tuple, np.ndarray)) for value in values):
            return pa.array(
                [value.tolist() if isinstance(value, np.ndarray) else value for value in values], from_pandas=True
            )
        return pa.array(values.astype(str).where(values.notna()))


def _as_column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.ndim > 1:
        flat = pa.array(values.reshape(-1))
        for size in reversed(values.shape[1:]):
            flat = pa.FixedSizeListArray.from_arrays(flat, size)
        return flat
    return values


def _stream_batches(source: Any, name: str) -> Iterator[pa.RecordBatch]:
    with reading(name):
        reader = pa.RecordBatchReader.from_stream(source)
        empty = True
        for batch in reader:
            empty = False
            yield batch
        if empty:
            yield pa.RecordBatch.from_pylist([], reader.schema)
