"""One write to an index: lock, add files under new names, publish them all at once, sweep up."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import os
import re
from collections.abc import Iterator
from pathlib import Path

from fastidx._util.threads import Background
from fastidx.errors import FastidxError, IndexLockedError, InputError, StorageError
from fastidx.store.files import sync, temporary_name, writing
from fastidx.store.manifest import FORMAT_VERSION, JOURNAL, MANIFEST, FileEntry, Manifest, decode, encode, read_manifest
from fastidx.store.retention import kept_files, stated_hours

LOCK = "write.lock"
LOCK_WAIT_SECONDS = 60
_LARGE_BYTES = 1 << 22
# Strict, because files with such names get deleted: a user's 202401.vectors.arrow must not match.
_SEGMENT_ROLES = "rows|vectors|links|lookup|deleted|sketches|buckets|members|postings"
_DATA_FILE = re.compile(rf"(\d{{6,}})(\.(model|means|schema)|(-\d{{6,}})+\.({_SEGMENT_ROLES}))\.arrow")
_TEMPORARY = re.compile(rf"({_DATA_FILE.pattern}|{re.escape(MANIFEST)}|{re.escape(JOURNAL)})\.[0-9a-f]{{8}}\.tmp")


class Transaction:
    """Made by `transaction`, which holds the lock."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.keeps_journal = False  # after a failure, for `resume`
        self.version = 0
        self.background = Background(threads=2)  # it only waits, so it is worth a thread on any machine
        self._synced: set[FileEntry] = set()
        self._commit_is_durable: bool | None = None  # of the published version; None until the folder is synced

    def begin(self) -> None:
        """Remove what a dead writer left, and take the next version number."""
        stated_hours()  # a mistyped one must not cost a finished job
        self.sweep()
        names = (match for name in os.listdir(self.folder) if (match := _DATA_FILE.fullmatch(name)))
        published = self.published()
        self.version = 1 + max([published.version if published else 0, *(int(match[1]) for match in names)])

    def stem(self, *numbers: int) -> Path:
        return stem(self.folder, self.version, *numbers)

    def sync_ahead(self, manifest: Manifest) -> None:
        """Start making the large new files durable, so that the disk works while the job computes."""
        if large := [file for file in self._unsynced(manifest) if file.size > _LARGE_BYTES]:
            self._synced.update(large)
            self.background.queue(lambda: self._sync(large))

    def _unsynced(self, manifest: Manifest) -> list[FileEntry]:
        prefix = self.stem().name
        return [file for file in manifest.all_files() if file.name.startswith(prefix) and file not in self._synced]

    def _sync(self, files: list[FileEntry], and_folder: bool = False) -> None:
        try:
            for file in files:
                sync(self.folder / file.name)
            if and_folder:
                sync(self.folder)
        except StorageError:
            # Pages that failed to reach the disk still read well, and a second fsync passes: nothing may resume them.
            self.keeps_journal = False
            with contextlib.suppress(OSError):
                (self.folder / JOURNAL).unlink()
            raise

    def commit(self, manifest: Manifest) -> Manifest:
        replaced = kept_files(self.folder, self.published(), manifest)
        manifest = dataclasses.replace(manifest, version=self.version, replaced=replaced, format_version=FORMAT_VERSION)
        self.background.wait()
        self._sync(self._unsynced(manifest), and_folder=True)
        self._commit_is_durable = None
        self._replace(MANIFEST, encode(manifest), durable=True)
        self.keeps_journal = False
        if not self._make_commit_durable():
            # Not an error: readers see the change, so a caller who tried again would make it twice.
            logging.getLogger("fastidx").warning(
                "fastidx: the change to %s is made, but its disk did not confirm it, so a power cut could undo it: "
                "check the disk. The previous version's files stay until the next write.",
                self.folder,
            )
        return manifest

    def _make_commit_durable(self) -> bool:
        if self._commit_is_durable is None:
            try:
                sync(self.folder)
                self._commit_is_durable = True
            except StorageError:
                self._commit_is_durable = False
        return self._commit_is_durable

    def write_journal(self, manifest: Manifest) -> None:
        """Not made durable: a resumed build checks the journal and its files against their checksums.

        It goes after any sync, since replacing a file can block for as long as the disk is busy.
        """
        text = encode(dataclasses.replace(manifest, version=self.version))
        self.background.then(lambda: self._replace(JOURNAL, text, durable=False))

    def read_journal(self) -> Manifest | None:
        path = self.folder / JOURNAL
        try:
            return decode(path.read_bytes(), path)
        except (FileNotFoundError, FastidxError):
            return None

    def sweep(self) -> None:
        """Delete our own files that the manifest on disk does not list. Other files are not ours to touch."""
        published, journal = self.published(), self.read_journal() if self.keeps_journal else None
        kept = {file.name for m in (published, journal) if m for file in m.all_files()}
        kept.update(name for name, _ in (published.replaced if published else ()))
        names = os.listdir(self.folder)
        unreadable = published is None and MANIFEST in names  # it may list any file, even those just committed
        for name in names:
            unlisted = _DATA_FILE.fullmatch(name) if name not in kept and not unreadable else None
            if unlisted and published and int(unlisted[1]) < published.version and not self._make_commit_durable():
                continue  # after a power cut, the manifest that lists it could be back
            if unlisted or _TEMPORARY.fullmatch(name) or (name == JOURNAL and not journal):
                with contextlib.suppress(OSError):  # Windows refuses while a reader maps it: the next write retries
                    (self.folder / name).unlink()

    def published(self) -> Manifest | None:
        try:
            return read_manifest(self.folder)
        except FastidxError:
            return None

    def _replace(self, name: str, text: bytes, durable: bool) -> None:
        path = self.folder / name
        temporary = temporary_name(path)
        with writing(path):
            temporary.write_bytes(text)
            if durable:
                sync(temporary)
            os.replace(temporary, path)


def stem(folder: Path, version: int, *numbers: int) -> Path:
    """The start of a file's name. No two versions share one, so a published file is never written again."""
    return folder / "-".join(f"{number:06d}" for number in (version, *numbers))


@contextlib.contextmanager
def transaction(folder: Path) -> Iterator[Transaction]:
    from filelock import FileLock, Timeout

    lock = FileLock(folder / LOCK, timeout=LOCK_WAIT_SECONDS)  # the system's lock, which dies with its holder
    with writing(folder):
        try:
            lock.acquire()
        except Timeout:
            raise IndexLockedError(
                f"another writer has held {folder} for {LOCK_WAIT_SECONDS} seconds: try again when it has finished"
            ) from None
    current = Transaction(folder)
    try:
        yield current
    finally:
        try:
            current.background.close()
            if current.version:
                with contextlib.suppress(OSError):
                    current.sweep()
        finally:
            lock.release()


@contextlib.contextmanager
def creating(folder: Path, overwrite: bool) -> Iterator[Transaction]:
    """A transaction on a new index. If it fails, the folders that it made are removed."""
    check_target(folder, overwrite)
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
        for path in made:
            sync(path.parent)
        with transaction(folder) as current:
            check_target(folder, overwrite)  # another build may have finished while this one waited
            yield current
    except IndexLockedError:
        raise
    except BaseException:
        with contextlib.suppress(OSError):
            if os.listdir(folder) == [LOCK]:
                (folder / LOCK).unlink()
            for path in made:
                path.rmdir()
        raise


def check_target(folder: Path, overwrite: bool) -> None:
    """An empty folder and the remains of an unfinished build are free to use."""
    if not os.path.lexists(folder):
        return
    if not folder.is_dir():
        raise InputError(f"{folder} exists and is not a folder: choose another path for the index")
    with writing(folder):
        names = os.listdir(folder)
    if MANIFEST in names and any(map(_DATA_FILE.fullmatch, names)):
        if not overwrite:
            raise InputError(f"{folder} already exists: pass overwrite=True (--overwrite) to replace that index")
    elif not all(name in (LOCK, JOURNAL) or _DATA_FILE.fullmatch(name) or _TEMPORARY.fullmatch(name) for name in names):
        raise InputError(f"{folder} already exists and is not an index, so it is left alone: choose another folder")
