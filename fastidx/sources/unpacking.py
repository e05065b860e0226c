"""Unpacks compressed files: as a stream, or to a temporary file."""

import importlib
import mmap
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa

from fastidx.errors import writing
from fastidx.io.files import open_bytes

_CODECS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9]1AY&SY": "bz2", rb"\xfd7zXZ": "lzma"}
_ZSTD = rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"  # a frame of data, or the one to skip that pzstd writes first


@contextmanager
def open_unpacked(path: str) -> Iterator[IO[bytes]]:
    """The file, decompressed if its first bytes call for that."""
    with open_bytes(path) as raw:
        start = raw.read(16)
        raw.seek(0)
        codec = next((module for magic, module in _CODECS.items() if re.match(magic, start)), None)
        if codec is None and not re.match(_ZSTD, start):
            yield raw
            return
        with importlib.import_module(codec).open(raw) if codec else pa.CompressedInputStream(raw, "zstd") as stream:
            yield stream


def on_disk(pieces: Iterable[Any]) -> pa.Buffer:
    """The bytes of the pieces, mapped from a temporary file that lasts as long as the buffer."""
    with tempfile.TemporaryFile(prefix="fastidx-") as file:
        for piece in pieces:
            with writing(tempfile.gettempdir()):
                file.write(piece)
                file.flush()
        # By its descriptor, because Windows does not open a temporary file a second time by name.
        return pa.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
