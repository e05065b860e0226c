"""big-ann-benchmarks .fbin, .u8bin and .i8bin: rows and dimension as uint32, then the values."""

import struct
from pathlib import PurePath

import numpy as np

from fastidx.errors import InputError
from fastidx.io.files import first_bytes
from fastidx.sources.array import ArrayReader, MappedSource
from fastidx.sources.base import Reader
from fastidx.sources.options import ReadOptions

_TYPES = {".fbin": "<f4", ".u8bin": "u1", ".i8bin": "i1"}
_HEADER = struct.Struct("<II")


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    file, dtype = MappedSource.open(path), np.dtype(_TYPES[PurePath(path).suffix.lower()])
    if file.buffer.size < _HEADER.size:
        raise InputError(f"{name} is cut off: it ends within its header")
    return ArrayReader(
        file.array(dtype, _HEADER.unpack(first_bytes(path, _HEADER.size)), _HEADER.size, name), name, request, file
    )
