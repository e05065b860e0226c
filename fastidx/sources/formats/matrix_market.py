"""MatrixMarket, through SciPy. Its entries come in any order, so it is loaded whole."""

import io

import numpy as np

from fastidx.errors import InputError, import_extra
from fastidx.sources.array import ArrayReader
from fastidx.sources.base import Reader
from fastidx.sources.options import ReadOptions
from fastidx.sources.structured import StructuredReader
from fastidx.sources.unpacking import open_unpacked
from fastidx.vectors.sparse import SparseRows


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    scipy_io = import_extra("scipy.io", "scipy", f"Reading {name}")
    with open_unpacked(path) as stream:
        text = stream.read()
    # SciPy's parser crashes the process on a zero byte, and on a bad last line that has no line break.
    if 0 in text:
        raise InputError(f"{name} is damaged: it is not text throughout; write or copy it again")
    matrix = scipy_io.mmread(io.BytesIO(text if text.endswith(b"\n") else text + b"\n"), spmatrix=False)
    if isinstance(matrix, np.ndarray):
        return ArrayReader(matrix, name, request)
    return StructuredReader(SparseRows.from_scipy(matrix), name, request)
