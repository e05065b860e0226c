"""One version of an index, with all of its files mapped: later commits do not disturb it."""

from collections.abc import Iterable
from typing import Self

import numpy as np
import pyarrow as pa

from fastidx._util.lazy import Memo, cached_property
from fastidx._util.resources import memory_budget
from fastidx._util.state import State
from fastidx.errors import CorruptIndexError
from fastidx.io.files import is_file, read_bytes
from fastidx.io.places import Place, Url
from fastidx.store.columns import Columns
from fastidx.store.links import LinkedSource
from fastidx.store.manifest import MANIFEST, FileEntry, LinkedFile, Manifest, damaged, is_intact, read_manifest
from fastidx.store.mapped import MappedFile
from fastidx.store.model import read_model
from fastidx.store.segment import Segment
from fastidx.store.vectors import DenseVectors, StructuredVectors
from fastidx.store.versions import current_model

_CHECKED_AT_OPEN = 1 << 22  # bytes, smallest files first. The others are checked as they are read.
_ALWAYS_STAYING = 1 << 28


class Snapshot(Memo):
    """The mapped files of one manifest."""

    files: dict[str, MappedFile]
    linked: list[LinkedSource]
    segments: list[Segment]

    def __init__(
        self,
        folder: Place,
        manifest: Manifest,
        earlier: Self | None = None,
        trusted: bool = False,
        staged: Iterable[MappedFile] = (),
    ) -> None:
        """Files are shared with an `earlier` snapshot. `trusted` says that the others have only just been written."""
        self.folder, self.manifest = folder, manifest
        known = {file.entry: file for file in (*staged, *(earlier.files.values() if earlier else ()))}
        self.files = {entry.name: known.get(entry) or _opened(folder, entry) for entry in manifest.all_files()}
        self._check([file for file in self.files.values() if file.entry not in known], trusted)
        sources = {source.entry: source for source in earlier.linked} if earlier else {}
        self.linked = [sources.get(entry) or LinkedSource(entry) for entry in manifest.linked]
        opened = {segment.files["rows"].entry: segment for segment in earlier.segments} if earlier else {}
        self.segments = [
            old
            if (old := opened.get(entry.files["rows"])) and old.entry == entry
            else Segment(entry, {role: self.files[file.name] for role, file in entry.files.items()})
            for entry in manifest.segments
        ]
        self.bases = np.cumsum([0, *(segment.rows for segment in self.segments)], dtype=np.int64)
        graph, total = manifest.files.get("graph"), sum(owner.buffer.size for owner in self._owners())
        self.mapped_bytes = total - (graph.size if graph else 0)  # a search that cannot hold the graph does without
        most = 3 * memory_budget(None) if total > _ALWAYS_STAYING else total
        for file in self.files.values():
            file.stays &= (total if file.entry == graph else self.mapped_bytes) <= most
        self._is_ready = False

    @classmethod
    def latest(cls, folder: Place, earlier: Self | None = None, tag: str | None = None) -> Self:
        """The newest version, or the one that has the tag."""

        def wanted() -> Manifest:
            newest = read_manifest(folder)
            return newest if tag is None else newest.tagged(tag, folder)

        manifest = wanted()
        while not (earlier and earlier.manifest == manifest):
            try:
                return cls(folder, manifest, earlier)
            except CorruptIndexError:
                # A writer may have replaced this version, and deleted its files, since the manifest was read.
                stale, manifest = manifest, wanted()
                if manifest == stale:
                    raise
        return earlier

    def _check(self, files: list[MappedFile], trusted: bool) -> None:
        total, shared = 0, [file for role, file in self.manifest.files.items() if role != "graph"]
        for file in sorted(files, key=lambda file: file.entry.size):
            total += file.entry.size
            if trusted:
                file.trust()
            elif (total <= _CHECKED_AT_OPEN and not file.is_remote) or file.entry in shared:
                file.load_all()

    @property
    def is_ready(self) -> bool:
        """Whether a search may read any sketch and any vector without loading it."""
        self._is_ready = self._is_ready or (self.has_ready("sketches") and self.has_ready("vectors"))
        return self._is_ready

    def has_ready(self, role: str) -> bool:
        return all(segment.files[role].is_ready for segment in self.segments if role in segment.files)

    def check_all(self) -> None:
        for file in self.files.values():
            if file.is_remote or not file.checked:
                file.check()
        for source in self.linked:
            source.check()

    def check_linked(self) -> None:
        for source in self.linked:
            source.check_unchanged()

    def release(self) -> None:
        for owner in self._owners():
            owner.release()

    def _owners(self) -> list[MappedFile | LinkedSource]:
        return [*self.files.values(), *self.linked]

    @cached_property
    def schema(self) -> pa.Schema:
        """The id and the kept columns."""
        return self.files[self.manifest.files["schema"].name].schema()

    def state(self, role: str) -> State:
        """The parameters in one of the files that all segments share, or none if there is no such file."""
        if (entry := self.manifest.files.get(role)) is None:
            return {}
        return self.remembered(role, lambda: read_model(self.files[entry.name]))

    @cached_property
    def model_state(self) -> State:
        return current_model(self.state("model"))

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.segments, self.bases, self.schema)

    @cached_property
    def vectors(self) -> DenseVectors | StructuredVectors:
        if self.manifest.form == "dense":
            return DenseVectors(self.segments, self.linked, self.manifest.shape)
        return StructuredVectors(self.segments, self.manifest.form, self.manifest.shape)


def _opened(folder: Place, entry: FileEntry) -> MappedFile:
    if isinstance(folder, Url):
        from fastidx.store.cache import CachedFile

        return CachedFile(folder, entry)
    return MappedFile(folder, entry)


def verify(folder: Place) -> None:
    """Check every byte of the current version and of the tagged ones, as they are on disk now."""
    path = folder / MANIFEST
    if is_file(path) and not is_intact(read_bytes(folder / MANIFEST)):
        raise damaged(path, "fails its checksum")
    (snapshot := Snapshot.latest(folder)).check_all()
    checked: set[FileEntry | LinkedFile] = {*snapshot.manifest.all_files(), *snapshot.manifest.linked}
    for name, version in snapshot.manifest.tags:
        try:
            entries: list[FileEntry | LinkedFile] = [*version.all_files(), *version.linked]
            for entry in (entry for entry in entries if entry not in checked):
                (_opened(folder, entry) if isinstance(entry, FileEntry) else LinkedSource(entry)).check()
                checked.add(entry)
        except CorruptIndexError as error:
            if (name, version) in read_manifest(folder).tags:  # or a writer has removed the tag, and its files
                raise CorruptIndexError(f"{error}, or remove the tag {name!r}, which needs it") from error
