"""The reader for each kind of file. A reader is a module with `open_file(path, name, request)`."""

from __future__ import annotations

import importlib
import os

from fastidx.errors import InputError
from fastidx.sources.base import Reader, reading
from fastidx.sources.request import Request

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
_BY_MAGIC = {b"\x93NUMPY": "npy", b"PAR1": "parquet", b"ARROW1": "ipc", b"\x89HDF": "hdf5"}


def format_of(path: str) -> str | None:
    """By the suffix, or else by the first bytes."""
    plain = path.lower().removesuffix(".gz")
    module = _BY_SUFFIX.get(os.path.splitext(plain)[1])
    if module is not None:
        return module if module in _TEXT or plain == path.lower() else None
    with reading(path), open(path, "rb") as file:
        start = file.read(8)
    return next((module for magic, module in _BY_MAGIC.items() if start.startswith(magic)), None)


def open_file(path: str, name: str, request: Request) -> Reader:
    module = format_of(path)
    if module is None:
        raise InputError(f"{name} is not in a known format: use one of {' '.join(_BY_SUFFIX)} (text may be gzipped)")
    with reading(name):
        return importlib.import_module(f"{__package__}.{module}").open_file(path, name, request)
