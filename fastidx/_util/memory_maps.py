"""Read-only memory maps that hold no file descriptor, and whose pages can be handed back."""

import ctypes
import mmap
import os
import weakref
from collections.abc import Iterable

import pyarrow as pa

_madvise = ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_DONTNEED") else None
if _madvise is not None:
    _madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]

TELLS_CACHED = _madvise is not None
_MOST_ADVISED = 1 << 17  # Linux reads no more at one call than its read-ahead, which may be this small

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


def blank_map(size: int) -> pa.Buffer:
    """Zeros that take no memory."""
    private = {"flags": mmap.MAP_PRIVATE, "prot": mmap.PROT_READ} if hasattr(mmap, "MAP_PRIVATE") else {}
    return pa.py_buffer(mmap.mmap(-1, size, **private) if size else b"")


def set_read_ahead(mapped: pa.Buffer, reads_ahead: bool) -> None:
    if _madvise is not None and mapped.size:
        _madvise(mapped.address, mapped.size, mmap.MADV_NORMAL if reads_ahead else mmap.MADV_RANDOM)


def use_large_pages(mapped: pa.Buffer) -> None:
    """Before all of a file is read. Scattered reads of it then miss the CPU's table of pages far less."""
    if _madvise is not None and mapped.size and hasattr(mmap, "MADV_HUGEPAGE"):
        _madvise(mapped.address, mapped.size, mmap.MADV_HUGEPAGE)


def fetch_ahead(addresses: Iterable[int], stops: Iterable[int]) -> None:
    """Start the disk on these parts of maps, all at once."""
    for address, stop in zip(addresses, stops, strict=True) if _madvise is not None else ():
        for start in range(address & -mmap.PAGESIZE, stop, _MOST_ADVISED):
            _madvise(start, min(stop - start, _MOST_ADVISED), mmap.MADV_WILLNEED)  # type: ignore[misc]


def is_cached(mapped: pa.Buffer) -> bool:
    """Whether reading all of it would leave the disk alone. Linux says so of any file that the user may not write."""
    if _madvise is None:
        return False
    lead = mapped.address % mmap.PAGESIZE
    pages = ctypes.create_string_buffer(-(-(mapped.size + lead) // mmap.PAGESIZE))
    span = ctypes.c_void_p(mapped.address - lead), ctypes.c_size_t(mapped.size + lead)
    return not ctypes.CDLL(None).mincore(*span, pages) and 0 not in pages.raw


def release(mapped: pa.Buffer) -> None:
    """Stop counting a `map_file` buffer, or a slice of one, as resident. Its pages come back when they are read.

    Never pass other memory: the system would zero it.
    """
    if _madvise is not None and mapped.size:
        lead = mapped.address % mmap.PAGESIZE
        _madvise(mapped.address - lead, mapped.size + lead, mmap.MADV_DONTNEED)
