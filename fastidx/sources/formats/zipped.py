"""The arrays in a .npz file, read piece by piece."""

import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np

from fastidx._util import memory_maps
from fastidx.errors import InputError
from fastidx.io.files import open_bytes, size_of
from fastidx.sources.array import check_size
from fastidx.sources.base import SCAN_BYTES
from fastidx.sources.formats.archive import Member
from fastidx.sources.formats.npy import read_header
from fastidx.sources.unpacking import on_disk

_MOST_DEFLATED = 1032  # the largest ratio that deflate can reach


class ZippedArrays:
    """The members of an open .npz file."""

    def __init__(self, path: str, name: str) -> None:
        self._path, self._name = path, name
        self.members: dict[str, Member] = {}
        self._fortran: set[str] = set()
        with open_bytes(path) as file, zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                if entry.filename.endswith(".npy"):
                    self._add(archive, entry)

    def _add(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> None:
        key = entry.filename.removesuffix(".npy")
        label = f"{self._name}: array {key!r}"
        if entry.file_size > _MOST_DEFLATED * size_of(self._path):
            raise InputError(f"{label} is damaged: it claims {entry.file_size:,} bytes, more than the file can hold")
        with archive.open(entry) as stream:
            shape, order, dtype = read_header(stream, label)
            if not dtype.hasobject:
                check_size(label, dtype, shape, entry.file_size - stream.tell())
        self.members[key] = Member(shape, dtype)
        if order == "F":
            self._fortran.add(key)

    @contextmanager
    def open(self, key: str, skip: int = 0) -> Iterator[IO[bytes]]:
        """The values of an array, after the first `skip`."""
        with open_bytes(self._path) as file, zipfile.ZipFile(file) as archive, archive.open(f"{key}.npy") as stream:
            read_header(stream, self._name)
            if skip:
                stream.seek(skip * self.members[key].dtype.itemsize, os.SEEK_CUR)
            yield stream

    def take(self, key: str, stream: IO[bytes], count: int) -> np.ndarray:
        """The next `count` values. NumPy refuses to make Python objects from a buffer."""
        dtype = self.members[key].dtype
        return np.frombuffer(stream.read(count * dtype.itemsize), dtype, count)

    def whole(self, key: str) -> np.ndarray:
        with self.open(key) as stream:
            return self.take(key, stream, math.prod(self.members[key].shape))

    def shaped(self, keys: list[str]) -> list[np.ndarray]:
        """Small arrays. The archive is opened once for all, because its directory may be long."""
        with open_bytes(self._path) as file, np.load(file, allow_pickle=False) as archive:
            return [archive[key] for key in keys]

    def blocks(self, key: str, start: int, step: int) -> Iterator[np.ndarray]:
        rows, *row_shape = self.members[key].shape
        if key in self._fortran:
            yield from self._fortran_blocks(key, start, step)
            return
        width = math.prod(row_shape)
        with self.open(key, min(start, rows) * width) as stream:
            for first in range(start, rows, step):
                yield self.take(key, stream, min(step, rows - first) * width).reshape(-1, *row_shape)

    def _fortran_blocks(self, key: str, start: int, step: int) -> Iterator[np.ndarray]:
        """Every row is spread over the whole array, so it is unpacked to a temporary file first."""
        shape, dtype = self.members[key].shape, self.members[key].dtype
        with self.open(key) as stream:
            buffer = on_disk(iter(lambda: stream.read(SCAN_BYTES), b""))
        array = np.frombuffer(buffer, dtype).reshape(shape, order="F")
        for first in range(start, len(array), step):
            block = array[first : first + step].copy()
            memory_maps.release(buffer)
            yield block
