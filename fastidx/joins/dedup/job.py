"""What a deduplication and its preview share: the rows, and the index that they are compared with."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.calls import for_writing, searcher_for
from fastidx.context import Context
from fastidx.errors import InputError
from fastidx.io.places import Place, Url
from fastidx.io.workspaces import remote_workspace, workspace
from fastidx.joins.dedup.preference import Preference, preference_in
from fastidx.joins.dedup.rows import Rows, kept_name
from fastidx.joins.probing import stored_batches
from fastidx.metrics import metric_named
from fastidx.search.keys.order import KeyRanges
from fastidx.search.options import checked_keys
from fastidx.search.queries import allowed_for, checked_key_fields
from fastidx.search.searcher import Searcher
from fastidx.sources.options import counted_by
from fastidx.values.types import is_text
from fastidx.vectors.base import Vectors
from fastidx.vectors.sparse import SparseRows
from fastidx.views.view import IndexView
from fastidx.writing.build import Recipe, build
from fastidx.writing.ingest import SKIPPING_REMEDY
from fastidx.writing.update import give_buckets, update


class Settings(NamedTuple):
    """The options of `deduplicate`. `against` is a source, the view of an index, or None."""

    metric: str
    column: Any
    prefer: str | None
    against: Any
    same: Any
    context: Context
    client: Any


class Job:
    """The `rows` of a deduplication, and those to be `indexed` unless there is an index. Positions are row numbers."""

    def __init__(self, stack: contextlib.ExitStack, source: Any, settings: Settings) -> None:
        if settings.prefer is not None and not isinstance(settings.prefer, str):
            raise InputError(f"prefer must be the name of one column, not {settings.prefer!r}")
        if settings.prefer is not None and settings.against is not None:
            raise InputError("with against, no row is chosen over another, so prefer has no meaning: leave it out")
        self._stack, self._settings = stack, settings
        self._view = view = settings.against if isinstance(settings.against, IndexView) else None
        same, counted = checked_keys(settings.same).same or (), counted_by(metric_named(settings.metric))
        self.preference: Preference | None = None
        if settings.prefer is not None:
            self.preference, source = preference_in(source, settings.prefer, column=settings.column, **counted)
        needed = list(dict.fromkeys([*same, *([self.preference.column] if self.preference else [])]))
        self.keys, known = checked_keys(same if view else list(map(kept_name, same))), {}
        if view is not None:
            if (metric := view.metric.name) != settings.metric:
                raise InputError(
                    f"the index {view.snapshot.folder} measures by {metric}, and not by {settings.metric}: "
                    f"pass metric={metric!r} (--metric {metric}), with a radius in that metric"
                )
            texts = [field.name for field in checked_key_fields(view, self.keys) if is_text(field.type)]
            known = {"shape": view.snapshot.manifest.shape, "texts": tuple(texts)}
        rows: Callable[..., Rows] = functools.partial(Rows, stack, needed=needed, context=settings.context, **counted)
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
        """For rows whose only columns are those of `same`, which may have other names in the index."""
        return allowed_for(
            searcher.view, self.keys, columns.rename_columns(list(self.keys.same)) if self.keys.same else None
        )

    def searcher(self, beside: Place | None, only_sketches: bool = False) -> Searcher:
        """Builds the index, in a temporary folder within `beside` or the system's."""
        settings = self._settings
        if self._view is None:
            assert self.indexed is not None
            folder = self._stack.enter_context(_temporary_folder(beside, is_shared=self._client() is not None))
            recipe = Recipe(settings.metric, only_sketches=only_sketches)
            with _without_skipping(), for_writing(settings.context, client=self._client()) as context:
                return Searcher(IndexView(build(self.indexed.vectors, folder, recipe, context)), settings.context)
        return searcher_for(self._view, settings.context)

    def may_hash(self) -> bool:
        """Whether the join may need no more than sketches."""
        metric = metric_named(self._settings.metric)
        is_dense = self.rows.vectors.form == "dense" and not metric.counts_bits
        return self._settings.against is None and metric.euclidean and is_dense

    def with_buckets(self, searcher: Searcher) -> Searcher:
        with for_writing(self._settings.context, client=self._client()) as context:
            return searcher.within(IndexView(update(searcher.view.snapshot, context, give_buckets)[1]))

    def _client(self) -> Any:
        return self._settings.client if self.indexed is not None and self.indexed.is_on_disk else None


def are_comparable(searcher: Searcher, rows: Vectors) -> np.ndarray:
    """False for an empty set. Texts that are too short for a shingle all give one, and have nothing in common."""
    if not _compares_sets(searcher):
        return np.ones(len(rows), np.bool_)
    return np.diff(rows.indptr) > 0 if isinstance(rows, SparseRows) else np.asarray(rows).max(axis=1) > 0


def comparable_rows(searcher: Searcher) -> Searcher:
    """Of the stored rows, those that `are_comparable`."""
    if not _compares_sets(searcher) or not searcher.view.rows:
        return searcher
    positions = searcher.view.all_positions()
    kept = np.concatenate([are_comparable(searcher, rows) for _, rows in stored_batches(searcher, positions)])
    return searcher if kept.all() else searcher.within(searcher.view.only(positions[kept]))


def _compares_sets(searcher: Searcher) -> bool:
    return searcher.view.metric.counts_bits and searcher.view.metric.normalises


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
