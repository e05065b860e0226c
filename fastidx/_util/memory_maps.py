"""Read-only memory maps that hold no file descriptor, and whose pages can be handed back."""

from __future__ import annotations

import ctypes
import mmap
import os
import weakref

import pyarrow as pa

_madvise = ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_DONTNEED") else None
if _madvise is not None:
    _madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]

# Readers of one file share a map: faulting its pages in costs as much as reading them.
_maps: weakref.WeakValueDictionary[tuple[object, ...], pa.Buffer] = weakref.WeakValueDictionary()


def map_file(path: str | os.PathLike[str]) -> pa.Buffer:
    """The whole file. It stays mapped while the buffer, or any slice or view of it, lives."""
    with pa.memory_map(os.fsencode(path)) as file:
        status = os.fstat(file.fileno())
        if not status.st_ino:  # as on WebDAV, where nothing tells a file from the one that it replaced
            return file.read_buffer()
        # Network file systems may repeat inode numbers, so those alone do not name a file.
        identity = os.path.abspath(path), status.st_dev, status.st_ino, status.st_mtime_ns, file.size()
        return _maps.setdefault(identity, file.read_buffer())


def may_stay(mapped_bytes: int, memory: int) -> bool:
    """Whether that much of the maps may stay resident under a budget."""
    return 2 * mapped_bytes <= memory


def release(mapped: pa.Buffer) -> None:
    """Stop counting a `map_file` buffer, or a slice of one, as resident. Its pages come back when they are read.

    Never pass other memory: the system would zero it.
    """
    if _madvise is not None and mapped.size:
        lead = mapped.address % mmap.PAGESIZE
        _madvise(mapped.address - lead, mapped.size + lead, mmap.MADV_DONTNEED)
