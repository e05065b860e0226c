"""Streams tables to a file or a folder, which appears only when it is whole."""

from __future__ import annotations

import contextlib
import itertools
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from fastidx._util.checks import checked_path
from fastidx.errors import InputError
from fastidx.store.files import sync, temporary_name, writing

SUFFIXES = (".parquet", ".csv", ".jsonl")
_ROW_GROUP_BYTES = 1 << 24


def checked_output(out: str | os.PathLike[str], inputs: Sequence[str] = ()) -> Path:
    """Refuse a file that could not, or must not, be written, before any work is done."""
    path = checked_path(out, "out")
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name with {', '.join(SUFFIXES)}")
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file")
    if not path.parent.is_dir():
        raise InputError(f"the folder of {path} does not exist: make it first")
    if path.exists() and any(os.path.samefile(path, file) for file in inputs):
        raise InputError(f"{path} is also the input: write the results to another file")
    return path


def write_tables(tables: Iterable[pa.Table], path: Path) -> Path:
    """`tables` holds at least one, if only for its schema. An existing file is replaced."""
    temporary = temporary_name(path.with_name(f".{path.name}"))
    try:
        with writing(path):
            with temporary.open("xb") as sink:
                if path.suffix.lower() == ".parquet":
                    _write_parquet(tables, sink)
                else:
                    from fastidx.results.text import write_csv, write_jsonl

                    (write_csv if path.suffix.lower() == ".csv" else write_jsonl)(tables, sink)
            sync(temporary)
            os.replace(temporary, path)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    return path


def _write_parquet(tables: Iterable[pa.Table], sink: BinaryIO) -> None:
    import pyarrow.parquet as pq

    first = next(tables := iter(tables))
    texts = [field.name for field in first.schema if field.type in (pa.string(), pa.large_string())]
    waiting: list[pa.Table] = []
    size = 0
    with pq.ParquetWriter(sink, first.schema, compression="zstd", use_dictionary=texts) as writer:
        for table in itertools.chain([first], tables):
            waiting.append(table.cast(first.schema) if table.schema != first.schema else table)
            size += table.nbytes
            if size >= _ROW_GROUP_BYTES:
                writer.write_table(pa.concat_tables(waiting))
                waiting, size = [], 0
        if size:
            writer.write_table(pa.concat_tables(waiting))


@contextlib.contextmanager
def new_folder(folder: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a place to write in, which becomes `folder` at the end."""
    path = checked_path(folder, "the folder to write").absolute()
    if os.path.lexists(path) and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{folder} already exists: remove it, or choose another folder")
    temporary = temporary_name(path.with_name(f".{path.name}"))
    try:
        with writing(path):
            temporary.mkdir(parents=True)
        yield temporary
        with writing(path):
            if path.is_dir():  # someone may be standing in it
                for file in list(temporary.iterdir()):
                    file.rename(path / file.name)
            else:
                temporary.rename(path)
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
