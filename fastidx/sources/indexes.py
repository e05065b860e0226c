"""Indexes as a source of their live rows, ids and kept columns."""

import contextlib
import functools
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import xxhash

from fastidx._util.lazy import cached_property
from fastidx.errors import InputError
from fastidx.io.files import child, first_bytes
from fastidx.io.places import Place, Url
from fastidx.sources.array import dense_type
from fastidx.sources.base import Reader, Source, Stored
from fastidx.sources.chunk import Chunk
from fastidx.sources.every_column import EVERY_COLUMN
from fastidx.sources.formats.registry import format_by_name
from fastidx.sources.ids import WithIds, exact_ids, id_type_of, without_nulls
from fastidx.sources.joining import check_alike, harmonised
from fastidx.sources.options import ReadOptions, listing, spell
from fastidx.store.growing import empty_columns
from fastidx.store.manifest import MANIFEST
from fastidx.store.snapshot import Snapshot
from fastidx.values.growth import common_schema
from fastidx.values.types import without_null_types
from fastidx.views.view import IndexView

_SIGNATURE = b'{"format": "fastidx"'  # other programs write a manifest.json too
_WINDOW = 1 << 28


@dataclass(frozen=True)
class Indexes(Stored):
    """The versions of some indexes that are to be read as a source."""

    views: Sequence[IndexView]

    def open(self, request: ReadOptions) -> Source:
        return IndexSource(self, request)

    def warn_of_metric(self, metric: str) -> None:
        """For a build, whose metric may be only the default."""
        for view in self.views:
            if (own := view.metric.name) != metric:
                message = "fastidx: %s has the metric %s, and the new index has %s: to keep it, give %s"
                logging.getLogger("fastidx").warning(message, view.snapshot.folder, own, metric, spell("metric"))


def opened_indexes(entries: Sequence[Any]) -> Indexes | None:
    """If any is a view or the folder of an index. All must then be."""
    found = [entry if isinstance(entry, IndexView) else _index_folder(entry) for entry in entries]
    if not any(found):
        return None
    if None in found:
        entry = entries[found.index(None)]
        name = entry if isinstance(entry, (str, os.PathLike)) else f"a {type(entry).__name__}"
        raise InputError(f"the source lists an index, and {name}, which is not one: add them one after the other")
    return Indexes([own if isinstance(own, IndexView) else IndexView(Snapshot.latest(own)) for own in found if own])


def _index_folder(entry: Any) -> Place | None:
    """In an object store, a name that is that of a data file is not worth a request."""
    if not isinstance(entry, (str, os.PathLike)) or not entry or (isinstance(entry, Url) and format_by_name(entry)):
        return None
    folder = entry if isinstance(entry, Url) else Path(os.path.expanduser(os.fsdecode(entry))).absolute()
    with contextlib.suppress(OSError, ValueError):  # reading it as a file then says what is wrong
        return folder if first_bytes(folder / MANIFEST, len(_SIGNATURE)) == _SIGNATURE else None
    return None


class _StoredRows(Reader):
    """The live rows of one version of an index. It pickles as that version's manifest."""

    def __init__(self, view: IndexView, request: ReadOptions) -> None:
        snapshot, manifest = view.snapshot, view.snapshot.manifest
        super().__init__(str(snapshot.folder))
        self._view, self._folder, self.manifest = view, snapshot.folder, manifest
        self.rows, self.form, self.dtype = view.rows, manifest.form, np.dtype(manifest.dtype)
        self.files = [child(snapshot.folder, MANIFEST)]
        if manifest.coerced_form == "bits" and not request.bits:
            raise InputError(f"{self.name} holds packed bits: put them into an index under {manifest.metric}")
        if request.column:
            raise InputError(f"{self.name} is an index, and has one vector in each row: leave out {spell('column')}")
        self._set_shape(manifest.shape, replace(request, bits=False))
        schema, empty = snapshot.schema, empty_columns(snapshot)
        self.id_column = "id" if request.id_column in (None, manifest.columns["id"]) else str(request.id_column)
        if self.id_column not in schema.names:
            raise InputError(f"{self.name} has no column {self.id_column!r}: its columns are {listing(schema.names)}")
        self.id_type = id_type_of(schema.field(self.id_column).type, f"{self.name}: column {self.id_column!r}")
        self._kept = [name for name in request.keep or schema.names[1:] if name in schema.names[1:]]
        self.kept_schema = pa.schema({n: pa.null() if n in empty else schema.field(n).type for n in self._kept})
        self.columns = manifest.columns | ({} if self.id_column == "id" else {"id": self.id_column})

    @cached_property
    def _view(self) -> IndexView:
        return IndexView(Snapshot(self._folder, self.manifest))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_view"}

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        view, snapshot = self._view, self._view.snapshot
        snapshot.check_linked()
        for segment in snapshot.segments:
            segment.check_unpaged()
        step = max(1, chunk_bytes // (snapshot.vectors.row_values * self.dtype.itemsize + snapshot.columns.row_bytes))
        for first in range(start, view.rows, step):
            positions = view.positions(np.arange(first, min(first + step, view.rows)))
            vectors = snapshot.vectors.take(positions, _WINDOW)
            table = snapshot.columns.take(positions, list(dict.fromkeys([self.id_column, *self._kept])))
            (rows,), faults = table.combine_chunks().to_batches(), dict[int, str]()
            ids = without_nulls(exact_ids(rows[self.id_column], f"{self.name}: column {self.id_column!r}"), faults)
            vectors = vectors.astype(self.dtype, copy=False) if isinstance(vectors, np.ndarray) else vectors
            yield Chunk(vectors, self.name, first, ids, rows.select(self._kept) if self._kept else None).with_faults(
                faults
            )
            for segment in snapshot.segments:
                segment.release_rows()


class IndexSource(Source):
    """The live rows of some indexes, one after another. Unless some are named, it has all their kept columns."""

    def __init__(self, indexes: Indexes, request: ReadOptions) -> None:
        request = replace(request, keep=()) if EVERY_COLUMN in request.keep else request
        self._parts = first, *others = [_StoredRows(view, request) for view in indexes.views]
        super().__init__(first.name + f" and {len(others)} more" * bool(others))
        self._resemble(first)
        for part in others:
            check_alike(part, first)
            if part.id_type != first.id_type:
                raise InputError(f"only one of {first.name} and {part.name} has string ids: add one with new ids=")
            self.dtype = dense_type(np.result_type(self.dtype, part.dtype), part.name)
        self.kept_schema = without_null_types(functools.reduce(common_schema, (p.kept_schema for p in self._parts)))
        if absent := [name for name in request.keep if name not in self.kept_schema.names]:
            raise InputError(f"{self.name} keeps no column {absent[0]!r}: check the name, or leave out {spell('keep')}")
        self.rows = sum(part.count_rows() for part in self._parts)
        self.files = [part.files[0] for part in self._parts]

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        first = 0
        for part in self._parts:
            if stop is None or stop > max(first, start):
                own = part.chunks(chunk_bytes, max(0, start - first), None if stop is None else stop - first)
                yield from (harmonised(chunk, self, {}) for chunk in own)
            first += part.count_rows()

    def split(self) -> list[Self]:
        """For a cluster, whose workers can start at any row."""
        return [self]

    def fingerprint(self) -> str:
        versions = [(part.name, part.id_column, part.manifest.all_files()) for part in self._parts]
        return xxhash.xxh3_128_hexdigest(ascii(versions).encode())

    @property
    def next_number(self) -> int | None:
        """The id that a row without one would get, if the ids are row numbers."""
        are_numbers = all(part.manifest.numbered and part.id_column == "id" for part in self._parts)
        return max(part.manifest.next_row for part in self._parts) if are_numbers else None


def is_index(source: Source) -> bool:
    return isinstance(source, IndexSource) or (source.inner is not None and is_index(source.inner))


def next_number_of(source: Source) -> int | None:
    if isinstance(source, IndexSource):
        return source.next_number
    return None if source.inner is None or isinstance(source, WithIds) else next_number_of(source.inner)
