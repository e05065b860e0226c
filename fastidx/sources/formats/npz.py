"""NumPy's .npz, compressed or not."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastidx.sources.base import Reader
from fastidx.sources.formats.archive import ArchiveReader
from fastidx.sources.formats.sparse_npz import open_sparse
from fastidx.sources.formats.zipped import ZippedArrays
from fastidx.sources.options import ReadOptions


class NpzReader(ArchiveReader):
    """The reader of a .npz file of dense arrays."""

    def __init__(self, arrays: ZippedArrays, name: str, request: ReadOptions) -> None:
        self._arrays = arrays
        super().__init__(name, arrays.members, request)

    def _blocks(self, key: str, start: int, step: int) -> Iterator[np.ndarray]:
        return self._arrays.blocks(key, start, step)

    def _whole(self, keys: list[str]) -> list[Any]:
        return self._arrays.shaped(keys)


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    arrays = ZippedArrays(path, name)
    if {"format", "shape", "data"} <= arrays.members.keys():
        return open_sparse(arrays, name, request)
    return NpzReader(arrays, name, request)
