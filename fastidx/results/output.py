"""Streams tables to a file or a folder, which appears only when it is whole."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import pyarrow as pa

from fastidx._util.termination import interrupted_by_sigterm
from fastidx.errors import FastidxError, InputError, writing
from fastidx.io import objects
from fastidx.io.clients import ConditionError, UnsupportedError
from fastidx.io.files import entries_in, is_file
from fastidx.io.places import Place, Url, checked_place
from fastidx.io.workspaces import workspace
from fastidx.store.files import sync

SUFFIXES = (".parquet", ".csv", ".jsonl")
_OWN_FILE = re.compile(r"(rows|codes|buckets|part-\d+)\.parquet")
_CLAIM = "_unfinished"  # readers of Parquet folders pass over a name that starts so
_ROW_GROUP_BYTES = 1 << 24


def checked_output(out: str | os.PathLike[str], inputs: Sequence[str] = ()) -> Place:
    """Refuse a file that could not, or must not, be written, before any work is done."""
    path = checked_place(out, "out")
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name with {', '.join(SUFFIXES)}")
    if isinstance(path, Url):
        is_input = path in inputs
        objects.check_bucket(path)
    elif path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file")
    elif not path.parent.is_dir():
        raise InputError(f"the folder of {path} does not exist: make it first")
    else:
        is_input = path.exists() and any(os.path.samefile(path, file) for file in inputs if not isinstance(file, Url))
    if is_input:
        raise InputError(f"{path} is also the input: write the results to another file")
    return path


@contextlib.contextmanager
def new_file(path: Place) -> Iterator[BinaryIO]:
    """Yields a file to write, which takes the place of `path` at the end."""
    with workspace(None if isinstance(path, Url) else path.parent) as folder:
        unfinished = folder / "unfinished"
        with writing(folder if isinstance(path, Url) else path):
            with unfinished.open("xb") as sink:
                yield sink
            if isinstance(path, Url):
                objects.upload(path, unfinished)
            else:
                sync(unfinished)
                os.replace(unfinished, path)


def write_tables(tables: Iterable[pa.Table], path: Place) -> Place:
    """`tables` holds at least one, if only for its schema. An existing file is replaced."""
    with new_file(path) as sink:
        if path.suffix.lower() == ".parquet":
            _write_parquet(tables, sink)
        else:
            from fastidx.results.text import write_csv, write_jsonl

            (write_csv if path.suffix.lower() == ".csv" else write_jsonl)(tables, sink)
    return path


def _write_parquet(tables: Iterable[pa.Table], sink: BinaryIO) -> None:
    import pyarrow.parquet as pq

    first = next(tables := iter(tables))
    texts = [field.name for field in first.schema if field.type in (pa.string(), pa.large_string())]
    texts += [field.name for field in first.schema if pa.types.is_dictionary(field.type)]  # or their order is lost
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
def new_folder(folder: str | os.PathLike[str]) -> Iterator[Place]:
    """Yields a place to write in, which becomes `folder` at the end."""
    place = checked_place(folder, "the folder to write")
    with _new_prefix(place) if isinstance(place, Url) else _new_local_folder(place) as inside:
        yield inside


@contextlib.contextmanager
def _new_prefix(folder: Url) -> Iterator[Url]:
    """A store cannot rename, so the files appear one by one, and are removed again after a failure."""
    taken = InputError(f"{folder} already exists: remove it, or choose another folder")
    if entries_in(folder) or is_file(folder) or not _claimed(folder):
        raise taken
    with interrupted_by_sigterm():
        own = [folder / _CLAIM]
        try:
            if set(entries_in(folder)) - {_CLAIM}:  # another job came and went since the first look
                raise taken
            yield folder
        except BaseException as error:
            if error is not taken:
                with contextlib.suppress(FastidxError):
                    own += [url for url in objects.listing(folder)[0] if _OWN_FILE.fullmatch(url.name)]
            raise
        finally:
            for urls in own[1:], own[:1]:  # the claim goes last
                with contextlib.suppress(FastidxError):
                    objects.delete(urls)


def _claimed(folder: Url) -> bool:
    """Whether this job is the first to put the claim. The client may have repeated the put, so its text decides."""
    token = os.urandom(16)
    try:
        with contextlib.suppress(UnsupportedError):  # a store without conditional puts still takes results
            objects.put_if(folder / _CLAIM, token, None)
        return True
    except ConditionError:
        with contextlib.suppress(FileNotFoundError):
            return objects.get(folder / _CLAIM)[0] == token
        return False


@contextlib.contextmanager
def _new_local_folder(folder: Path) -> Iterator[Path]:
    path = folder.absolute()
    if os.path.lexists(path) and not (path.is_dir() and not any(path.iterdir())):
        raise InputError(f"{folder} already exists: remove it, or choose another folder")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    with workspace(path.parent) as hidden:
        with writing(path):
            (unfinished := hidden / "unfinished").mkdir()
        yield unfinished
        with writing(path):
            if path.is_dir():  # someone may be standing in it
                for file in list(unfinished.iterdir()):
                    file.rename(path / file.name)
            else:
                unfinished.rename(path)
