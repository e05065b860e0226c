"""The one mutable file of an index: which files make up the current version."""

import dataclasses
import json
import os
import re
from dataclasses import dataclass, field
from typing import Any, Self

import xxhash

from fastidx.errors import CorruptIndexError, FastidxError, FormatVersionError, InputError
from fastidx.io.files import entries_in, read_bytes
from fastidx.io.places import Place
from fastidx.metrics import metric_named
from fastidx.store.versions import MANIFEST_DEFAULTS

FORMAT_VERSION = 3
MANIFEST = "manifest.json"
JOURNAL = "unfinished.json"
COLUMN_ROLE = "column:"  # and a name: the file that holds a segment's values of that column since an update
_ROW_ROLES = ("rows", "vectors", "links", "lookup", "deleted", COLUMN_ROLE)  # the other files are the structures'
_CHECKSUM = re.compile(rb'(?<="checksum": ")[0-9a-f]{16}')
_BLANK = "0" * 16


@dataclass(frozen=True)
class FileEntry:
    """One file of a version, and what it must hold."""

    name: str
    size: int
    checksum: str
    pages: int = 0  # that have a checksum each; none in a small file, or in format 1
    tail_checksum: str = ""  # of what follows those checksums


@dataclass(frozen=True)
class LinkedFile:
    """A source file that holds vectors of the index."""

    path: str
    size: int
    modified_ns: int
    checksum: str


@dataclass(frozen=True)
class SegmentEntry:
    """The record of one segment in a manifest."""

    rows: int
    dtype: str  # of the stored values
    first_id: int | None  # set when the ids are consecutive integers
    files: dict[str, FileEntry]  # by role
    deleted: int = 0

    @property
    def structure_roles(self) -> list[str]:
        return [role for role in self.files if not role.startswith(_ROW_ROLES)]

    def without_structures(self) -> Self:
        files = {role: file for role, file in self.files.items() if role.startswith(_ROW_ROLES)}
        return dataclasses.replace(self, files=files)

    def with_files(self, files: dict[str, FileEntry]) -> Self:
        return dataclasses.replace(self, files=self.files | files)


@dataclass(frozen=True)
class Manifest:
    """One version of an index. docs/format.md describes each field."""

    version: int
    metric: str
    form: str
    shape: tuple[int, ...]
    dtype: str  # of the vectors as they were given
    family: dict[str, Any]  # as it was asked for
    seed: int
    columns: dict[str, Any]  # which columns of the source were taken
    numbered: bool  # rows that come without ids get row numbers
    next_row: int = 0
    skipped: int = 0
    recipe: dict[str, Any] = field(default_factory=dict)  # the build's source and options, for `resume`
    model: dict[str, Any] = field(default_factory=dict)  # the family as chosen, the sketch width, the rows fitted on
    cohorts: tuple[int, ...] = (0,)  # positions from which rows are unlike all earlier ones
    changed_rows: int = 0  # added or deleted since the calibration
    calibration: dict[str, Any] = field(default_factory=dict)
    files: dict[str, FileEntry] = field(default_factory=dict)  # those that belong to no one segment, by role
    linked: tuple[LinkedFile, ...] = ()
    segments: tuple[SegmentEntry, ...] = ()
    replaced: tuple[tuple[str, int], ...] = ()  # files kept for readers of older versions, and since when
    commits: tuple[int, ...] = ()  # the latest writers to an object store, by the numbers that their files start with
    graph: Any = None  # {"segments": how many of the first it covers}, if the index is to have one
    encoder: Any = None  # {"name": ...}, and a model's name or folder, if the rows are made of texts
    lists: bool = True  # whether the posting lists of sparse rows are stored, and not made when they are needed
    tags: tuple[tuple[str, "Manifest"], ...] = ()  # versions that keep their files, each under its name
    format_version: int = 1  # as it was read; the default serves pickles from before this field

    @property
    def live_rows(self) -> int:
        return sum(segment.rows - segment.deleted for segment in self.segments)

    @property
    def coerced_form(self) -> str:
        """What incoming rows are made into: the form, or "bits" or "sets" for a metric that counts bits."""
        return {"dense": "bits", "sparse": "sets"}[self.form] if metric_named(self.metric).counts_bits else self.form

    @property
    def has_terms(self) -> bool:
        """Whether its columns are the terms of texts."""
        return self.encoder is not None and self.form == "sparse"

    @property
    def is_sketched(self) -> bool:
        """Sparse rows may have their inverted lists alone."""
        return self.model["sketch_width"] > 0

    @property
    def graph_segments(self) -> int:
        return self.graph["segments"] if self.graph else 0

    @property
    def graph_rows(self) -> int:
        """The live rows that the graph covers."""
        return sum(segment.rows - segment.deleted for segment in self.segments[: self.graph_segments])

    @property
    def buckets_per_row(self) -> int:
        return self.model["family"]["tables"] + self.model.get("spills", False)

    def all_files(self) -> list[FileEntry]:
        return [*self.files.values(), *(file for segment in self.segments for file in segment.files.values())]

    def held_names(self) -> set[str]:
        """Of the files of this version and of the tagged ones."""
        return {file.name for version in (self, *dict(self.tags).values()) for file in version.all_files()}

    def tagged(self, name: str, folder: Place) -> "Manifest":
        if not isinstance(name, str) or name not in (tags := dict(self.tags)):
            known = f"its tags are {', '.join(name for name, _ in self.tags):.400}" if self.tags else "make it with tag"
            raise InputError(f"{folder} has no tag {name!r:.100}: {known}")
        return tags[name]

    def lasting_tags(self) -> tuple[tuple[str, "Manifest"], ...]:
        """For an index that replaces this one and numbers its rows afresh. They remember the numbers given out here."""
        return tuple(
            (name, dataclasses.replace(own, next_row=max(own.next_row, self.next_row))) for name, own in self.tags
        )


def encode(manifest: Manifest) -> bytes:
    head = {"format": "fastidx", "format_version": FORMAT_VERSION, "checksum": _BLANK}
    blank = json.dumps(head | vars(manifest) | head, default=vars).encode()
    return _CHECKSUM.sub(xxhash.xxh3_64_hexdigest(blank).encode(), blank, count=1)


def is_intact(text: bytes) -> bool:
    stated = _CHECKSUM.search(text)
    blank = _CHECKSUM.sub(_BLANK.encode(), text, count=1)
    return stated is not None and stated[0].decode() == xxhash.xxh3_64_hexdigest(blank)


def decode(text: bytes, path: Place) -> Manifest:
    stated = re.search(rb'"format_version":\s*(\d{1,9})', text)
    if stated and int(stated[1]) > FORMAT_VERSION:
        raise FormatVersionError(
            f"{path} has format version {int(stated[1])}, and this fastidx reads up to {FORMAT_VERSION}: upgrade it"
        )
    if not is_intact(text):
        raise damaged(path, "fails its checksum")
    return _manifest(json.loads(text))


def _manifest(stated: dict[str, Any]) -> Manifest:
    fields = MANIFEST_DEFAULTS | stated
    fields |= {
        "shape": tuple(fields["shape"]),
        "cohorts": tuple(fields["cohorts"]),
        "files": _file_entries(fields),
        "replaced": tuple((name, since) for name, since in fields["replaced"]),
        "commits": tuple(fields["commits"]),
        "tags": tuple((name, _manifest(version)) for name, version in fields["tags"]),
        "linked": tuple(LinkedFile(**file) for file in fields["linked"]),
        "segments": tuple(SegmentEntry(**entry | {"files": _file_entries(entry)}) for entry in fields["segments"]),
    }
    return Manifest(**{member.name: fields[member.name] for member in dataclasses.fields(Manifest)})


def _file_entries(owner: dict[str, Any]) -> dict[str, FileEntry]:
    return {role: FileEntry(**file) for role, file in owner["files"].items()}


def read_manifest(folder: Place) -> Manifest:
    path = folder / MANIFEST
    try:
        return decode(read_bytes(path), path)
    except FastidxError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise _without_manifest(folder) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from error


def _without_manifest(folder: Place) -> FastidxError:
    try:
        names = list(entries_in(folder))
    except OSError:
        names = []
    if JOURNAL in names:
        return InputError(f"the build of {folder} has not finished: wait for it, or run it again with resume")
    if any(name.endswith((".model.arrow", ".postings.arrow")) for name in names):
        return damaged(folder / MANIFEST, "is missing")
    found = "is not a fastidx index" if names or os.path.exists(folder) else "does not exist"
    return InputError(f"{folder} {found}: give the folder that a build wrote")


def damaged(path: Place | str, how: str) -> CorruptIndexError:
    return CorruptIndexError(f"{path} {how}: restore it from a copy, or build the index again")
