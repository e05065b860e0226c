"""Files of rows that all have one size, less some rows."""

import math
import struct
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from fastidx.io.files import open_bytes, size_of
from fastidx.joins.dedup.shards.shard import BLOCK_BYTES, Shard
from fastidx.sources.base import reading
from fastidx.sources.formats.npy import read_header

_COUNTS = struct.Struct("<II")  # rows, and their dimension


def copy_npy(shard: Shard, target: Path) -> None:
    with open_bytes(shard.path) as stream, target.open("xb") as sink:
        with reading(shard.path):
            shape, order, dtype = read_header(stream, shard.path)
        if shard.rows == 1 and shape[:1] != (1,):  # one bare vector, as a part of a source may be
            shape = 1, *shape
        shard.require_rows(shape[0])
        kept, width = (shard.rows - len(shard.dropped), *shape[1:]), math.prod(shape[1:])
        header = {"descr": npy_format.dtype_to_descr(dtype), "fortran_order": order == "F", "shape": kept}
        npy_format.write_array_header_1_0(sink, header)
        for _ in range(width if order == "F" else 1):  # in Fortran order, each column is a run of all the rows
            _copy_rows(shard, stream, sink, dtype.itemsize * (1 if order == "F" else width))


def copy_vecs(shard: Shard, target: Path) -> None:
    with open_bytes(shard.path) as stream, target.open("xb") as sink:
        _copy_rows(shard, stream, sink, size_of(shard.path) // shard.rows)


def copy_bins(shard: Shard, target: Path) -> None:
    with open_bytes(shard.path) as stream, target.open("xb") as sink:
        with reading(shard.path):
            rows, dimension = _COUNTS.unpack(stream.read(_COUNTS.size))
        shard.require_rows(rows)
        sink.write(_COUNTS.pack(rows - len(shard.dropped), dimension))
        _copy_rows(shard, stream, sink, (size_of(shard.path) - _COUNTS.size) // rows)


def _copy_rows(shard: Shard, stream: IO[bytes], sink: IO[bytes], row_bytes: int) -> None:
    step = max(1, BLOCK_BYTES // row_bytes)
    for first in range(0, shard.rows, step):
        count = min(step, shard.rows - first)
        if len(block := next(shard.blocks(stream, count * row_bytes), b"")) < count * row_bytes:
            raise shard.changed()
        sink.write(np.frombuffer(block, np.uint8).reshape(count, -1)[shard.kept(first, count)].data)
