"""Python's own containers as Arrow tables: records, (id, vector) pairs and dicts."""

import contextlib
import itertools
import numbers
import uuid
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.array import dense_type
from fastidx.sources.options import ReadOptions, listing
from fastidx.sources.tabular.columns import LEAST_NAMED_VECTORS, are_column_names, has_vector_name
from fastidx.sources.weights import keys_of_weights, weights_column
from fastidx.values.objects import exact_array

_PAIR_COLUMNS = "id", "vector", "metadata"
_SAMPLE_VALUES = 256


def is_record(item: Any) -> bool:
    """Whether a dict is one row rather than columns: it has a single value somewhere, or is just one vector."""
    if not isinstance(item, Mapping):
        return False
    if any(isinstance(value, (str, bytes, Mapping)) or not isinstance(value, Sized) for value in item.values()):
        return True
    return len(item) == 1 and all(isinstance(next(iter(value), None), numbers.Number) for value in item.values())


def is_pair(item: Any) -> bool:
    """(id, vector), or (id, vector, metadata) as vector databases take it."""
    if not (isinstance(item, (tuple, list)) and len(item) in (2, 3)):
        return False
    has_vector = isinstance(item[1], Sized) and not isinstance(item[1], str)
    return has_vector and isinstance(item[0], (str, numbers.Integral, uuid.UUID))


def table_of_records(records: Sequence[Any], name: str, request: ReadOptions) -> pa.Table:
    for row, record in enumerate(records):
        if not (record is None or isinstance(record, Mapping)):
            raise InputError(f"{name}, row {row}: it is a {type(record).__name__}, but the first row is a dict")
    keys = dict.fromkeys(key for record in records for key in record or ())
    columns = [[record.get(key) if record else None for record in records] for key in keys]
    return table_of_columns([*map(str, keys)], columns, request)


def table_of_columns(names: list[str], columns: list[Any], request: ReadOptions) -> pa.Table:
    heads = [list(itertools.islice(values, _SAMPLE_VALUES)) if _has_objects(values) else [] for values in columns]
    maps = []
    if any(isinstance(value, Mapping) for head in heads for value in head):
        heads = [head or list(itertools.islice(values, 1)) for head, values in zip(heads, columns, strict=True)]
        maps = keys_of_weights([dict(zip(names, row, strict=True)) for row in itertools.zip_longest(*heads)], request)

    def column(name: str, values: Any) -> pa.Array | pa.ChunkedArray:
        is_copied = request.keeps_all and name not in request.column and not has_vector_name(name)
        return weights_column(list(values)) if name in maps else as_column(values, is_copied or name in request.keep)

    return pa.table(list(map(column, names, columns)), names=names)


def _has_objects(values: Any) -> bool:
    return isinstance(values, (list, tuple)) or (
        getattr(values, "dtype", None) == np.dtype(object) and values.ndim == 1
    )


def is_sparse_object(value: Any) -> bool:
    """Such as FastEmbed's `SparseEmbedding` and Qdrant's `SparseVector`."""
    has_both = all(isinstance(getattr(value, name, None), (list, np.ndarray)) for name in ("indices", "values"))
    return has_both and not hasattr(value, "indptr")


def table_of_pairs(pairs: Sequence[Any], name: str, request: ReadOptions) -> pa.Table:
    for row, pair in enumerate(pairs):
        if not (isinstance(pair, (tuple, list)) and len(pair) in (2, 3)):
            raise InputError(f"{name}, row {row}: it is not (id, vector), as the first row is")
    return table_of_records([dict(zip(_PAIR_COLUMNS, pair, strict=False)) for pair in pairs], name, request)


def names_vectors(mapping: Mapping[Any, Any], name: str, request: ReadOptions) -> bool:
    """Whether a dict is {name: vector} rather than columns. Lists of numbers could be either."""
    values = list(mapping.values())
    if len(values) < 2 or are_column_names(mapping, request):
        return False
    if all(isinstance(value, Mapping) and any(map(has_vector_name, map(str, value))) for value in values):
        return True
    if not all(map(_is_numbers, values)):
        return False
    count, length = len(values), len(values[0])
    if request.dimension is not None and (count == request.dimension) != (length == request.dimension):
        return length == request.dimension
    if count > max(length, LEAST_NAMED_VECTORS - 1):
        return True
    # Vectors of one model have a type and a scale in common, which measurements seldom do.
    heads = [as_column(value[:_SAMPLE_VALUES]).drop_null().to_numpy(zero_copy_only=False) for value in values]
    apart = length >= LEAST_NAMED_VECTORS and np.std([*map(np.mean, heads)]) > max(map(np.std, heads))
    if apart or len({head.dtype.kind for head in heads}) > 1:
        return False
    raise InputError(
        f"{name} may be {count} vectors named {listing(map(str, mapping))}, or {count} columns of {length} rows: "
        "pass list(data.items()) for named vectors, or pyarrow.table(data) for columns"
    )


def _is_numbers(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return bool(value) and isinstance(value[0], numbers.Number)
    is_column = hasattr(value, "__arrow_c_stream__") or not hasattr(value, "__array__")
    return not is_column and getattr(value, "ndim", None) == 1 and as_array(value).dtype.kind in "fiuV"


def as_array(source: Any) -> np.ndarray:
    """PyTorch hands NumPy neither bfloat16 nor a tensor that has a gradient."""
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        source = source.float() if "bfloat16" in str(source.dtype) else source
    return np.asarray(source)


def as_column(values: Any, is_kept: bool = False) -> pa.Array | pa.ChunkedArray:
    """Values that no one Arrow type holds become text, unless they are vectors, or numbers and missing marks.

    Among lists, anything else is a missing vector, unless the column `is_kept`.
    """
    if isinstance(values, (pa.Array, pa.ChunkedArray)):
        return values
    if isinstance(values, np.ndarray) and values.ndim > 1:
        flat = pa.array(_plain(values).reshape(-1))
        for size in reversed(values.shape[1:]):
            flat = pa.FixedSizeListArray.from_arrays(flat, size)
        return flat
    with contextlib.suppress(pa.ArrowException, OverflowError):
        return exact_array(values) if _has_objects(values) else pa.array(values)
    cells = [_as_cell(value) for value in values]
    with contextlib.suppress(pa.ArrowException, OverflowError):
        return exact_array(cells, from_pandas=True)
    from fastidx.values.written import NULL_MARKS

    known = [None if isinstance(cell, str) and cell.lower() in NULL_MARKS else cell for cell in cells]
    if any(isinstance(cell, list) for cell in cells):
        lists = [cell if isinstance(cell, list) else None for cell in cells]
        if not is_kept:
            return exact_array(lists)
        with contextlib.suppress(pa.ArrowException, OverflowError):
            return exact_array(known)
    elif known != cells and all(cell is None or isinstance(cell, numbers.Real) for cell in known):
        return as_column(known)
    return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _plain(array: np.ndarray) -> np.ndarray:
    return array.astype(dense_type(array.dtype, "a column")) if array.dtype.kind == "V" else array


def _as_cell(value: Any) -> Any:
    if is_sparse_object(value):
        return {"indices": value.indices, "values": value.values}
    if isinstance(value, tuple):
        return list(value)
    if hasattr(value, "__array__"):
        return _plain(as_array(value)).tolist()
    return None if str(value) in ("nan", "<NA>", "NaT") and not isinstance(value, str) else value
