"""HDF5, as ann-benchmarks writes it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastidx.errors import import_extra
from fastidx.sources.base import Reader
from fastidx.sources.formats.archive import ArchiveReader, Member
from fastidx.sources.options import ReadOptions


class Hdf5Reader(ArchiveReader):
    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        self._path, self._h5py = path, import_extra("h5py", "hdf5", f"Reading {name}")
        members: dict[str, Member] = {}

        def note(key: str, item: Any) -> None:
            if isinstance(item, self._h5py.Dataset) and item.shape is not None:
                text = self._h5py.check_string_dtype(item.dtype)
                members[key] = Member(item.shape, np.dtype(str) if text else item.dtype)

        with self._h5py.File(path, "r") as file:
            file.visititems(note)
        super().__init__(name, members, request)

    def _blocks(self, key: str, start: int, step: int) -> Iterator[np.ndarray]:
        with self._h5py.File(self._path, "r") as file:
            dataset = file[key]
            for first in range(start, len(dataset), step):
                yield dataset[first : first + step]


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return Hdf5Reader(path, name, request)
