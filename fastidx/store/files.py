"""Writes and reads the checksummed Arrow IPC files that hold an index's data."""

from __future__ import annotations

import contextlib
import ctypes
import errno
import functools
import os
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from fastidx._util import memory_maps
from fastidx._util.threads import Background
from fastidx.errors import FastidxError, StorageError
from fastidx.store.manifest import FileEntry, damaged

_ALIGNMENT = 64
# Whole aligned pieces let the page cache use huge pages, so that reading them back takes few faults and TLB misses.
_WRITE_BYTES = 1 << 21
_CHECKSUM_WINDOW = 1 << 24
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY)
_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None) if sys.platform == "linux" else None


@contextlib.contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """Report a failed write as one line."""
    try:
        yield
    except FastidxError:
        raise
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise StorageError(f"cannot write {path}: {reason}; check the free space and permissions there") from error


def require_space(folder: Path, size: int) -> None:
    free = shutil.disk_usage(folder).free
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
    """A file that checksums what passes, and starts the disk on it early so that the last fsync has little to do."""

    closed = False

    def __init__(self, path: Path) -> None:
        self.file = path.open("xb", buffering=0)
        self.hash = xxhash.xxh3_64()
        self.size = 0
        self._disk = Background(threads=2)  # the call blocks while the disk is behind, and the job must not
        self._waiting = bytearray()

    def write(self, data: Any) -> None:
        view = memoryview(data).cast("B")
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
        whole = len(piece) == _WRITE_BYTES
        while piece:
            piece = piece[os.write(self.file.fileno(), piece) :]
        if whole and _sync_file_range is not None and self._disk.idle:
            self._disk.run(functools.partial(_start_disk, os.dup(self.file.fileno())))

    def tell(self) -> int:
        return self.size

    def flush(self) -> None:
        """Arrow calls this; only `drain` may write a part of a piece."""


def _start_disk(descriptor: int) -> None:
    """Start writing out all of a file, and close the descriptor."""
    assert _sync_file_range is not None
    _sync_file_range(descriptor, ctypes.c_int64(0), ctypes.c_int64(0), 2)  # SYNC_FILE_RANGE_WRITE
    os.close(descriptor)


class ArrowWriter:
    """One file, which gets its name only when it is whole. The commit makes it durable."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self.path, self.schema = path, schema
        self._temporary = temporary_name(path)
        with writing(path):
            self._sink = _Sink(self._temporary)
            self._writer = pa.ipc.new_file(pa.PythonFile(self._sink, mode="w"), schema)
        self._started = False

    def write(self, batch: pa.RecordBatch) -> None:
        with writing(self.path):
            self._writer.write_batch(batch, custom_metadata={"padding": self._padding(batch)})
        self._started = True

    def _padding(self, batch: pa.RecordBatch) -> str:
        """Arrow aligns a batch's body to 8 bytes; metadata of the right length moves it to a cache line."""
        counter = pa.MockOutputStream()
        with pa.ipc.new_file(counter, self.schema) as trial:
            if self._started:
                trial.write_batch(batch.slice(0, 0))
            before = counter.size()
            trial.write_batch(batch, custom_metadata={"padding": ""})
            end = self._sink.size + counter.size() - before
        body = sum(-(-buffer.size // 8) * 8 for column in batch.columns for buffer in column.buffers() if buffer)
        return " " * ((body - end) % _ALIGNMENT)

    def finish(self) -> FileEntry:
        with writing(self.path), self._sink.file:
            self._writer.close()
            self._sink.drain()
        with writing(self.path):
            os.replace(self._temporary, self.path)
        return FileEntry(self.path.name, self._sink.size, self._sink.hash.hexdigest())

    def close(self) -> None:
        """Give up on the file, unless it is finished."""
        self._sink.file.close()


def write_file(path: Path, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> FileEntry:
    writer = ArrowWriter(path, schema)
    with contextlib.closing(writer):
        for batch in batches:
            writer.write(batch)
        return writer.finish()


class MappedFile:
    """A file of the index, mapped at once so that it outlives a later commit that deletes it."""

    def __init__(self, folder: Path, entry: FileEntry) -> None:
        self.path, self.entry = folder / entry.name, entry
        self.checked = False
        try:
            self.buffer = memory_maps.map_file(self.path)
        except OSError as error:
            raise damaged(self.path, "cannot be read" if self.path.exists() else "is missing") from error
        if self.buffer.size != entry.size:
            raise damaged(self.path, f"has {self.buffer.size:,} bytes, not {entry.size:,}")

    def check(self) -> None:
        digest = xxhash.xxh3_64()
        for start in range(0, self.buffer.size, _CHECKSUM_WINDOW):
            window = self.buffer[start : start + _CHECKSUM_WINDOW]
            digest.update(memoryview(window))
            memory_maps.release(window)
        if digest.hexdigest() != self.entry.checksum:
            raise damaged(self.path, "fails its checksum")
        self.checked = True

    def check_once(self) -> None:
        if not self.checked:
            self.check()

    def release(self) -> None:
        memory_maps.release(self.buffer)

    def schema(self) -> pa.Schema:
        with self.decoding():
            return pa.ipc.open_file(self.buffer).schema

    def batches(self) -> list[pa.RecordBatch]:
        """Views of the map. Offsets inside them are checked unless the checksum already vouches for them."""
        with self.decoding():
            reader = pa.ipc.open_file(self.buffer)
            batches = []
            for number in range(reader.num_record_batches):
                batches.append(reader.get_batch(number))
                batches[-1].validate(full=not self.checked)
                if self.buffer.size > _CHECKSUM_WINDOW and number % 8 == 7:
                    self.release()  # reading a batch's header maps the pages around it too
            return batches

    @contextlib.contextmanager
    def decoding(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
            raise damaged(self.path, "is not laid out as the manifest says") from error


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
