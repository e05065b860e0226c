"""Writes the rows that are kept: as a folder of the source's own files, or as one file."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx._util.threads import Background, map_threads, one_ahead
from fastidx.context import Context
from fastidx.errors import InputError, writing
from fastidx.io.places import Place, Url, checked_place
from fastidx.joins.dedup.folder import checked_folder, relative_names, replacing
from fastidx.joins.dedup.rows import Reread, Rows
from fastidx.joins.dedup.shards.formats import JSON_LINES, copy_shard, writable_format
from fastidx.joins.dedup.shards.lines import header_of, join_lines
from fastidx.joins.dedup.shards.shard import Shard, kept_among
from fastidx.results.output import SUFFIXES, checked_output, new_file, write_tables
from fastidx.store.files import sync

_METADATA = "_columns"  # readers of a folder pass over a name that starts so
_ONE_FILE = "write one file instead, with a name that ends in .parquet, .jsonl or .csv"
_BYTES_PER_THREAD = 1 << 26  # that the copy of a Parquet file may hold


class Output(Protocol):
    """A place for the kept rows, which has been checked."""

    path: Place

    def write(self, count: int, dropped: np.ndarray, run: int | None, advance: Advance) -> None:
        """The source's `count` rows, less the ascending numbers `dropped`. See `replacing` for `run`."""


def names_folder(out: Any) -> bool:
    """It does if it ends in a slash or has no suffix, and if it is one already."""
    place = checked_place(out, "out")
    if os.fsdecode(out).endswith(("/", os.sep)) or not place.suffix:
        return True
    if place.suffix.lower() not in SUFFIXES and (isinstance(place, Url) or not place.is_dir()):
        raise InputError(
            f"cannot tell the format of {place}: end its name with {', '.join(SUFFIXES)}, or / for a folder"
        )
    return place.suffix.lower() not in SUFFIXES


class FolderOutput:
    """One file for each file of the source. Those of the metadata lose the same rows, and go into a folder within."""

    def __init__(self, out: Any, rows: Rows, inputs: list[str], context: Context) -> None:
        if not rows.own.entries:
            raise InputError(f"{rows.vectors.name} has no files for the folder {out} to mirror: {_ONE_FILE}")
        self._rows, self._threads = rows, max(1, min(context.threads, context.budget // _BYTES_PER_THREAD))
        self._mirrored = [(rows.own, _names_and_formats(rows.own, ""))]
        if rows.metadata is not None and rows.metadata.entries:
            self._mirrored.append((rows.metadata, _names_and_formats(rows.metadata, f"{_METADATA}/")))
        self.path = checked_folder(checked_place(out, "out"), inputs)

    def write(self, count: int, dropped: np.ndarray, run: int | None, advance: Advance) -> None:
        def copy(task: tuple[Shard, str, str]) -> None:
            shard, name, kind = task
            with writing(self.path / name):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                copy_shard(shard, kind, folder / name)
            if isinstance(self.path, Path):
                with queueing:
                    syncs.queue(functools.partial(sync, folder / name))
            advance(shard.rows // len(self._mirrored))

        queueing = threading.Lock()
        tasks = [
            (shard, *target)
            for source, targets in self._mirrored
            for shard, target in zip(source.ledger.shards(count, dropped), targets, strict=True)
        ]
        with replacing(self.path, run) as folder, contextlib.closing(syncs := Background(threads=2)):
            map_threads(copy, sorted(tasks, key=lambda task: -task[0].rows), self._threads)
            syncs.wait()
            if (metadata := self._rows.metadata) is not None and not metadata.entries:
                with writing(self.path):
                    (folder / _METADATA).mkdir()
                tables = _without(metadata.tables(), count, dropped, lambda rows: None)
                write_tables(tables, folder / _METADATA / "metadata.parquet")
            self._rows.require_unchanged()


def _names_and_formats(source: Reread, prefix: str) -> list[tuple[str, str]]:
    files, found = source.ledger.files, dict[str, str]()
    for path, name in zip(files, relative_names(source.entries, files), strict=True):
        if (kind := writable_format(path)) is None:
            raise InputError(f"{path} is in a format that cannot be written back into a folder: {_ONE_FILE}")
        if prefix + name in found:
            raise InputError(f"{path} is in the source twice, and a folder can hold it only once: name it once")
        found[prefix + name] = kind
    return list(found.items())


class FileOutput:
    """One file: of the source's own lines where it has that format, and otherwise of its columns."""

    def __init__(self, out: Any, rows: Rows, inputs: list[str], context: Context) -> None:
        self.path, self._rows, self._threads = checked_output(out, inputs), rows, context.threads

    def write(self, count: int, dropped: np.ndarray, run: int | None, advance: Advance) -> None:
        if (shards := self._joinable(count, dropped)) is None:
            write_tables(_without(one_ahead(self._rows.tables(), self._threads), count, dropped, advance), self.path)
            return
        with new_file(self.path) as sink:
            join_lines(shards, sink)
            self._rows.require_unchanged()
        advance(count)

    def _joinable(self, count: int, dropped: np.ndarray) -> list[Shard] | None:
        source, suffix = self._rows.own, self.path.suffix.lower()

        def has_format(path: str) -> bool:
            if suffix == ".jsonl":
                return writable_format(path) == JSON_LINES
            return suffix == ".csv" and suffix in PurePath(path.lower()).suffixes[-2:]

        if not source.entries or self._rows.metadata is not None or not all(map(has_format, source.ledger.files)):
            return None
        shards = source.ledger.shards(count, dropped)
        return shards if len({header_of(shard) for shard in shards if shard.rows}) <= 1 else None


def _without(tables: Iterator[pa.Table], count: int, dropped: np.ndarray, advance: Advance) -> Iterator[pa.Table]:
    first = 0
    for table in tables:
        kept = kept_among(dropped, first, len(table))
        yield table if kept.all() else table.filter(kept)
        first += len(table)
        advance(len(table))
    if first != count:
        raise InputError(
            f"the source had {count:,} rows, and now has {first:,}: run again once it has stopped changing"
        )
