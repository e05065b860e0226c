"""What a deduplication and its preview share: the rows, and the index that they are compared with."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from fastidx.errors import InputError
from fastidx.index import Index, build, open
from fastidx.io.files import is_file
from fastidx.io.places import Place, Url
from fastidx.io.workspaces import remote_workspace, workspace
from fastidx.joins.dedup.rows import Rows, key
from fastidx.metrics import metric_named
from fastidx.search.execution import checked_key_fields
from fastidx.search.options import Keys
from fastidx.search.searcher import Searcher
from fastidx.sources.tabular.types import is_text
from fastidx.store.manifest import MANIFEST
from fastidx.writing.ingest import SKIPPING_REMEDY


class Settings(NamedTuple):
    metric: str
    column: Any
    prefer: str | None
    against: Any
    same: str | None
    memory: int | str | None
    threads: int | None
    progress: bool | None
    client: Any


class Job:
    """indexed: the rows in the index, unless the caller gave one. Their positions there are their row numbers."""

    def __init__(self, stack: contextlib.ExitStack, source: Any, settings: Settings) -> None:
        for option, name in ("prefer", settings.prefer), ("same", settings.same):
            if name is not None and not isinstance(name, str):
                raise InputError(f"{option} must be the name of one column, not {name!r}")
        if settings.prefer is not None and settings.against is not None:
            raise InputError("with against, no row is chosen over another, so prefer has no meaning: leave it out")
        self._stack, self._settings, self._index = stack, settings, _given_index(settings)
        needed = list(dict.fromkeys(name for name in (settings.same, settings.prefer) if name is not None))
        self.keys, known = Keys(settings.same and (settings.same if self._index else key(settings.same))), {}
        if self._index is not None:
            view = self._index._searcher(1).view
            texts = [field.name for field in checked_key_fields(view, self.keys) if is_text(field.type)]
            known = {"shape": view.snapshot.manifest.shape, "texts": tuple(texts)}
        rows: Callable[..., Rows] = functools.partial(
            Rows, stack, needed=needed, memory=settings.memory, bits=metric_named(settings.metric).counts_bits
        )
        self.rows = rows(source, column=settings.column, **known)
        self.indexed: Rows | None = self.rows if settings.against is None else None
        if settings.against is not None and self._index is None:
            own = self.rows.vectors
            vector, texts = (
                own.columns["vector"] or (),
                [name for name in needed if is_text(own.kept_schema.field(key(name)).type)],
            )
            usual = (vector,) if isinstance(vector, str) else tuple(vector)
            self.indexed = rows(settings.against, shape=own.shape, usual=usual, texts=tuple(texts))

    def files(self) -> list[str]:
        return self.rows.vectors.files + (self.indexed.vectors.files if self.indexed else [])

    def named_as_keys(self, columns: pa.RecordBatch) -> pa.RecordBatch:
        """The rows' column of `same`, under the name that it has in the index."""
        return columns.rename_columns([self.keys.same])

    def searcher(self, beside: Place | None) -> Searcher:
        """Builds the index, in a temporary folder within `beside` or the system's."""
        settings, index = self._settings, self._index
        if index is None:
            assert self.indexed is not None
            client = settings.client if self.indexed.is_on_disk else None
            folder = self._stack.enter_context(_temporary_folder(beside, is_shared=client is not None))
            resources = {"memory": settings.memory, "threads": settings.threads, "progress": settings.progress}
            with _without_skipping():
                index = build(self.indexed.vectors, folder, metric=settings.metric, client=client, **resources)  # type: ignore[arg-type]
            self._stack.enter_context(index)
        return index._searcher(settings.threads, settings.memory)


@contextlib.contextmanager
def _temporary_folder(beside: Place | None, is_shared: bool) -> Iterator[Place]:
    """Only a cluster needs it in an object store."""
    if isinstance(beside, Url) and is_shared:
        with remote_workspace(beside) as prefix:
            yield prefix
    else:
        with workspace(None if isinstance(beside, Url) else beside) as folder:
            yield folder / "index"


def _given_index(settings: Settings) -> Index | None:
    against = settings.against
    against = against[0] if isinstance(against, (list, tuple)) and len(against) == 1 else against
    if isinstance(against, (str, os.PathLike)) and is_file(
        (against if isinstance(against, Url) else Path(against).expanduser()) / MANIFEST
    ):
        against = open(against)
    if not isinstance(against, Index):
        return None
    if (metric := against._manifest.metric) != settings.metric:
        raise InputError(
            f"the index {against.path} measures by {metric}, and not by {settings.metric}: "
            f"pass metric={metric!r} (--metric {metric}), with a radius in that metric"
        )
    return against


@contextlib.contextmanager
def _without_skipping() -> Iterator[None]:
    """A row that cannot be read cannot be written out again either."""
    try:
        yield
    except InputError as error:
        if SKIPPING_REMEDY in str(error):
            raise InputError(str(error).replace(SKIPPING_REMEDY, ", or take it out")) from None
        raise
