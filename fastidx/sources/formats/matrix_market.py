"""MatrixMarket, through SciPy. Its entries come in any order, so it is loaded whole."""

from __future__ import annotations

import io

import numpy as np

from fastidx.errors import import_extra
from fastidx.sources.array import ArrayReader
from fastidx.sources.base import Reader
from fastidx.sources.options import ReadOptions
from fastidx.sources.storage import open_unpacked
from fastidx.sources.structured import StructuredReader
from fastidx.vectors.sparse import SparseRows


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    scipy_io = import_extra("scipy.io", "scipy", f"Reading {name}")
    with open_unpacked(path) as stream:
        # SciPy's parser seeks in a stream when it is done, which aborts the process if the stream is closed by then.
        text = io.BytesIO(stream.read())
    matrix = scipy_io.mmread(text, spmatrix=False)
    if isinstance(matrix, np.ndarray):
        return ArrayReader(matrix, name, request)
    return StructuredReader(SparseRows.from_scipy(matrix), name, request)
