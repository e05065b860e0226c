"""AnnData: HDF5 in which a group may stand for a sparse matrix, or for a column with categories or nulls."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastidx.errors import InputError
from fastidx.sources.base import Reader
from fastidx.sources.formats.archive import Block, Member
from fastidx.sources.formats.hdf5 import Hdf5Reader
from fastidx.sources.options import ReadOptions
from fastidx.sources.structured import sparse_rows
from fastidx.vectors.nested import offsets_of


class H5adReader(Hdf5Reader):
    """The reader of an AnnData file."""

    _main = "X", "X"

    def _member(self, item: Any) -> Member | None:
        if not isinstance(item, self._h5py.Group):
            return super()._member(item)
        encoding = _encoding(item)
        if encoding in ("csr", "csc"):
            shape = item.attrs["shape" if "shape" in item.attrs else "h5sparse_shape"]
            return Member(tuple(map(int, shape)), item["data"].dtype, stored=len(item["data"]))
        if encoding == "categorical" and (categories := self._member(item["categories"])):
            return categories._replace(shape=item["codes"].shape)
        return self._member(item["values"]) if encoding.startswith("nullable") else None

    def _item_blocks(self, item: Any, start: int, step: int) -> Iterator[Block]:
        if not isinstance(item, self._h5py.Group):
            return super()._item_blocks(item, start, step)
        if _encoding(item) in ("csr", "csc"):
            return self._sparse_blocks(item, start, step)
        if _encoding(item) == "categorical":
            names = item["categories"]
            names = (names["values"] if isinstance(names, self._h5py.Group) else names)[:]
            names = np.append(names, np.zeros(1, names.dtype))  # for the code -1
            return (
                np.ma.array(names[codes], mask=codes < 0) for codes in self._column_blocks(item["codes"], start, step)
            )
        values, masks = (self._column_blocks(item[part], start, step) for part in ("values", "mask"))
        return (np.ma.array(block, mask=mask) for block, mask in zip(values, masks, strict=True))

    def _column_blocks(self, dataset: Any, start: int, step: int) -> Iterator[np.ndarray]:
        return map(np.asarray, super()._item_blocks(dataset, start, step))

    def _sparse_blocks(self, group: Any, start: int, step: int) -> Iterator[Block]:
        indptr, indices, values = group["indptr"], group["indices"], group["data"]
        count, (dimension,) = self.count_rows(), self.shape
        if _encoding(group) == "csc":  # which keeps no row together, so it is loaded whole and sorted
            owners = indices[:]
            order = np.argsort(owners, kind="stable")
            indices, values = np.repeat(np.arange(dimension), np.diff(indptr[:]))[order], values[:][order]
            indptr = offsets_of(np.bincount(owners, minlength=count))
        for first in range(start, count, step):
            offsets = np.asarray(indptr[first : first + step + 1], np.int64)
            if len(indptr) != count + 1 or (np.diff(offsets, prepend=0, append=len(values)) < 0).any():
                raise InputError(f"{self.name} is damaged: the row offsets of its sparse matrix do not fit the values")
            taken = slice(offsets[0], offsets[-1])
            yield sparse_rows(self.name, offsets - offsets[0], indices[taken], values[taken], dimension)


def _encoding(group: Any) -> str:
    encoding = group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", ""))
    return (encoding.decode() if isinstance(encoding, bytes) else str(encoding)).removesuffix("_matrix")


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return H5adReader(path, name, request)
