"""The reader for each kind of file. A reader is a module with `open_file(path, name, request)`."""

from __future__ import annotations

import importlib
from pathlib import PurePath

from fastidx.errors import InputError
from fastidx.sources.base import Reader, reading
from fastidx.sources.options import ReadOptions

_BINARY = {
    "npy": [".npy"],
    "npz": [".npz"],
    "parquet": [".parquet", ".pq", ".parq"],
    "ipc": [".arrow", ".feather", ".ipc", ".arrows"],
    "vecs": [".fvecs", ".bvecs", ".ivecs"],
    "bins": [".fbin", ".u8bin", ".i8bin"],
    "hdf5": [".hdf5", ".h5"],
}
_TEXT = {
    "delimited": [".csv", ".tsv"],
    "jsonl": [".jsonl", ".ndjson", ".json"],
    "words": [".txt", ".vec"],
}
_BY_SUFFIX = {suffix: module for module, suffixes in (_BINARY | _TEXT).items() for suffix in suffixes}
_PACKED = ".gz", ".bz2", ".xz", ".zst", ".zip"
_BY_MAGIC = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"ARROW1": "ipc", b"\x89HDF": "hdf5"}


def format_by_name(path: str) -> str | None:
    """The format that the suffix names, under any suffix of compression."""
    name = PurePath(path.lower())
    return _BY_SUFFIX.get(PurePath(name.stem).suffix if name.suffix in _PACKED else name.suffix)


def format_by_content(path: str) -> str | None:
    with reading(path), open(path, "rb") as file:
        start = file.read(8)
    return next((module for magic, module in _BY_MAGIC.items() if start.startswith(magic)), None)


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    module, suffix = format_by_name(path), PurePath(path.lower()).suffix
    if module is None or (suffix in _PACKED and not (suffix == ".gz" and module in _TEXT)):
        module = format_by_content(path)  # pandas suggests .parquet.gz for Parquet with compressed pages
    if module is None:
        raise InputError(f"{name} is not in a known format: use one of {' '.join(_BY_SUFFIX)} (text may be gzipped)")
    package = "text" if module in _TEXT else "formats"
    with reading(name):
        return importlib.import_module(f"fastidx.sources.{package}.{module}").open_file(path, name, request)
