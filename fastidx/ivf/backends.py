"""The seam between the jobs that write an index and the device that hashes their rows."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_spans
from fastidx.arrays import Sketches
from fastidx.context import Context
from fastidx.gpu.devices import goes_to_gpu
from fastidx.ivf.model import BucketModel, Encoded
from fastidx.quantizers.reducers import Projected
from fastidx.views.samples import ConsecutiveRows

Backend = Callable[[ConsecutiveRows, Advance], Encoded]


def backend(model: BucketModel, context: Context) -> Backend:
    """What hashes rows as `model.encode` does, on a device that has passed `check_device`."""
    dense = not isinstance(model.quantizer.reducer, Projected) and not model.preprocessor.expands
    return (_on_gpu if goes_to_gpu(context.device, dense) else _on_cpu)(model, context.threads)


def _on_cpu(model: BucketModel, threads: int) -> Backend:
    def encode_all(read: ConsecutiveRows, advance: Advance) -> Encoded:
        out = _empty(read.count, model)

        def encode(rows: slice) -> None:
            labels, sketches = model.encode(read(rows))
            _put(out, rows, (labels, *sketches), advance)

        map_spans(encode, read.count, read.tile, threads)
        return out

    return encode_all


def _on_gpu(model: BucketModel, threads: int) -> Backend:
    from fastidx.gpu.encoding import DeviceEncoder
    from fastidx.gpu.pipeline import HostRows, results

    uploaded: dict[np.dtype, DeviceEncoder] = {}

    def encode_all(read: ConsecutiveRows, advance: Advance) -> Encoded:
        read_dense = cast("Callable[[slice], np.ndarray]", read)
        out, example = _empty(read.count, model), read_dense(slice(0, min(1, read.count)))
        if example.dtype not in uploaded:
            uploaded[example.dtype] = model.on_device(example)
        source = HostRows(read_dense, (read.count, example.shape[1]), example.dtype, read.tile)
        for rows, fields in results(uploaded[example.dtype], source, threads):
            _put(out, rows, fields, advance)
        return out

    return encode_all


def _empty(count: int, model: BucketModel) -> Encoded:
    return Encoded(np.empty((count, model.label_count), np.int64), Sketches.empty(count, model.width))


def _put(out: Encoded, rows: slice, fields: Sequence[np.ndarray], advance: Advance) -> None:
    for whole, part in zip((out.labels, *out.sketches), fields, strict=True):
        whole[rows] = part
    advance(rows.stop - rows.start)
