"""The reader for each kind of file. A reader is a module with `open_file(path, name, request)`."""

import importlib
import re
from pathlib import PurePath
from typing import NamedTuple

from fastidx.errors import InputError
from fastidx.io.files import first_bytes
from fastidx.sources.base import Reader, reading
from fastidx.sources.bits import as_packed
from fastidx.sources.options import ReadOptions
from fastidx.sources.unpacking import open_unpacked


class Format(NamedTuple):
    """A kind of file: how to tell it, and which module reads it."""

    module: str
    suffixes: str
    magic: bytes | None = None  # a pattern for the first bytes, which counts where the suffix says nothing
    compressible: bool = False  # read from start to end, so that it may be compressed as a whole
    seekable: bool = False  # any row is reached without decoding those before it
    companion: bool = False  # often lies beside the vectors, as a model's weights do


FORMATS = [
    Format("formats.npy", ".npy", rb"\x93NUMPY", seekable=True),
    Format("formats.npz", ".npz"),
    Format("formats.parquet", ".parquet .pq .parq", rb"PAR1"),
    Format("formats.ipc", ".arrow .feather .ipc .arrows", rb"ARROW1"),
    Format("formats.vecs", ".fvecs .bvecs .ivecs", seekable=True),
    Format("formats.bins", ".fbin .u8bin .i8bin", seekable=True),
    Format("formats.hdf5", ".hdf5 .h5", rb"\x89HDF", seekable=True),
    Format("formats.h5ad", ".h5ad", rb"\x89HDF", companion=True),
    Format("formats.safetensors", ".safetensors", seekable=True, companion=True),
    Format("formats.mat", ".mat", companion=True),
    Format("formats.matrix_market", ".mtx", rb"%%MatrixMarket", compressible=True, companion=True),
    Format("formats.word2vec", ".bin", compressible=True, companion=True),
    Format("text.delimited", ".csv .tsv", compressible=True),
    Format("text.jsonl", ".jsonl .ndjson .json", compressible=True),
    Format("text.words", ".txt .vec", rb"\d+ \d+ *\r?\n\S+(?: -?\d[-+.\deE]*){2}\s", compressible=True),
    Format("text.fps", ".fps", rb"#FPS1", compressible=True, companion=True),
    Format("text.libsvm", ".libsvm .svm .svmlight", rb"[-+\d.,]+ (qid|\d+):", compressible=True, companion=True),
]
_BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes.split()}
_COMPRESSED = ".gz", ".bz2", ".xz", ".zst", ".zstd"
_MAGIC_BYTES = 256


def format_by_name(path: str) -> Format | None:
    """The format that the suffix names, under any suffix of compression."""
    name = PurePath(path.lower())
    return _BY_SUFFIX.get(PurePath(name.stem).suffix if name.suffix in (*_COMPRESSED, ".zip") else name.suffix)


def format_by_content(path: str) -> Format | None:
    with reading(path):
        return _format_of(first_bytes(path, _MAGIC_BYTES))


def _format_of(start: bytes) -> Format | None:
    return next((kind for kind in FORMATS if kind.magic and re.match(kind.magic, start)), None)


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    kind, suffix = format_by_name(path), PurePath(path.lower()).suffix
    if kind is None or suffix == ".zip" or (suffix in _COMPRESSED and not kind.compressible):
        kind = format_by_content(path)  # pandas suggests .parquet.gz for Parquet with compressed pages
    elif kind.companion and (found := format_by_content(path)) and found.magic != kind.magic:
        kind = found  # .bin and .mat are given to files of every kind
    if kind is None and suffix in _COMPRESSED:
        with reading(name), open_unpacked(path) as stream:
            kind = _format_of(stream.read(_MAGIC_BYTES))
        kind = kind if kind and kind.compressible else None
    if kind is None:
        raise InputError(
            f"{name} is not in a known format: use one of {' '.join(_BY_SUFFIX)} (only text may be compressed)"
        )
    with reading(name):
        reader = importlib.import_module(f"fastidx.sources.{kind.module}").open_file(path, name, request)
        return as_packed(reader, request)
