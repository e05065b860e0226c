"""A write to an index in a local folder: under a lock, and committed by a rename."""

import contextlib
import dataclasses
import gc
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path

from fastidx.errors import CorruptIndexError, FastidxError, StorageError, writing
from fastidx.store.files import sync, temporary_name
from fastidx.store.locking import LOCK, locked
from fastidx.store.manifest import JOURNAL, MANIFEST, FileEntry, Manifest, encode, read_manifest
from fastidx.store.retention import stated_hours
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import DATA_FILE, TEMPORARY, Transaction, check_target, listed_names

_RENAME_WAITS = [0.005 * 2**attempt for attempt in range(10)]
_LARGE_BYTES = 1 << 22


class LocalTransaction(Transaction):
    """A write to a local folder. It is made by `transaction`, which holds the lock."""

    folder: Path

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._synced: set[FileEntry] = set()
        self._commit_is_durable: bool | None = None  # of the published version; None until the folder is synced

    def base(self, earlier: Snapshot) -> Snapshot:
        return Snapshot.latest(self.folder, earlier)

    def begin(self) -> None:
        """Remove what a dead writer left, and take the next version number."""
        stated_hours()  # a mistyped one must not cost a finished job
        self.sweep()
        names = (match for name in os.listdir(self.folder) if (match := DATA_FILE.fullmatch(name)))
        published = self.published()
        self.version = 1 + max([published.version if published else 0, *(int(match[1]) for match in names)])

    def resume(self, journal: Manifest) -> Snapshot | None:
        try:
            snapshot = Snapshot(self.folder, journal)
            snapshot.check_all()
        except CorruptIndexError:
            return None  # a power cut came before the files reached the disk
        self.keeps_journal, self.version = True, journal.version
        self.sweep()
        return snapshot

    def save_ahead(self, manifest: Manifest) -> None:
        if self.is_temporary:
            return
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
        manifest = self._as_next(manifest, self.version)
        self.background.wait()
        if not self.is_temporary:
            self._sync(self._unsynced(manifest), and_folder=True)
        self._commit_is_durable = self.is_temporary or None
        self._replace(MANIFEST, encode(manifest), durable=not self.is_temporary)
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

    def sweep(self) -> None:
        """Delete our own files that the manifest on disk does not list. Other files are not ours to touch."""
        published, journal = self.published(), self.read_journal() if self.keeps_journal else None
        kept, names = listed_names(published, journal), os.listdir(self.folder)
        unreadable = published is None and MANIFEST in names  # it may list any file, even those just committed
        for name in names:
            unlisted = DATA_FILE.fullmatch(name) if name not in kept and not unreadable else None
            is_replaced = unlisted and published and int(unlisted[1]) < published.version
            if is_replaced and not self._make_commit_durable():
                continue  # after a power cut, the manifest that lists it could be back
            if unlisted or TEMPORARY.fullmatch(name) or (name == JOURNAL and not journal):
                try:
                    (self.folder / name).unlink()
                except OSError:  # Windows refuses while anyone maps it
                    self.undeleted += [self.folder / name] if is_replaced else []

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
            _rename(temporary, path)


@contextlib.contextmanager
def transaction(folder: Path) -> Iterator[LocalTransaction]:
    with locked(folder):
        current = LocalTransaction(folder)
        try:
            yield current
        finally:
            current.background.close()
            with contextlib.suppress(OSError):
                if current.version:
                    current.sweep()
                if os.listdir(folder) == [LOCK]:  # a failed build leaves nothing
                    (folder / LOCK).unlink()


def delete_again(paths: list[Path]) -> None:
    """For when the writer has let go of its own maps. What a reader still maps is left to the next write."""
    if paths:
        gc.collect()
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()


def _rename(source: Path, target: Path) -> None:
    """Windows refuses for as long as a reader or a virus scanner has either file open."""
    for seconds in _RENAME_WAITS:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(seconds)
    os.replace(source, target)


@contextlib.contextmanager
def creating(folder: Path, overwrite: bool) -> Iterator[LocalTransaction]:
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
    except BaseException:
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()
        raise
