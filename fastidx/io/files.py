"""Reads files and folders, wherever they are. What is not there raises FileNotFoundError."""

import io
import os
from typing import IO, NamedTuple

from fastidx.io import objects
from fastidx.io.places import Url

Path = str | os.PathLike[str]


class Entry(NamedTuple):
    """A file or a folder in a listing."""

    path: str
    is_folder: bool


def open_bytes(path: Path) -> IO[bytes]:
    return io.BufferedReader(objects.ObjectReader(path)) if isinstance(path, Url) else open(path, "rb")


def first_bytes(path: Path, count: int) -> bytes:
    with open_bytes(path) as stream:
        return stream.read(count)


def read_bytes(path: Path) -> bytes:
    if isinstance(path, Url):
        return bytes(objects.get(path)[0])
    with open(path, "rb") as file:
        return file.read()


def size_of(path: Path) -> int:
    return objects.status_of(path).size if isinstance(path, Url) else os.path.getsize(path)


def version_of(path: Path) -> tuple[int, object]:
    """What changes when the file does."""
    if isinstance(path, Url):
        return objects.status_of(path)[:2]
    status = os.stat(path)
    return status.st_size, status.st_mtime_ns


def is_file(path: Path) -> bool:
    if not isinstance(path, Url):
        return os.path.isfile(path)
    try:
        return bool(path.key and objects.status_of(path))
    except FileNotFoundError:
        return False


def entries_in(folder: Path) -> dict[str, Entry]:
    """By name. In an object store, a folder that is not there is an empty one."""
    if isinstance(folder, Url):
        files, folders = objects.listing(folder)
        return {
            url.name: Entry(url, is_folder) for urls, is_folder in ((files, False), (folders, True)) for url in urls
        }
    with os.scandir(folder) as found:
        usable = (entry for entry in found if entry.is_dir() or entry.is_file() or entry.is_symlink())
        return {entry.name: Entry(entry.path, entry.is_dir()) for entry in usable}


def child(folder: Path, *names: str) -> str:
    return folder / "/".join(names) if isinstance(folder, Url) else os.path.join(folder, *names)


def absolute(path: str) -> str:
    return path if isinstance(path, Url) else os.path.abspath(path)
