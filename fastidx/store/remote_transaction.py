"""A write to an index in an object store. There is no lock: the manifest is put only if it is still the one seen first.

docs/format.md ("What a writer may delete") has the rule that keeps writers from harming each other. `_discard` is the
only place that deletes data, and its two callers are the two halves of that rule.
"""

import contextlib
import dataclasses
import os
import secrets
from collections.abc import Iterable, Iterator

from fastidx._util.threads import map_threads
from fastidx.errors import FastidxError, IndexLockedError, StorageError, UnknownOutcomeError
from fastidx.io import objects
from fastidx.io.clients import ConditionError, UnsupportedError
from fastidx.io.places import Status, Url
from fastidx.store.cache import CachedFile, staging_folder
from fastidx.store.manifest import JOURNAL, MANIFEST, FileEntry, Manifest, decode, encode, read_manifest
from fastidx.store.retention import stated_hours
from fastidx.store.snapshot import Snapshot
from fastidx.store.transaction import Transaction, check_target, is_index_file, listed_names, writer_of

_REMEMBERED_COMMITS = 100
_ATTEMPTS = 3
_ADOPTED, _WITHDRAWN = b"adopted", b"withdrawn"


class ConflictError(IndexLockedError):
    """Another writer committed first."""


class RemoteTransaction(Transaction):
    """A write whose base is the manifest as it is read here, once. Its `version` is a random number."""

    folder: Url

    def __init__(self, folder: Url) -> None:
        super().__init__(folder)
        self._seen, self._base = self._latest()
        self._staged: dict[FileEntry, CachedFile] = {}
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
        return self._base

    def base(self, earlier: Snapshot) -> Snapshot:
        if self._base is None:
            read_manifest(self.folder)  # says what is wrong, unless a build has mended it meanwhile
            raise self.conflict()
        return earlier if earlier.manifest == self._base else Snapshot(self.folder, self._base, earlier)

    @property
    def _next_version(self) -> int:
        return 1 + (self._base.version if self._base else 0)

    def begin(self) -> None:
        stated_hours()  # a mistyped one must not cost a finished job
        _require_conditional_puts(self.folder)
        self.version = self.version or (1 << 48) + secrets.randbits(48)

    def resume(self, journal: Manifest) -> Snapshot | None:
        """The build that wrote the journal may still be alive, so its files are claimed before they are counted."""
        self.begin()
        names = {file.name for file in journal.all_files()}
        if (
            journal.version != self._next_version
            or not all(self._settle(writer, _ADOPTED) for writer in set(map(writer_of, names)))
            or not names <= {url.name for url in self._listing()}
        ):
            return None
        self.keeps_journal = True
        return Snapshot(self.folder, journal)

    def _settle(self, writer: int | None, fate: bytes) -> bool:
        """Whether a writer's unpublished files now have this fate. The first to name one decides it."""
        marker = self.folder / f"{writer}.fate"
        with contextlib.suppress(ConditionError):
            objects.put_if(marker, fate, None)
            return True
        with contextlib.suppress(FileNotFoundError):
            return objects.get(marker)[0] == fate
        return False

    def snapshot(self, manifest: Manifest, earlier: Snapshot | None = None) -> Snapshot:
        self.save_ahead(manifest)
        return Snapshot(self.folder, manifest, earlier, trusted=True, staged=self._staged.values())

    def save_ahead(self, manifest: Manifest) -> None:
        own = (file for file in manifest.all_files() if writer_of(file.name) == self.version)
        written = [file for file in own if (staging_folder(self.folder) / file.name).exists()]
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
        commits = (*(self._base.commits if self._base else ()), self.version)[-_REMEMBERED_COMMITS:]
        manifest = dataclasses.replace(self._as_next(manifest, self._next_version), commits=commits)
        older = self._listing()  # before the put, so that their writers all lose to it
        self._put(manifest)
        with contextlib.suppress(FastidxError):  # the next commit tries again
            self._discard(older, manifest)
        return manifest

    def _put(self, manifest: Manifest) -> None:
        """No error proves that the put failed: the client repeats it, and a first try may still be under way."""
        self._may_be_committed = True
        for _ in range(_ATTEMPTS):
            try:
                objects.put_if(self.folder / MANIFEST, encode(manifest), self._seen)
                return
            except (ConditionError, StorageError) as error:
                failure = error
            try:
                status, latest = self._latest()
            except FastidxError:
                continue
            if latest is not None and self.version in latest.commits:
                return
            if status != self._seen and latest is not None and latest.version < manifest.version + _REMEMBERED_COMMITS:
                self._may_be_committed = False
                raise self.conflict()
        raise UnknownOutcomeError(
            f"the store has not said whether the change to {self.folder} was made ({failure}): "
            "open the index when it answers again, and look before you repeat the change"
        )

    def conflict(self) -> ConflictError:
        return ConflictError(f"another writer changed {self.folder} first, so this change was not made: make it again")

    def has_lost(self) -> bool:
        with contextlib.suppress(FastidxError):
            return not self._may_be_committed and self._latest()[0] != self._seen
        return False

    def sweep(self) -> None:
        """Remove this writer's own files, if it has given up and no other can publish them."""
        for file in staging_folder(self.folder).glob(f"{self.version}[.-]*"):
            file.unlink(missing_ok=True)
        if self._may_be_committed:
            return
        withdrawn = self._has_journal and not self.keeps_journal and self._settle(self.version, _WITHDRAWN)
        status, latest = self._latest()  # after that, since a commit deletes the marker of an adoption
        has_lost = status != self._seen
        if latest is not None if has_lost else withdrawn or not self._has_journal:
            own = [url for url in self._listing() if writer_of(url.name) == self.version]
            self._discard([url for url in own if url.suffix != ".fate"], latest)
            if withdrawn:  # the marker goes last: while a file is left, it keeps others from adopting that file
                objects.delete([self.folder / JOURNAL, self.folder / f"{self.version}.fate"])

    def _listing(self) -> list[Url]:
        return objects.listing(self.folder)[0]

    def _discard(self, files: Iterable[Url], published: Manifest | None) -> None:
        """Delete files that can get into a later version only by way of this one, unless it lists them."""
        kept = listed_names(published)
        objects.delete(url for url in files if is_index_file(url.name) and url.name not in kept)


@contextlib.contextmanager
def transaction(folder: Url) -> Iterator[RemoteTransaction]:
    current = RemoteTransaction(folder)
    try:
        yield current
    except FastidxError as error:
        # The winner's sweep takes a loser's files from under it.
        if not isinstance(error, ConflictError) and current.has_lost():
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
    except UnsupportedError:
        return False
    finally:
        with contextlib.suppress(StorageError):
            objects.delete([trial])
    return refused == 2
