"""HDF5, with its links and virtual data sets."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastidx._util import memory_maps
from fastidx.errors import InputError, import_extra
from fastidx.io.files import open_bytes
from fastidx.io.places import Url
from fastidx.sources.base import Reader
from fastidx.sources.formats.archive import ArchiveReader, Block, Member
from fastidx.sources.options import ReadOptions
from fastidx.sources.unpacking import on_disk

_MOST_BAND_BYTES = 1 << 25


class Hdf5Reader(ArchiveReader):
    """The reader of an HDF5 file."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        self._path, self._h5py = path, import_extra("h5py", "hdf5", f"Reading {name}")
        with self._opened() as file:
            super().__init__(name, self._find_members(file), request)
            for key in *self._vector_keys, *self._others:
                self._check_parts(file[key], key)

    def _opened(self) -> Any:
        return self._h5py.File(open_bytes(self._path) if isinstance(self._path, Url) else self._path, "r")

    def _find_members(self, file: Any) -> dict[str, Member]:
        """Those behind links come last, so that an array with two names goes by its own."""
        members: dict[str, Member] = {}
        seen, waiting = {file["/"].id}, [(False, key) for key in reversed(list(file))]
        while waiting:
            linked, key = waiting.pop()
            link = file.get(key, getlink=True)
            if not linked and not isinstance(link, self._h5py.HardLink):
                waiting.insert(0, (True, key))
            elif (item := file.get(key)) is None:
                target = getattr(link, "filename", link.path)
                members[key] = Member((0, 0), np.dtype(float), trouble=f"links to {target}, which is missing")
            else:
                if member := self._member(item):
                    members[key] = member._replace(is_alias=item.id in seen)
                elif isinstance(item, self._h5py.Group) and item.id not in seen:
                    waiting += [(False, f"{key}/{inner}") for inner in reversed(list(item))]
                seen.add(item.id)
        return members

    def _member(self, item: Any) -> Member | None:
        if not isinstance(item, self._h5py.Dataset) or item.shape is None:
            return None
        return Member(item.shape, np.dtype(str) if self._h5py.check_string_dtype(item.dtype) else item.dtype)

    def _check_parts(self, dataset: Any, key: str) -> None:
        """HDF5 fills in, without a word, whatever a virtual data set cannot find."""
        if not getattr(dataset, "is_virtual", False):
            return
        if isinstance(self._path, Url):
            raise InputError(f"{self.name}: array {key!r} is virtual, which needs local files: download all its parts")
        own, covered = dataset.file.filename, 0
        for part in dataset.virtual_sources():
            covered += part.vspace.get_select_npoints()
            folders = [*os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep), os.path.dirname(own)]
            names = part.file_name, os.path.basename(part.file_name)
            paths = [os.path.join(folder, name) for name in names for folder in filter(None, [*folders, "."])]
            path = own if part.file_name == "." else next(filter(os.path.isfile, paths), None)
            if path is not None:
                with self._h5py.File(path, "r") as file:
                    if (source := file.get(part.dset_name)) is not None:
                        self._check_parts(source, key)
                        continue
            raise InputError(
                f"{self.name}: array {key!r} is virtual, and its part {part.dset_name!r} in {part.file_name} "
                "is missing: put it back"
            )
        if covered < dataset.size:
            raise InputError(f"{self.name}: array {key!r} is virtual, and its parts leave a gap: give it all of them")

    def _blocks(self, key: str, start: int, step: int) -> Iterator[Block]:
        with self._opened() as file:
            yield from self._item_blocks(file[key], start, step)

    def _whole(self, keys: list[str]) -> list[Any]:
        with self._opened() as file:
            return [next(self._item_blocks(file[key], 0, self._members[key].shape[0])) for key in keys]

    def _item_blocks(self, item: Any, start: int, step: int) -> Iterator[Block]:
        if item.chunks and item.chunks[0] > step:
            return _from_bands(item, start, step)
        return (item[first : first + step] for first in range(start, len(item), step))


def _from_bands(dataset: Any, start: int, step: int) -> Iterator[np.ndarray]:
    """HDF5 unpacks a whole chunk for any part of it. So the rows of tall chunks are unpacked together, once."""
    height, band, parts = dataset.chunks[0], range(0), list[np.ndarray]()
    for first in range(start, len(dataset), step):
        row, stop, pieces = first, min(first + step, len(dataset)), []
        while row < stop:
            if row not in band:
                band = range(row, min(row - row % height + height, len(dataset)))
                parts, mapped = _unpacked(dataset, slice(band.start, band.stop))
            rows = slice(row - band.start, stop - band.start)
            pieces.append(np.concatenate([part[rows] for part in parts], axis=min(1, dataset.ndim - 1)))
            if mapped is not None:
                memory_maps.release(mapped)
            row += len(pieces[-1])
        yield np.concatenate(pieces)


def _unpacked(dataset: Any, rows: slice) -> tuple[list[np.ndarray], Any]:
    """(a band of rows as parts that lie side by side, the temporary file that holds them if they are large)."""
    count, width = rows.stop - rows.start, dataset.chunks[min(1, dataset.ndim - 1)]
    if dataset.ndim == 1 or count * dataset.nbytes // len(dataset) <= _MOST_BAND_BYTES:
        return [dataset[rows]], None
    edges = range(0, dataset.shape[1], width)
    mapped = on_disk(dataset[rows, edge : edge + width].tobytes() for edge in edges)
    values = np.frombuffer(mapped, dataset.dtype).reshape(dataset.shape[1], -1)
    return [values[edge : edge + width].reshape(count, -1, *dataset.shape[2:]) for edge in edges], mapped


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return Hdf5Reader(path, name, request)
