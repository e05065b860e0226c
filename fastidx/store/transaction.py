"""One write to an index: add files under new names, publish them all at once, sweep up."""

import dataclasses
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path

from fastidx._util.threads import Background
from fastidx.errors import FastidxError, InputError, writing
from fastidx.io.files import entries_in, is_file, read_bytes
from fastidx.io.places import Place, Url
from fastidx.store.locking import LOCK, MARKER
from fastidx.store.manifest import FORMAT_VERSION, JOURNAL, MANIFEST, Manifest, decode
from fastidx.store.retention import kept_files
from fastidx.store.snapshot import Snapshot

# Strict, because files with such names get deleted: a user's 202401.vectors.arrow must not match.
_NUMBERED_ROLES = "schema|rows|column|vectors|links|lookup|deleted|sketches|buckets|members|postings"
DATA_FILE = re.compile(rf"(\d{{6,}})(\.(model|means|terms|schema|graph)|(-\d{{6,}})+\.({_NUMBERED_ROLES}))\.arrow")
TEMPORARY = re.compile(rf"({DATA_FILE.pattern}|{re.escape(MANIFEST)}|{re.escape(JOURNAL)})\.[0-9a-f]{{8}}\.tmp")
_FATE = re.compile(r"(\d{6,})\.fate")


class Transaction(ABC):
    """One write, from its first file to its commit. `version` is the number that the names of its files start with."""

    def __init__(self, folder: Place) -> None:
        self.folder = folder
        self.keeps_journal = False  # after a failure, for `resume`
        self.is_temporary = False  # the index ends with its job, which need not wait for the disk
        self.version = 0
        self.undeleted: list[Path] = []  # replaced for good, but the system would not delete them
        self.background = Background(threads=2)  # it only waits, so it is worth a thread on any machine

    @abstractmethod
    def published(self) -> Manifest | None: ...

    @abstractmethod
    def base(self, earlier: Snapshot) -> Snapshot:
        """The version that a commit would replace. It shares the files that an `earlier` one has mapped."""

    @abstractmethod
    def begin(self) -> None: ...

    @abstractmethod
    def resume(self, journal: Manifest) -> Snapshot | None:
        """Begin where an unfinished build stopped, if all that it left is whole."""

    @abstractmethod
    def save_ahead(self, manifest: Manifest) -> None:
        """Start making the new files durable, so that the disk or the network works while the job computes."""

    @abstractmethod
    def write_journal(self, manifest: Manifest) -> None: ...

    @abstractmethod
    def commit(self, manifest: Manifest) -> Manifest: ...

    def snapshot(self, manifest: Manifest, earlier: Snapshot | None = None) -> Snapshot:
        """Of a version that has files of this transaction."""
        return Snapshot(self.folder, manifest, earlier, trusted=True)

    def stem(self, *numbers: int) -> Path:
        return stem(self.folder, self.version, *numbers)

    def read_journal(self) -> Manifest | None:
        path = self.folder / JOURNAL
        try:
            return decode(read_bytes(path), path)
        except (FileNotFoundError, FastidxError):
            return None

    def _as_next(self, manifest: Manifest, version: int) -> Manifest:
        replaced = kept_files(self.folder, self.published(), manifest)
        return dataclasses.replace(manifest, version=version, replaced=replaced, format_version=FORMAT_VERSION)


def stem(folder: Place, *numbers: int) -> Path:
    """The start of a new file's local name. The first number is its transaction's, so no file is written twice."""
    from fastidx.store.cache import staging_folder

    return staging_folder(folder) / "-".join(f"{number:06d}" for number in numbers)


def writer_of(name: str) -> int | None:
    """The `version` of the transaction that a file belongs to."""
    found = DATA_FILE.fullmatch(name) or _FATE.fullmatch(name)
    return int(found[1]) if found else None


def is_index_file(name: str) -> bool:
    """Whether a writer made it, and it is neither the manifest nor a lock."""
    return writer_of(name) is not None or name == JOURNAL or TEMPORARY.fullmatch(name) is not None


def listed_names(*manifests: Manifest | None) -> set[str]:
    """The files that they use, or keep for tags and for readers."""
    return {name for own in manifests if own for name in (*own.held_names(), *dict(own.replaced))}


def check_target(folder: Place, overwrite: bool) -> None:
    """An empty folder and the remains of an unfinished build are free to use."""
    if not isinstance(folder, Url) and not os.path.lexists(folder):
        return
    if is_file(folder) if isinstance(folder, Url) else not folder.is_dir():
        raise InputError(f"{folder} exists and is not a folder: choose another path for the index")
    with writing(folder):
        names: Collection[str] = entries_in(folder) if isinstance(folder, Url) else os.listdir(folder)
    if MANIFEST in names and any(map(DATA_FILE.fullmatch, names)):
        if not overwrite:
            raise InputError(f"{folder} already exists: pass overwrite=True (--overwrite) to replace that index")
    elif not all(map(is_index_file, {*names} - {LOCK, MARKER})):
        raise InputError(f"{folder} already exists and is not an index, so it is left alone: choose another folder")
