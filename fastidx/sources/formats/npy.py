"""NumPy's .npy, memory-mapped."""

import warnings
from typing import IO, Literal

import numpy as np
from numpy.lib import format as npy_format

from fastidx.errors import InputError
from fastidx.io.files import open_bytes
from fastidx.sources.array import ArrayReader, MappedSource, dense_type
from fastidx.sources.base import SCAN_BYTES, Reader
from fastidx.sources.options import ReadOptions
from fastidx.sources.unpacking import on_disk


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    with open_bytes(path) as stream:
        shape, order, dtype = read_header(stream, name)
        offset = stream.tell()
    dense_type(dtype, name)
    file = MappedSource.open(path)
    if file.is_blank and order == "F":  # no row's values lie together
        with open_bytes(path) as stream:
            file = MappedSource(path, on_disk(iter(lambda: stream.read(SCAN_BYTES), b"")))
    return ArrayReader(file.array(dtype, shape, offset, name, order), name, request, file)


def read_header(stream: IO[bytes], name: str) -> tuple[tuple[int, ...], Literal["C", "F"], np.dtype]:
    start = stream.read(npy_format.MAGIC_LEN)
    if len(start) < npy_format.MAGIC_LEN or not start.startswith(npy_format.MAGIC_PREFIX):
        raise InputError(f"{name} is not a .npy file: write it with numpy.save (pickles are never read)")
    read = npy_format.read_array_header_1_0 if start[-2] == 1 else npy_format.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # about headers from Python 2, which are read correctly
        shape, fortran, dtype = read(stream)
    return shape, "F" if fortran else "C", dtype
