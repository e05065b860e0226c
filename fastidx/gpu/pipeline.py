"""Sends rows through the device in chunks, on two streams: one chunk is staged and copied while another is computed."""

import collections
import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np

from fastidx._util.threads import map_spans, spans
from fastidx.gpu.maps import Map
from fastidx.kernels.cuda.runtime import DeviceArray, Lane, free_bytes

_LANES = 2
_CHUNK_BYTES = 1 << 27
_MEMORY_SHARE = 0.25  # of the free memory, for one lane: a shorter last chunk gets buffers of its own
_COPIED_VALUES = 1 << 19


class Work(Protocol):
    """Kernels whose parameters are on the device."""

    row_bytes: int  # of device memory that each row takes on its way, beyond its own

    def __call__(self, lane: Lane, rows: DeviceArray) -> tuple[DeviceArray, ...]:
        """Queue the kernels for one chunk, and return what the host wants back."""


class HostRows(NamedTuple):
    """Dense rows in the host's memory, to be read a tile at a time."""

    read: Callable[[slice], np.ndarray]  # safe to call from several threads
    shape: tuple[int, int]
    dtype: np.dtype  # in which they go up
    tile: int  # how many to read at a time, at most

    @classmethod
    def floats(cls, array: np.ndarray) -> Self:
        """The rows of an array (n, ...), flat and as float32."""
        columns = math.prod(array.shape[1:])
        return cls(array.__getitem__, (len(array), columns), np.dtype(np.float32), _COPIED_VALUES // columns)


def results(
    work: Work, rows: HostRows, threads: int, chunk_bytes: int = _CHUNK_BYTES
) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Each chunk's span and results, in order. The arrays are valid only until the next chunk is asked for."""
    count, columns = rows.shape
    budget = int(min(chunk_bytes, free_bytes() * _MEMORY_SHARE))
    chunks = spans(count, budget // (columns * rows.dtype.itemsize + work.row_bytes))
    lanes = [Lane() for _ in range(_LANES)]
    queued: collections.deque[tuple[Lane, slice, list[np.ndarray]]] = collections.deque()

    def oldest() -> tuple[slice, list[np.ndarray]]:
        lane, span, fetched = queued.popleft()
        lane.finish()
        return span, fetched

    with contextlib.ExitStack() as stack:
        for lane in lanes:
            stack.callback(lane.finish)  # after an error too, no buffer may be freed under a copy
        for span, lane in zip(chunks, itertools.cycle(lanes)):
            if len(queued) == _LANES:
                yield oldest()
            sent = lane.send(_staged(lane, rows, span, threads))
            queued.append((lane, span, [lane.fetch(array) for array in work(lane, sent)]))
        while queued:
            yield oldest()


def projected_chunks(
    device_map: Map, rows: np.ndarray, threads: int, chunk_bytes: int = _CHUNK_BYTES
) -> Iterator[tuple[slice, np.ndarray]]:
    """`results` of one map on an array."""
    for span, (values,) in results(_Projecting(device_map), HostRows.floats(rows), threads, chunk_bytes):
        yield span, values


class _Projecting:
    """The work of applying one map to each chunk."""

    def __init__(self, device_map: Map) -> None:
        self._map, self.row_bytes = device_map, device_map.row_bytes

    def __call__(self, lane: Lane, rows: DeviceArray) -> tuple[DeviceArray]:
        return (self._map(lane, rows),)


def _staged(lane: Lane, rows: HostRows, span: slice, threads: int) -> np.ndarray:
    pinned = lane.pinned((span.stop - span.start, rows.shape[1]), rows.dtype)

    def copy(part: slice) -> None:
        values = rows.read(slice(span.start + part.start, span.start + part.stop))
        with np.errstate(over="ignore"):  # a value too large becomes infinite, and is reported with its row
            pinned[part] = values.reshape(len(values), -1)

    map_spans(copy, len(pinned), rows.tile, threads)
    return pinned
