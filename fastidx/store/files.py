"""Writes the checksummed Arrow IPC files that hold an index's data."""

import contextlib
import errno
import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from fastidx.errors import StorageError, writing
from fastidx.io.places import Place, Url
from fastidx.kernels.cpu.encode.checksums import PAGE_BYTES, page_sums
from fastidx.store.manifest import FileEntry
from fastidx.store.pages import LEAST_PAGED_BYTES, PAGE_STEP, Tail

_ALIGNMENT, _END_MARK_BYTES = 64, 8
# Whole aligned pieces let the page cache use huge pages, so that reading them back takes few faults and TLB misses.
_WRITE_BYTES = 1 << 21
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY)


def require_space(folder: Place, size: int) -> None:
    free = size if isinstance(folder, Url) else shutil.disk_usage(folder).free
    if size > free:
        raise StorageError(
            f"{folder} needs about {size / 2**20:,.0f} MB, and its disk has {free / 2**20:,.0f} MB free: "
            "make room, or choose another folder"
        )


def temporary_name(path: Path) -> Path:
    """Unique, because a cluster may run one task twice at the same time."""
    return path.with_name(f"{path.name}.{os.urandom(4).hex()}.tmp")


def sync(path: Path) -> None:
    """Make a file, or the names in a folder, durable."""
    if os.name == "nt" and path.is_dir():
        return
    with writing(path):
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            _flush_to_disk(descriptor)
        except OSError as error:
            if error.errno not in _UNSUPPORTED or not path.is_dir():  # vboxsf and some SMB shares cannot sync a folder
                raise
        finally:
            os.close(descriptor)


def _flush_to_disk(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync stops at the drive's cache
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
    os.fsync(descriptor)


class _Sink:
    """A file that checksums what passes."""

    closed = False

    def __init__(self, path: Path) -> None:
        self.file = path.open("xb", buffering=0)
        self.hash = xxhash.xxh3_64()
        self.size = 0
        self._waiting = bytearray()
        self.sums: list[np.ndarray] | None = []  # of the pages so far; None once they have ended
        self.held: bytearray | None = None  # what is written while this is set goes no further

    def write(self, data: Any) -> None:
        view = memoryview(data).cast("B")
        if self.held is not None:
            self.held += view
            return
        self.size += len(view)
        while len(self._waiting) + len(view) >= _WRITE_BYTES:
            room = _WRITE_BYTES - len(self._waiting)
            if self._waiting:
                self._waiting += view[:room]
                self.drain()
            else:
                self._put(view[:room])
            view = view[room:]
        self._waiting += view

    def drain(self) -> None:
        self._put(memoryview(self._waiting))
        self._waiting = bytearray()

    def _put(self, piece: memoryview) -> None:
        self.hash.update(piece)
        if self.sums is not None and len(piece):
            self.sums.append(page_sums(pa.py_buffer(piece).address, np.arange(len(piece) // PAGE_BYTES)))
        while piece:
            piece = piece[os.write(self.file.fileno(), piece) :]

    def tell(self) -> int:
        return self.size

    def flush(self) -> None:
        """Arrow calls this; only `drain` may write a part of a piece."""


class ArrowWriter:
    """One file, which gets its name only when it is whole. The commit makes it durable."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self.path, self.schema = path, schema
        self._temporary = temporary_name(path)
        with writing(path):
            self._sink = _Sink(self._temporary)
            self._writer = pa.ipc.new_file(pa.PythonFile(self._sink, mode="w"), schema)
        self._headers: list[tuple[int, int]] = []
        # A batch's metadata is no longer than that of an empty one. The first has the schema before it.
        empty = pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)
        self._most_header_bytes = pa.ipc.get_record_batch_size(empty) + schema.serialize().size + 8 * _ALIGNMENT

    def write(self, batch: pa.RecordBatch) -> None:
        start = self._sink.size if self._headers else 0
        with writing(self.path):
            self._writer.write_batch(batch, custom_metadata={"padding": self._padding(batch)})
        self._headers.append((start, min(self._sink.size, start + self._most_header_bytes)))

    def _padding(self, batch: pa.RecordBatch) -> str:
        """Arrow aligns a batch's body to 8 bytes; metadata of the right length moves it to a cache line."""
        counter = pa.MockOutputStream()
        with pa.ipc.new_file(counter, self.schema) as trial:
            if self._headers:
                trial.write_batch(batch.slice(0, 0))
            before = counter.size()
            trial.write_batch(batch, custom_metadata={"padding": ""})
            end = self._sink.size + counter.size() - before
        body = sum(-(-buffer.size // 8) * 8 for column in batch.columns for buffer in column.buffers() if buffer)
        return " " * ((body - end) % _ALIGNMENT)

    def finish(self) -> FileEntry:
        with writing(self.path), self._sink.file:
            paged = self._close_with_checksums() if self._sink.size >= LEAST_PAGED_BYTES else self._close_plainly()
            self._sink.drain()
        with writing(self.path):
            os.replace(self._temporary, self.path)
        return FileEntry(self.path.name, self._sink.size, self._sink.hash.hexdigest(), *paged)

    def _close_plainly(self) -> tuple[int, str]:
        self._sink.sums = None
        self._writer.close()
        return 0, ""

    def _close_with_checksums(self) -> tuple[int, str]:
        """Readers find Arrow's footer from the end of the file, so they pass over what is put before it."""
        sink = self._sink
        ending = sink.held = bytearray()
        self._writer.close()
        sink.held = None
        sink.write(ending[:_END_MARK_BYTES] + bytes(-(sink.size + _END_MARK_BYTES) % (PAGE_STEP * PAGE_BYTES)))
        sink.drain()
        sums, sink.sums = np.concatenate(sink.sums or []), None
        tail = Tail(np.uint64(sink.hash.intdigest()), np.array(self._headers))
        last = tail.encode() + ending[_END_MARK_BYTES:]
        sink.write(tail.checksums(sums, np.arange(len(sums))).astype("<u8").tobytes() + last)
        return len(sums), xxhash.xxh3_64_hexdigest(last)

    def close(self) -> None:
        """Give up on the file, unless it is finished."""
        self._sink.file.close()


def write_file(path: Path, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> FileEntry:
    writer = ArrowWriter(path, schema)
    with contextlib.closing(writer):
        for batch in batches:
            writer.write(batch)
        return writer.finish()


def values_of(array: pa.Array, dtype: Any, count: int | None = None) -> np.ndarray:
    """A flat view of a whole array of numbers, or of fixed-size lists of them. `to_numpy` would import pandas."""
    count = len(array) if count is None else count
    return np.frombuffer(array.buffers()[-1], dtype, count) if count else np.empty(0, dtype)


def as_arrow(values: np.ndarray, width: int | None = None) -> pa.Array:
    """Numbers as an Arrow array, or as lists of `width`, without a copy."""
    flat = np.ascontiguousarray(values).reshape(-1)
    array = pa.Array.from_buffers(pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)])
    return array if width is None else pa.FixedSizeListArray.from_arrays(array, width)


def as_list(values: np.ndarray) -> pa.Array:
    """Numbers as one large list, without a copy."""
    return pa.LargeListArray.from_arrays(as_arrow(np.array([0, values.size], np.int64)), as_arrow(values))
