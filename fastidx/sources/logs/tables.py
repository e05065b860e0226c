"""Finds the table with a log that a path lies in, however far above the path its folder is."""

import contextlib
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import PurePath
from typing import NamedTuple, NoReturn

from fastidx._util.lazy import cached_property
from fastidx._util.threads import map_threads
from fastidx.errors import InputError
from fastidx.io.clients import DeniedError
from fastidx.io.files import Entry, absolute, child, entries_in
from fastidx.io.objects import REQUESTS_AT_ONCE
from fastidx.io.places import Url
from fastidx.sources.base import reading
from fastidx.sources.logs import delta, spark
from fastidx.sources.logs.delta import Partition

_PARQUET = r".*\.(parquet|parq|pq)|[^.]*"
_ICEBERG_VERSION = r"(v\d+|\d+-[-\da-f]+|[-\da-f]{32,})(\.gz)?\.metadata\.json(\.gz)?"


def _refuse_iceberg(folder: str) -> NoReturn:
    raise InputError(
        f"{folder} is an Iceberg table, and only its catalog knows which rows are live: give PyIceberg's "
        "table.scan().to_arrow_batch_reader() as the source, or export the table to Parquet outside that folder"
    )


def _refuse_hudi(folder: str) -> NoReturn:
    raise InputError(
        f"{folder} is a Hudi table, which keeps old versions of its files: "
        "with the program that wrote it, export it to Parquet outside that folder"
    )


class _Format(NamedTuple):
    """One kind of table with a log."""

    name: str
    log: str  # the folder that holds it
    proof: str  # the pattern of a name in that folder
    data: str  # the pattern of the names of its data files. Any other file merely lies in its folder.
    live_files: Callable[[str], dict[str, Partition]]


# Delta comes first, since a Delta table may also describe itself in the other formats.
_FORMATS = (
    _Format("Delta table", delta.LOG, ".*", _PARQUET, delta.live_files),
    _Format("Hudi table", ".hoodie", ".*", _PARQUET, _refuse_hudi),
    _Format("Iceberg table", "metadata", _ICEBERG_VERSION, _PARQUET, _refuse_iceberg),
    _Format("Spark stream's output", spark.LOG, ".*", f"part-.*|{_PARQUET}", spark.live_files),
)


class Table:
    """A folder with a log, which is read when it is first needed."""

    def __init__(self, folder: str, kind: _Format) -> None:
        self.folder, self.kind = folder, kind

    @cached_property
    def live(self) -> dict[str, Partition]:
        with reading(child(self.folder, self.kind.log)):
            return self.kind.live_files(self.folder)


class Tables:
    """The tables that one source reaches into. Each folder is looked at once, and each log is read once."""

    def __init__(self) -> None:
        self._at: dict[str, Table | None] = {}
        self._names: dict[str, Collection[str]] = {}
        self._real: dict[str, str] = {}

    def entries_in(self, folder: str) -> dict[str, Entry]:
        """A listing, which also shows whether there can be a log."""
        entries = entries_in(folder)
        self._names[absolute(folder)] = [kind.log for kind in _FORMATS if kind.log in entries]
        return entries

    def files_at(self, folder: str) -> list[str] | None:
        """The live files of the table in this very folder, or None if there is none."""
        self._look_at([absolute(folder)])
        return None if (table := self._at[absolute(folder)]) is None else [child(folder, path) for path in table.live]

    def look_above(self, paths: Iterable[str]) -> None:
        """For many paths at once, since in an object store that is mostly waiting."""
        parents = {own.parent: own for own in paths if isinstance(own, Url)}
        self._look_at(folder for path in parents.values() for folder in _above(path))

    def dropped_by(self, file: str) -> Table | None:
        """The table in which the file lies without being a part of its latest version."""
        found = self._holder(file)
        return found[0] if found and found[1] not in found[0].live else None

    def partition_of(self, file: str) -> Partition:
        """The values that a log gives to all the rows of a live file."""
        found = self._holder(file)
        return found[0].live[found[1]] if found else {}

    def _holder(self, file: str) -> tuple[Table, str] | None:
        """(the nearest table above a data file, the file's path within it)."""
        for path in dict.fromkeys(self._ways_to(absolute(file))):
            for folder in _above(path):
                self._look_at([folder])
                if (table := self._at[folder]) and re.fullmatch(table.kind.data, os.path.basename(path).lower()):
                    return table, path[len(folder) + 1 :] if isinstance(path, Url) else _relative(path, folder)
        return None

    def _ways_to(self, file: str) -> list[str]:
        """A link may lead into a table."""
        if isinstance(file, Url):
            return [file]
        folder, name = os.path.split(file)
        if folder not in self._real:
            self._real[folder] = os.path.realpath(folder)
        return [file, os.path.realpath(file) if os.path.islink(file) else os.path.join(self._real[folder], name)]

    def _look_at(self, folders: Iterable[str]) -> None:
        new = [folder for folder in dict.fromkeys(folders) if folder not in self._at]
        asked = [(f, kind) for f in new for kind in _FORMATS if kind.log in self._names.get(f, [kind.log])]
        at_once = REQUESTS_AT_ONCE if any(isinstance(folder, Url) for folder, _ in asked) else 1
        found = map_threads(_table_at, asked, at_once) if asked else []
        self._at |= dict.fromkeys(new) | {table.folder: table for table in reversed(found) if table}


def _table_at(asked: tuple[str, _Format]) -> Table | None:
    folder, kind = asked
    # One may read a file without the right to list the folders above it. An object store that fails is reported.
    with contextlib.suppress(DeniedError if isinstance(folder, Url) else OSError):
        if any(re.fullmatch(kind.proof, name) for name in entries_in(child(folder, kind.log))):
            return Table(folder, kind)
    return None


def _above(path: str) -> Iterator[str]:
    """The folders that hold an absolute path, from the nearest."""
    while (parent := path.parent if isinstance(path, Url) else os.path.dirname(path)) != path:
        yield (path := parent)


def _relative(path: str, folder: str) -> str:
    return PurePath(path[len(folder) :].lstrip(os.sep)).as_posix()
