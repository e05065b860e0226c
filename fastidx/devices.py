"""The seam between the jobs that write an index and the device that hashes their rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fastidx.errors import InputError
from fastidx.hashing.encoder import Encoded, Encoder
from fastidx.kernels.cpu.layouts import Sketches
from fastidx.terminal import Advance
from fastidx.threads import map_spans
from fastidx.vectors.base import Vectors


class RowReader(Protocol):
    """Rows to be hashed. Safe to read from several threads."""

    count: int
    tile: int  # how many to read at a time, at most

    def __call__(self, rows: slice) -> Vectors: ...


Backend = Callable[[RowReader, Advance], Encoded]


def check_device(device: str) -> None:
    if device != "cpu":
        raise InputError(f"device must be 'cpu' or 'cuda', not {device!r}")


def backend(device: str, encoder: Encoder, threads: int) -> Backend:
    """What hashes rows as `encoder.encode` does, on the device."""

    def on_cpu(read: RowReader, advance: Advance) -> Encoded:
        keys = np.empty((read.count, encoder.table_count), np.int64)
        out = Encoded(keys, Sketches.empty(read.count, encoder.sketcher.width))

        def encode(rows: slice) -> None:
            keys[rows], sketches = encoder.encode(read(rows))
            for whole, part in zip(out.sketches, sketches, strict=True):
                whole[rows] = part
            advance(rows.stop - rows.start)

        map_spans(encode, read.count, read.tile, threads)
        return out

    return on_cpu
