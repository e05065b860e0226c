"""Vectors that stay in their source files, and how a change to such a file is noticed."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import xxhash

from fastidx._util import memory_maps
from fastidx._util.threads import map_spans
from fastidx.errors import CorruptIndexError
from fastidx.store.files import as_arrow, values_of
from fastidx.store.manifest import LinkedFile

LINK_SCHEMA = pa.schema({"file": pa.int64(), "offset": pa.int64(), "rows": pa.int64()})
_CHECKSUM_BLOCK = 1 << 24


def describe_file(path: str, threads: int, releases: bool) -> LinkedFile:
    status = os.stat(path)
    return LinkedFile(
        path, status.st_size, status.st_mtime_ns, _checksum(memory_maps.map_file(path), threads, releases)
    )


def _checksum(buffer: pa.Buffer, threads: int | None = None, releases: bool = True) -> str:
    """The hash of the blocks' hashes, so that threads can share the work."""

    def digest(span: slice) -> bytes:
        block = buffer[span]
        result = xxhash.xxh3_64_digest(memoryview(block))
        if releases:
            memory_maps.release(block)
        return result

    return xxhash.xxh3_64_hexdigest(b"".join(map_spans(digest, buffer.size, _CHECKSUM_BLOCK, threads)))


class LinkedSource:
    """A mapped source file that holds vectors of the index."""

    def __init__(self, entry: LinkedFile) -> None:
        self.entry, self.path = entry, Path(entry.path)
        self._trusted_ns = entry.modified_ns
        self._status()
        self.buffer = memory_maps.map_file(entry.path)
        self.check_unchanged()

    def check_unchanged(self) -> None:
        """Cheap unless the file's time has moved; then its content decides."""
        modified_ns = self._status().st_mtime_ns
        if modified_ns != self._trusted_ns:
            self.check()
            self._trusted_ns = modified_ns

    def check(self) -> None:
        self._status()
        if _checksum(memory_maps.map_file(self.path)) != self.entry.checksum:
            raise self._changed("has changed")

    def release(self) -> None:
        memory_maps.release(self.buffer)

    def _status(self) -> os.stat_result:
        try:
            status = os.stat(self.entry.path)
        except OSError:
            raise self._changed("is missing") from None
        if status.st_size != self.entry.size:
            raise self._changed("has changed")
        return status

    def _changed(self, how: str) -> CorruptIndexError:
        return CorruptIndexError(
            f"{self.path} {how}, and the index reads its vectors there (copy_vectors=False): "
            "put the file back, or build the index again"
        )


def links_to(files: np.ndarray, offsets: np.ndarray, row_bytes: int) -> pa.RecordBatch:
    """Links to the rows at these offsets of these linked files, neighbours joined into runs."""
    firsts = np.flatnonzero((np.diff(offsets, prepend=0) != row_bytes) | (np.diff(files, prepend=-1) != 0))
    columns = files[firsts], offsets[firsts], np.diff(firsts, append=len(files))
    return pa.record_batch([as_arrow(column.astype(np.int64)) for column in columns], schema=LINK_SCHEMA)


def read_links(batches: Sequence[pa.RecordBatch]) -> tuple[np.ndarray, ...]:
    """The columns file, offset and rows."""
    return tuple(np.concatenate([values_of(batch[name], np.int64) for batch in batches]) for name in LINK_SCHEMA.names)
