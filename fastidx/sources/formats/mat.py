"""MATLAB's .mat: up to version 7 through SciPy, which loads it whole, and version 7.3 as HDF5."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastidx.errors import import_extra
from fastidx.io.files import first_bytes, open_bytes
from fastidx.sources.base import Reader
from fastidx.sources.formats.archive import ArchiveReader, Block, Member
from fastidx.sources.formats.hdf5 import Hdf5Reader
from fastidx.sources.options import ReadOptions
from fastidx.vectors.sparse import SparseRows


class MatReader(ArchiveReader):
    """The reader of a MATLAB file up to version 7."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        with open_bytes(path) as file:
            loaded = import_extra("scipy.io", "scipy", f"Reading {name}").loadmat(file, spmatrix=False)
        self._arrays: dict[str, Any] = {}
        members = {}
        for key, array in loaded.items():
            if key.startswith("__"):
                continue
            if isinstance(array, np.ndarray):
                self._arrays[key] = array = _as_text(array).reshape(_without_unit_axis(array.shape))
                members[key] = Member(array.shape, array.dtype)
            else:
                self._arrays[key] = rows = SparseRows.from_scipy(array)
                members[key] = Member(rows.shape, rows.dtype, stored=len(rows.values))
        super().__init__(name, members, request)

    def _blocks(self, key: str, start: int, step: int) -> Iterator[Block]:
        array = self._arrays[key]
        return (array[first : first + step] for first in range(start, len(array), step))


class Mat73Reader(Hdf5Reader):
    """The reader of version 7.3. MATLAB stores columns together, so HDF5 shows its arrays with their axes reversed."""

    def _find_members(self, file: Any) -> dict[str, Member]:
        members = {}
        for key in (key for key in file if not key.startswith("#")):
            if member := self._member(file[key]):
                members[key] = member._replace(shape=_without_unit_axis(member.shape[::-1]))
            else:
                members[key] = Member((0, 0), np.dtype(float), trouble="is not a full matrix: save it with -v7")
        return members

    def _item_blocks(self, item: Any, start: int, step: int) -> Iterator[Block]:
        if len(_without_unit_axis(item.shape)) == 1:
            values = item[:].ravel()
            return (values[first : first + step] for first in range(start, len(values), step))
        return (item[..., first : first + step].T for first in range(start, item.shape[-1], step))


def _without_unit_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no arrays of one axis, so labels and ids come as one row or one column."""
    return (shape[0] * shape[1],) if len(shape) == 2 and 1 in shape else shape


def _as_text(array: np.ndarray) -> np.ndarray:
    """A cell array of strings, or the rows of a matrix of characters, which are padded."""
    if array.dtype == object and all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in array.flat):
        return np.array(["".join(cell) for cell in array.flat], str).reshape(array.shape)
    return np.char.rstrip(array) if array.dtype.kind == "U" else array


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return (Mat73Reader if first_bytes(path, 10) == b"MATLAB 7.3" else MatReader)(path, name, request)
