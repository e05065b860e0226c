"""The seam between the jobs that write an index and the device that hashes their rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, cast

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_spans
from fastidx.arrays import Sketches
from fastidx.gpu.devices import goes_to_gpu
from fastidx.ivf.model import Encoded, Encoder
from fastidx.quantizers.reducers import Projected
from fastidx.vectors.base import Vectors


class RowReader(Protocol):
    """Rows to be hashed. Safe to read from several threads."""

    count: int
    tile: int  # how many to read at a time, at most

    def __call__(self, rows: slice) -> Vectors: ...


Backend = Callable[[RowReader, Advance], Encoded]


def backend(device: str, encoder: Encoder, threads: int) -> Backend:
    """What hashes rows as `encoder.encode` does, on a device that has passed `check_device`."""
    dense = not isinstance(encoder.quantizer.reducer, Projected) and not encoder.preprocessor.expands
    return _on_gpu(encoder, threads) if goes_to_gpu(device, dense) else _on_cpu(encoder, threads)


def _on_cpu(encoder: Encoder, threads: int) -> Backend:
    def encode_all(read: RowReader, advance: Advance) -> Encoded:
        out = _empty(read.count, encoder)

        def encode(rows: slice) -> None:
            keys, sketches = encoder.encode(read(rows))
            _put(out, rows, (keys, *sketches), advance)

        map_spans(encode, read.count, read.tile, threads)
        return out

    return encode_all


def _on_gpu(encoder: Encoder, threads: int) -> Backend:
    from fastidx.gpu.encoding import DeviceEncoder
    from fastidx.gpu.pipeline import HostRows, results

    uploaded: dict[np.dtype, DeviceEncoder] = {}

    def encode_all(read: RowReader, advance: Advance) -> Encoded:
        read_dense = cast("Callable[[slice], np.ndarray]", read)
        out, example = _empty(read.count, encoder), read_dense(slice(0, min(1, read.count)))
        if example.dtype not in uploaded:
            uploaded[example.dtype] = encoder.on_device(example)
        source = HostRows(read_dense, (read.count, example.shape[1]), example.dtype, read.tile)
        for rows, fields in results(uploaded[example.dtype], source, threads):
            _put(out, rows, fields, advance)
        return out

    return encode_all


def _empty(count: int, encoder: Encoder) -> Encoded:
    return Encoded(np.empty((count, encoder.key_count), np.int64), Sketches.empty(count, encoder.width))


def _put(out: Encoded, rows: slice, fields: Sequence[np.ndarray], advance: Advance) -> None:
    for whole, part in zip((out.keys, *out.sketches), fields, strict=True):
        whole[rows] = part
    advance(rows.stop - rows.start)
