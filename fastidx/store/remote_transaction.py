"""A write to an index in an object store. There is no lock: the manifest is put only if it is still the one seen first.

Each writer names its files by a random number, so writers never touch each other's. A commit dooms every writer that
began before it, so the files that were there before a commit, and that it does not list, can all go.
"""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Iterator

from fastidx._util.threads import map_threads
from fastidx.errors import FastidxError, IndexLockedError, InputError, StorageError
from fastidx.storage import objects
from fastidx.storage.clients import ConditionError, DeniedError
from fastidx.storage.places import Status, Url
from fastidx.store.cache import CachedFile, staging_folder
from fastidx.store.manifest import JOURNAL, MANIFEST, FileEntry, Manifest, decode, encode
from fastidx.store.retention import stated_hours
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import DATA_FILE, TEMPORARY, Transaction, check_target, listed_names, private_version

_REMEMBERED_COMMITS = 100
_ATTEMPTS = 3


class ConflictError(IndexLockedError):
    """Another writer committed first."""


class RemoteTransaction(Transaction):
    folder: Url

    def __init__(self, folder: Url) -> None:
        super().__init__(folder)
        self._seen, self._published = self._latest()
        self._staged: dict[FileEntry, CachedFile] = {}
        self._own: set[str] = set()  # in the store, and in no manifest
        self._has_journal = self._may_be_committed = False

    def _latest(self) -> tuple[Status | None, Manifest | None]:
        try:
            text, status = objects.get(self.folder / MANIFEST)
        except FileNotFoundError:
            return None, None
        with contextlib.suppress(FastidxError):  # a damaged index can be overwritten
            return status, decode(bytes(text), self.folder / MANIFEST)
        return status, None

    def published(self) -> Manifest | None:
        return self._published

    @property
    def _next_version(self) -> int:
        return 1 + (self._published.version if self._published else 0)

    def begin(self) -> None:
        stated_hours()  # a mistyped one must not cost a finished job
        _require_conditional_puts(self.folder)
        self.version = private_version()

    def resume(self, journal: Manifest) -> Snapshot | None:
        """An object is whole if it is there at all."""
        if not listed_names(journal) <= {url.name for url in objects.listing(self.folder)[0]}:
            return None
        self.begin()
        self.keeps_journal = self._has_journal = True
        return Snapshot(self.folder, journal)

    def snapshot(self, manifest: Manifest, earlier: Snapshot | None = None) -> Snapshot:
        self.save_ahead(manifest)
        return Snapshot(self.folder, manifest, earlier, trusted=True, staged=self._staged.values())

    def save_ahead(self, manifest: Manifest) -> None:
        self._own |= {file.name for file in manifest.all_files()} - listed_names(self._published)
        written = [file for file in manifest.all_files() if (staging_folder(self.folder) / file.name).exists()]
        if new := [CachedFile(self.folder, file, is_staged=True) for file in written]:
            self._staged |= {file.entry: file for file in new}
            # This waits for the upload before, so that a slow network does not fill the local disk.
            self.background.run(lambda: map_threads(CachedFile.upload, new, len(new)))

    def write_journal(self, manifest: Manifest) -> None:
        self.save_ahead(manifest)
        text, self._has_journal = encode(dataclasses.replace(manifest, version=self._next_version)), True
        self.background.then(lambda: objects.put(self.folder / JOURNAL, text))

    def commit(self, manifest: Manifest) -> Manifest:
        self.save_ahead(manifest)
        self.background.wait()
        commits = (*(self._published.commits if self._published else ()), self.version)[-_REMEMBERED_COMMITS:]
        manifest = dataclasses.replace(self._as_next(manifest, self._next_version), commits=commits)
        before, kept = objects.listing(self.folder)[0], listed_names(manifest)
        self._put(manifest)
        self._published, self._own, self._has_journal = manifest, set(), False
        ours = (
            url
            for url in before
            if DATA_FILE.fullmatch(url.name) or TEMPORARY.fullmatch(url.name) or url.name == JOURNAL
        )
        with contextlib.suppress(FastidxError):  # the next commit tries again
            objects.delete(url for url in ours if url.name not in kept)
        return manifest

    def _put(self, manifest: Manifest) -> None:
        """If a reply is lost, the client's own second try finds the manifest changed. So the store is asked."""
        self._may_be_committed = True
        for _ in range(_ATTEMPTS):
            try:
                objects.put_if(self.folder / MANIFEST, encode(manifest), self._seen)
                return
            except DeniedError:
                raise
            except (ConditionError, StorageError):
                pass
            with contextlib.suppress(StorageError):
                status, latest = self._latest()
                if latest is not None and self.version in latest.commits:
                    return
                if status != self._seen and (latest is None or latest.version < manifest.version + _REMEMBERED_COMMITS):
                    self._may_be_committed = False
                    raise self.conflict()
        raise StorageError(
            f"the store has not said whether the change to {self.folder} was made: "
            "open the index when it answers again, and look before you repeat the change"
        )

    def conflict(self) -> ConflictError:
        return ConflictError(f"another writer changed {self.folder} first, so this change was not made: make it again")

    def is_doomed(self) -> bool:
        with contextlib.suppress(FastidxError):
            return not self._may_be_committed and self._latest()[0] != self._seen
        return False

    def sweep(self) -> None:
        """Remove what this writer leaves behind."""
        for file in staging_folder(self.folder).glob(f"{self.version}[.-]*"):
            file.unlink(missing_ok=True)
        if not self._may_be_committed and not self.keeps_journal:
            objects.delete(self.folder / name for name in [*sorted(self._own), *[JOURNAL] * self._has_journal])


@contextlib.contextmanager
def transaction(folder: Url) -> Iterator[RemoteTransaction]:
    current = RemoteTransaction(folder)
    try:
        yield current
    except FastidxError as error:
        # The winner's sweep takes a loser's files from under it.
        if not isinstance(error, (ConflictError, InputError)) and current.is_doomed():
            raise current.conflict() from None
        raise
    finally:
        current.background.close()
        if current.version:
            with contextlib.suppress(FastidxError, OSError):
                current.sweep()


@contextlib.contextmanager
def creating(folder: Url, overwrite: bool) -> Iterator[RemoteTransaction]:
    with transaction(folder) as current:
        check_target(folder, overwrite)
        yield current


def _require_conditional_puts(folder: Url) -> None:
    """Some stores take the conditions and ignore them. A writer's sweep may spoil a trial, but not all of them."""
    proven = folder.access.proven
    if folder.bucket not in proven and not any(_honours_conditions(folder) for _ in range(_ATTEMPTS)):
        raise StorageError(
            f"the store of {folder.bucket} does not honour conditional puts (If-None-Match and If-Match), so two "
            "writers could lose each other's work: write the index to a local folder, and copy its files there"
        )
    proven.add(folder.bucket[:])


def _honours_conditions(folder: Url) -> bool:
    trial, refused = folder / f"{MANIFEST}.{os.urandom(4).hex()}.tmp", 0
    objects.put(trial, b"")
    try:
        for expected in None, Status(0, f'"{"0" * 32}"', "1"):
            try:
                objects.put_if(trial, b"", expected)
            except ConditionError:
                refused += 1
    except NotImplementedError:
        return False
    finally:
        with contextlib.suppress(DeniedError):
            objects.delete([trial])
    return refused == 2
