"""Loads just the bytes of some rows of Arrow arrays that lie in mapped files."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.store.mapped import MappedFile, Ranges, joined_ranges, loaded, whole_ranges


class _Part(NamedTuple):
    """Some stretches of the items of one array."""

    array: pa.Array | pa.Buffer  # a buffer is the bytes of some strings
    starts: np.ndarray
    stops: np.ndarray


@contextlib.contextmanager
def rows_loaded(
    files: Sequence[MappedFile], wanted: Callable[[], Iterable[tuple[pa.Array, np.ndarray]]]
) -> Iterator[None]:
    """`wanted` gives (a whole array, some of its rows). Offsets are loaded first, and then what they point to."""
    with contextlib.ExitStack() as stack:
        parts = []
        if not all(file.is_ready for file in files):
            # Arrow sizes its result by an array's first and last offsets.
            ends = ((array, np.append(rows, [0, len(array) - 1])) for array, rows in wanted())
            parts = [own for array, rows in ends for own in _flattened(_Part(array, rows, rows + 1))]
        while parts:
            stack.enter_context(loaded(files, lambda: joined_ranges(own for part in parts for own in _ranges(part))))  # noqa: B023
            parts = [own for part in parts if _offset_bytes(part.array) for own in _flattened(_pointed_to(part))]
        yield


def _flattened(part: _Part) -> Iterator[_Part]:
    """The part, and those inside it whose places follow from its own."""
    array, starts, stops = part
    if isinstance(array, pa.ExtensionArray):
        yield from _flattened(part._replace(array=array.storage))
        return
    yield part
    if isinstance(array, pa.FixedSizeListArray):
        yield from _flattened(_Part(array.values, starts * array.type.list_size, stops * array.type.list_size))
    elif isinstance(array, pa.StructArray):
        for number in range(array.type.num_fields):
            yield from _flattened(part._replace(array=array.field(number)))


def _offset_bytes(array: pa.Array | pa.Buffer) -> int:
    if isinstance(array, (pa.LargeListArray, pa.LargeStringArray, pa.LargeBinaryArray)):
        return 8
    return 4 if isinstance(array, (pa.ListArray, pa.StringArray, pa.BinaryArray)) else 0


def _ranges(part: _Part) -> Iterator[Ranges]:
    array, starts, stops = part
    if isinstance(array, pa.Buffer):
        yield array.address + starts, array.address + stops
        return
    buffers, kind = array.buffers(), array.type
    if buffers[0]:
        yield buffers[0].address + starts // 8, buffers[0].address + (stops + 7) // 8
    if size := _offset_bytes(array):
        yield (
            (buffers[1].address + starts * size, buffers[1].address + (stops + 1) * size)
            if buffers[1]
            else whole_ranges([])
        )
    elif pa.types.is_primitive(kind) and len(buffers) == 2 and buffers[1]:
        yield buffers[1].address + starts * kind.bit_width // 8, buffers[1].address + (stops * kind.bit_width + 7) // 8
    elif not isinstance(array, (pa.FixedSizeListArray, pa.StructArray)):
        yield whole_ranges(buffers)


def _pointed_to(part: _Part) -> _Part:
    array, starts, stops = part
    buffers = array.buffers()
    offsets = np.frombuffer(buffers[1] or bytes(8), f"<i{_offset_bytes(array)}")
    inner = array.values if array.type.num_fields else buffers[2] or pa.py_buffer(b"")
    return _Part(inner, offsets[starts].astype(np.int64), offsets[stops].astype(np.int64))
