"""The folder that a deduplication writes. A hidden list of its files tells it from a stranger's folder."""

import contextlib
import glob
import itertools
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

from fastidx._util.threads import map_threads
from fastidx.errors import InputError, writing
from fastidx.io import objects
from fastidx.io.files import entries_in, is_file, read_bytes
from fastidx.io.places import Place, Url
from fastidx.io.workspaces import workspace
from fastidx.store.files import sync

_CONTENTS = ".fastidx-dedup.json"
_SUCCESS = "_SUCCESS"  # as Spark and Hadoop mark a finished folder
_UPLOADS_AT_ONCE = 4


def relative_names(entries: Sequence[str], files: Sequence[str]) -> list[str]:
    """Each file's name below the deepest folder that holds all the paths, folders and globs of a source."""
    roots = [_parts(file)[:-1] for file in files]
    for entry in entries:
        path = entry if isinstance(entry, Url) else os.path.expanduser(entry)
        if isinstance(path, Url) or not os.path.exists(path):
            roots.append(tuple(itertools.takewhile(lambda part: glob.escape(part) == part, _parts(path))))
        else:
            roots.append(_parts(path))
    shared = itertools.takewhile(lambda parts: len(set(parts)) == 1, zip(*roots, strict=False))
    depth = max(1, len(list(shared)))
    return ["/".join(_parts(file)[depth:]) for file in files]


def _parts(path: str | Path) -> tuple[str, ...]:
    return PurePath(path if isinstance(path, Url) else os.path.abspath(path)).parts


def lies_within(path: str | Path, folder: Place) -> bool:
    inner, outer = (_parts(own if isinstance(own, Url) else os.path.realpath(own)) for own in (path, folder))
    return inner[: len(outer)] == outer


def checked_folder(folder: Place, inputs: Sequence[str]) -> Place:
    """Refuse a folder that could not, or must not, be written, before any work is done."""
    if inside := [file for file in inputs if lies_within(file, folder)]:
        raise InputError(f"{folder} holds {inside[0]}, which is an input: write to a folder outside the source")
    if isinstance(folder, Url):
        objects.check_bucket(folder / _CONTENTS)
    else:
        folder = Path(os.path.realpath(folder))
        if os.path.ismount(folder) or lies_within(Path.cwd(), folder):
            raise InputError(
                f"{folder} is a mount point or holds the working folder, so it cannot appear at once: "
                "name a new folder within it"
            )
    _replaceable_files(folder, None)
    return folder


@contextlib.contextmanager
def replacing(folder: Place, run: int | None) -> Iterator[Path]:
    """Yields a local folder to write in, which takes the place of `folder` at the end.

    `run` is the digest of the rows, where `seen` is to record them.
    """
    _replaceable_files(folder, run)
    with workspace(None if isinstance(folder, Url) else existing_parent(folder)) as hidden:
        with writing(folder):
            (unfinished := hidden / "unfinished").mkdir()
        yield unfinished
        with writing(folder):
            names, earlier = sorted(_files_in(unfinished)), _replaceable_files(folder, run)
            if isinstance(folder, Url):
                _upload(unfinished, folder, names, earlier, run)
                return
            (unfinished / _CONTENTS).write_bytes(_contents(names, run))
            for path in unfinished / _CONTENTS, *(Path(own) for own, _, _ in os.walk(unfinished)):
                sync(path)
            _swap(unfinished, folder, hidden / "earlier")


def existing_parent(path: Path) -> Path:
    return next(parent for parent in path.absolute().parents if parent.is_dir())


def _swap(new: Path, folder: Path, aside: Path) -> None:
    made = [parent for parent in folder.parents if not parent.exists()]
    folder.parent.mkdir(parents=True, exist_ok=True)
    try:
        if folder.exists():
            new.chmod(folder.stat().st_mode)
            folder.rename(aside)
        new.rename(folder)
    except BaseException:
        if aside.exists() and not folder.exists():
            aside.rename(folder)
        raise
    for path in folder, *made:
        sync(path.parent)


def _upload(local: Path, folder: Url, names: list[str], earlier: list[str], run: int | None) -> None:
    """A store cannot rename. The list is put before its files, so that the next run knows what a killed one left."""
    objects.delete([folder / _SUCCESS])
    objects.delete(folder / name for name in earlier)
    objects.put(folder / _CONTENTS, _contents(names, run))
    map_threads(lambda name: objects.upload(folder / name, local / name), names, _UPLOADS_AT_ONCE)
    objects.put(folder / _SUCCESS, b"")


def _contents(names: list[str], run: int | None) -> bytes:
    return json.dumps({"files": names, "run": run}, indent=1).encode()


def _replaceable_files(folder: Place, run: int | None) -> list[str]:
    """Those of an earlier output. Anything else in the folder is refused."""
    if is_file(folder):
        raise InputError(f"{folder} is a file: remove it, or name another folder")
    if not isinstance(folder, Url) and not folder.exists():
        return []
    with writing(folder):
        found = set(_files_in(folder))
    listed, earlier_run = set[str](), None
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        contents = json.loads(read_bytes(folder / _CONTENTS))
        listed, earlier_run = {*contents["files"], _CONTENTS, _SUCCESS}, contents["run"]
    if strangers := found - listed:
        raise InputError(
            f"{folder} holds {min(strangers)}, which no deduplication wrote there, so it is left alone: "
            "choose a new or empty folder"
        )
    files = sorted(found - {_CONTENTS, _SUCCESS})
    if files and run is not None and earlier_run not in (None, run):
        raise InputError(
            f"{folder} holds what an earlier run kept of other rows, and with seen no later run would keep them again: "
            "give each run a folder of its own"
        )
    return files


def _files_in(folder: str | Path) -> Iterator[str]:
    for name, (path, is_folder) in entries_in(folder).items():
        if is_folder and not os.path.islink(path):
            yield from (f"{name}/{inner}" for inner in _files_in(path))
        else:
            yield name
