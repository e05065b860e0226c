"""The arrays of a sparse matrix, as a file holds them, as checked rows."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.vectors.nested import as_floats
from fastidx.vectors.sparse import SparseRows


def sparse_rows(name: str, indptr: np.ndarray, indices: np.ndarray, values: np.ndarray, dimension: int) -> SparseRows:
    """`indptr` rises from 0 to the number of values."""
    parts = indices.astype(np.int64), as_floats(values, name)
    lists = [pa.LargeListArray.from_arrays(indptr.astype(np.int64), part) for part in parts]
    try:
        return SparseRows.from_arrow(pa.StructArray.from_arrays(lists, ["indices", "values"]), (dimension,))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
