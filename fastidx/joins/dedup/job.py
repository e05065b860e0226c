"""What a deduplication and its preview share: the rows, and the index that they are compared with."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from fastidx.calls import for_writing, searcher_for
from fastidx.context import Context
from fastidx.errors import InputError
from fastidx.io.places import Place, Url
from fastidx.io.workspaces import remote_workspace, workspace
from fastidx.joins.dedup.rows import Rows, kept_name
from fastidx.metrics import metric_named
from fastidx.search.keys.order import KeyRanges
from fastidx.search.options import Keys
from fastidx.search.queries import allowed_for, checked_key_fields
from fastidx.search.searcher import Searcher
from fastidx.sources.options import counted_by
from fastidx.values.types import is_text
from fastidx.views.view import IndexView
from fastidx.writing.build import Recipe, build
from fastidx.writing.ingest import SKIPPING_REMEDY


class Settings(NamedTuple):
    """The options of `deduplicate`. `against` is a source, the view of an index, or None."""

    metric: str
    column: Any
    prefer: str | None
    against: Any
    same: str | None
    context: Context
    client: Any


class Job:
    """The `rows` of a deduplication, and those to be `indexed` unless there is an index. Positions are row numbers."""

    def __init__(self, stack: contextlib.ExitStack, source: Any, settings: Settings) -> None:
        for option, name in ("prefer", settings.prefer), ("same", settings.same):
            if name is not None and not isinstance(name, str):
                raise InputError(f"{option} must be the name of one column, not {name!r}")
        if settings.prefer is not None and settings.against is not None:
            raise InputError("with against, no row is chosen over another, so prefer has no meaning: leave it out")
        self._stack, self._settings = stack, settings
        self._view = view = settings.against if isinstance(settings.against, IndexView) else None
        needed = list(dict.fromkeys(name for name in (settings.same, settings.prefer) if name is not None))
        self.keys, known = Keys(settings.same and (settings.same if view else kept_name(settings.same))), {}
        if view is not None:
            if (metric := view.metric.name) != settings.metric:
                raise InputError(
                    f"the index {view.snapshot.folder} measures by {metric}, and not by {settings.metric}: "
                    f"pass metric={metric!r} (--metric {metric}), with a radius in that metric"
                )
            texts = [field.name for field in checked_key_fields(view, self.keys) if is_text(field.type)]
            known = {"shape": view.snapshot.manifest.shape, "texts": tuple(texts)}
        rows: Callable[..., Rows] = functools.partial(
            Rows, stack, needed=needed, context=settings.context, **counted_by(metric_named(settings.metric))
        )
        self.rows = rows(source, column=settings.column, **known)
        self.indexed: Rows | None = self.rows if settings.against is None else None
        if settings.against is not None and view is None:
            own = self.rows.vectors
            vector = own.columns["vector"] or ()
            texts = [name for name in needed if is_text(own.kept_schema.field(kept_name(name)).type)]
            usual = (vector,) if isinstance(vector, str) else tuple(vector)
            self.indexed = rows(settings.against, shape=own.shape, usual=usual, texts=tuple(texts))

    def files(self) -> list[str]:
        return self.rows.vectors.files + (self.indexed.vectors.files if self.indexed else [])

    def allowed(self, searcher: Searcher, columns: pa.RecordBatch) -> KeyRanges | None:
        """For rows whose only column is that of `same`, which may have another name in the index."""
        return allowed_for(searcher.view, self.keys, columns.rename_columns([self.keys.same]) if self.keys else None)

    def searcher(self, beside: Place | None) -> Searcher:
        """Builds the index, in a temporary folder within `beside` or the system's."""
        settings = self._settings
        if self._view is None:
            assert self.indexed is not None
            client = settings.client if self.indexed.is_on_disk else None
            folder = self._stack.enter_context(_temporary_folder(beside, is_shared=client is not None))
            with _without_skipping(), for_writing(settings.context, client=client) as context:
                return Searcher(
                    IndexView(build(self.indexed.vectors, folder, Recipe(settings.metric), context)), settings.context
                )
        return searcher_for(self._view, settings.context)


@contextlib.contextmanager
def _temporary_folder(beside: Place | None, is_shared: bool) -> Iterator[Place]:
    """Only a cluster needs it in an object store."""
    if isinstance(beside, Url) and is_shared:
        with remote_workspace(beside) as prefix:
            yield prefix
    else:
        with workspace(None if isinstance(beside, Url) else beside) as folder:
            yield folder / "index"


@contextlib.contextmanager
def _without_skipping() -> Iterator[None]:
    """A row that cannot be read cannot be written out again either."""
    try:
        yield
    except InputError as error:
        if SKIPPING_REMEDY in str(error):
            raise InputError(str(error).replace(SKIPPING_REMEDY, ", or take it out")) from None
        raise
