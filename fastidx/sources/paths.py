"""Paths, folders and globs as an ordered list of files."""

import fnmatch
import glob
import itertools
import logging
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from urllib.parse import unquote

from fastidx.errors import InputError
from fastidx.io.files import Entry, child, is_file, size_of
from fastidx.io.places import Url, located
from fastidx.sources.base import reading
from fastidx.sources.formats.registry import format_by_content, format_by_name
from fastidx.sources.logs.tables import Tables
from fastidx.sources.manifests import listed_files
from fastidx.sources.options import listing

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_INDEX_SCHEMA = re.compile(r"[0-9]{6,}\.schema\.arrow")
_NOTES = re.compile(
    r"(readme|licen[cs]e|notice|dataset_info|state|metadata|manifest|config)\.(txt|json)", re.IGNORECASE
)


def list_files(entries: Sequence[str], tables: Tables | None = None) -> list[str]:
    """The entries keep their order. Within a folder or glob, `part-2` comes before `part-10`.

    No file is listed that the log of its table has dropped. `tables` then knows what the logs say of the others.
    """
    tables = tables or Tables()
    return [file for entry in entries for file in _files_of(located(entry), tables)]


def warn_of_text_order(entries: Sequence[str]) -> None:
    """A shell sorts a glob as text, which puts shard 10 before shard 2."""
    for one, following in itertools.pairwise(entries):
        alike = re.sub("[0-9]+", "0", one) == re.sub("[0-9]+", "0", following)
        if alike and len(one) > len(following) and _natural_order(one) > _natural_order(following):
            logging.getLogger("fastidx").warning(
                "fastidx: the files are read in the order given, with %s before %s; "
                "for the order of their numbers, give a folder or a glob in quotes",
                one,
                following,
            )
            return


def partition_of(path: str) -> dict[str, str | None]:
    """The values of Hive's `key=value` folders."""
    pairs = [folder.split("=", 1) for folder in PurePath(path).parts[:-1] if "=" in folder]
    return {unquote(key): None if value == _NULL_PARTITION else unquote(value) for key, value in pairs}


def _files_of(entry: str, tables: Tables) -> list[str]:
    entry, is_pattern = entry if isinstance(entry, Url) else os.path.expanduser(entry), glob.escape(entry) != entry
    if is_file(entry):
        tables.look_above([entry])
        if table := tables.dropped_by(entry):
            raise InputError(
                f"{entry} lies in the {table.kind.name} {table.folder}, whose log does not list it, so its rows may "
                "have been deleted: give the table's folder, or a glob in quotes, or copy the file elsewhere"
            )
        return [entry]
    if isinstance(entry, Url):
        matches: Iterable[Entry] = _remote_matches(entry.bucket, entry.key.split("/"), tables) if is_pattern else ()
        found = _in_folder(entry, tables) or _matched(entry, matches, tables)
        if not found and not is_pattern:
            raise InputError(f"{entry} does not exist, or holds no data files")
    elif os.path.isdir(entry):
        found = _in_folder(entry, tables)
    elif os.path.exists(entry):
        raise InputError(f"{entry} is not a regular file: save the data to a file first")
    elif "://" in entry:
        raise InputError(
            f"{entry.partition('://')[0]}://… is not a local path, or an s3, gs or az URL: download it first"
        )
    elif not is_pattern:
        raise InputError(f"{entry} does not exist" if entry else "the path is empty")
    else:
        matches = (Entry(match, os.path.isdir(match)) for match in glob.glob(entry, recursive=True))
        found = _matched(entry, matches, tables)
    if not found:
        raise InputError(f"{entry} {'holds' if os.path.isdir(entry) else 'matches'} no data files")
    # Jobs write empty parts for empty partitions. One stays if there is nothing else, to be reported as empty.
    with reading(entry):
        return sorted({file for file in found if size_of(file)} or found[:1], key=_natural_order)


def _matched(pattern: str, matches: Iterable[Entry], tables: Tables) -> list[str]:
    wanted = [match for match in matches if _is_data(match.path, pattern)]
    files = _live([path for path, is_folder in wanted if not is_folder], tables)
    return files + [file for path, is_folder in wanted if is_folder for file in _in_folder(path, tables)]


def _live(files: list[str], tables: Tables) -> list[str]:
    tables.look_above(files)
    return [file for file in files if not tables.dropped_by(file)]


def _remote_matches(folder: str, parts: list[str], tables: Tables) -> Iterator[Entry]:
    """As `glob.glob`, with a listing of each folder that has to be looked into."""
    if not parts:
        yield Entry(folder, True)
    elif len(parts) > 1 and glob.escape(parts[0]) == parts[0]:
        yield from _remote_matches(child(folder, parts[0]), parts[1:], tables)
    else:
        is_deep = parts[0] == "**"
        yield from _remote_matches(folder, parts[1:], tables) if is_deep else ()
        for name, entry in tables.entries_in(folder).items():
            if entry.is_folder and fnmatch.fnmatchcase(name, parts[0]):
                yield from _remote_matches(entry.path, parts if is_deep else parts[1:], tables)
            elif len(parts) == 1 and not is_deep and fnmatch.fnmatchcase(name, parts[0]):
                yield entry


def _is_data(match: str, pattern: str) -> bool:
    """False under a name such as `_SUCCESS` or `_temporary`, unless the pattern asks for such names."""
    spelled = PurePath(pattern).parts
    return _is_marker(spelled[-1]) or not any(_is_marker(part) for part in PurePath(match).parts if part not in spelled)


def _is_marker(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _walk(folder: str, tables: Tables, is_nested: bool = False) -> Iterator[str]:
    with reading(folder):
        entries = tables.entries_in(folder)
    if any(map(_INDEX_SCHEMA.fullmatch, entries)):
        if is_nested:
            return
        raise InputError(
            f"{folder} is an index, which only build, add and against take: export it with its vectors first"
        )
    if (listed := tables.files_at(folder)) is not None or (listed := listed_files(folder, list(entries))) is not None:
        yield from listed
        return
    for name, (path, is_folder) in entries.items():
        if is_folder and not _is_marker(name):
            yield from _walk(path, tables, is_nested=True)
        elif not _is_marker(name) and not _NOTES.fullmatch(name):
            yield path


def _in_folder(folder: str, tables: Tables) -> list[str]:
    files = _live(list(_walk(folder, tables)), tables)
    # Hive gives its parts no suffix. A copy such as `part.parquet.bak` is not a part, whatever it holds.
    named = {file: format_by_name(file) if PurePath(file).suffix else format_by_content(file) for file in files}
    formats = {file: kind for file, kind in named.items() if kind}
    formats = {file: kind for file, kind in formats.items() if not kind.companion} or formats
    examples = {kind: file for file, kind in sorted(formats.items())}
    if len(examples) > 1:
        first = min(formats)
        nested = any(os.path.dirname(os.path.relpath(file, folder)) for file in formats)
        pattern = os.path.join(glob.escape(folder), *["**"] * nested, "*" + PurePath(first).suffix)
        raise InputError(
            f"{folder} holds files of several formats ({listing(map(os.path.basename, examples.values()))}): "
            f"choose some with a glob, such as '{pattern}'"
        )
    return list(formats)


def _natural_order(path: str) -> tuple[list[list[int | str]], str]:
    parts = [re.split(r"([0-9]+)", part) for part in PurePath(path).parts]
    return [[int(run) if place % 2 else run for place, run in enumerate(runs)] for runs in parts], path
