"""What a deduplication and its preview share: the rows, and the index that they are compared with."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx.calls import for_writing, searcher_for
from fastidx.context import Context
from fastidx.encoders.base import TextEncoder
from fastidx.encoders.choice import encoded, require_alike
from fastidx.encoders.encoded import Encoded
from fastidx.encoders.faults import unusable
from fastidx.encoders.forms import FormEncoder
from fastidx.errors import InputError
from fastidx.io.places import Place, Url
from fastidx.io.workspaces import remote_workspace, workspace
from fastidx.joins.dedup.preference import Preference, has_column, preference_in
from fastidx.joins.dedup.rows import Rows, kept_name
from fastidx.joins.probing import stored_batches
from fastidx.joins.sets.stored import StoredSets
from fastidx.metrics import metric_named
from fastidx.search.keys.order import KeyRanges
from fastidx.search.options import checked_keys
from fastidx.search.queries import allowed_for, checked_key_fields, chunk_bytes
from fastidx.search.searcher import Searcher
from fastidx.sources.options import counted_by
from fastidx.store.snapshot import Snapshot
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
    id_column: str | None = None
    metadata: Any = None
    skips: bool = False
    encoder: TextEncoder | None = None
    contains: float | None = None
    has_seen: bool = False


class Batch(NamedTuple):
    """Some usable rows of the source."""

    numbers: np.ndarray
    vectors: Vectors
    keys: pa.RecordBatch | None  # the columns of `same`


class Job:
    """The `rows` of a deduplication, and those to be `indexed` unless there is an index.

    The ids of an index that it builds are row numbers. Once the rows have been read, it knows their `count`, and how
    many of them were `skipped`.
    """

    def __init__(
        self, stack: contextlib.ExitStack, source: Any, settings: Settings, seen: Snapshot | None = None
    ) -> None:
        if settings.prefer is not None and not isinstance(settings.prefer, str):
            raise InputError(f"prefer must be the name of one column, not {settings.prefer!r}")
        if settings.prefer is not None and settings.against is not None and not settings.has_seen:
            raise InputError("with against, no row is chosen over another, so prefer has no meaning: leave it out")
        self.indexes = stack.enter_context(contextlib.ExitStack())  # removes the temporary ones
        self.settings, self.count, self.skipped = settings, 0, 0
        self._view = view = settings.against if isinstance(settings.against, IndexView) else None
        same, counted = checked_keys(settings.same).same or (), counted_by(metric_named(settings.metric))
        are_texts = settings.encoder is not None
        counted = {} if are_texts else counted
        self.preference: Preference | None = None
        metadata = settings.metadata
        if settings.prefer is not None and metadata is not None:
            self.preference, metadata = preference_in(metadata, settings.prefer, are_texts, without_vectors=True)
        elif settings.prefer is not None:
            self.preference, source = preference_in(
                source, settings.prefer, are_texts, column=settings.column, **counted
            )
        measures = self.preference is not None and self.preference.is_length
        needed = list(dict.fromkeys([*same, *([self.preference.column] if self.preference and not measures else [])]))
        self.own_keys = checked_keys(list(map(kept_name, same)))  # as an index of the rows names them
        self.keys, known = checked_keys(same) if view else self.own_keys, {}
        if seen is not None and seen.manifest.metric == settings.metric:
            texts = [field.name for field in seen.schema if is_text(field.type)]
            known = {"shape": seen.manifest.shape, "texts": tuple(name for name in same if kept_name(name) in texts)}
        if view is not None:
            if settings.encoder is not None:
                require_alike(
                    view.snapshot.manifest.encoder, settings.encoder.record, view.snapshot.folder, "the source"
                )
            if (metric := view.metric.name) != settings.metric:
                raise InputError(
                    f"the index {view.snapshot.folder} measures by {metric}, and not by {settings.metric}: "
                    f"pass metric={metric!r} (--metric {metric}), with a radius in that metric"
                )
            texts = [field.name for field in checked_key_fields(view, self.keys) if is_text(field.type)]
            known = {"shape": view.snapshot.manifest.shape, "texts": tuple(texts)}
        shared: dict[str, Any] = {
            "context": settings.context,
            "encoder": settings.encoder,
            "has_cluster": settings.client is not None,
        }
        rows: Callable[..., Rows] = functools.partial(Rows, stack, **shared, **counted)
        shape: Any = known.pop("shape", ()) if are_texts else ()
        columns = {"column": settings.column, "id_column": settings.id_column, "metadata": metadata}
        self.rows = rows(source, needed, measures=measures, **columns, **known)
        if isinstance(self.rows.vectors, Encoded) and shape:
            self.rows.vectors.find_shape(shape)
        self.indexed: Rows | None = self.rows if settings.against is None else None
        if settings.against is not None and view is None:
            own, against, has_ids = self.rows.vectors, settings.against, False
            vector = own.columns["vector"] or ()
            texts = [name for name in same if is_text(own.kept_schema.field(kept_name(name)).type)]
            like = {"shape": own.shape, "usual": (vector,) if isinstance(vector, str) else tuple(vector)}
            like = {"column": settings.column} if are_texts else like
            if settings.id_column is not None:
                has_ids, against = has_column(against, settings.id_column, **like, **counted)
            id_column = settings.id_column if has_ids else None
            self.indexed = rows(against, list(same), id_column=id_column, texts=tuple(texts), **like)

    def files(self) -> list[str]:
        return self.rows.files() + (self.indexed.files() if self.indexed else [])

    def batches(self, searcher: Searcher) -> Iterator[Batch]:
        """The rows, as queries of an index."""
        snapshot, example = searcher.view.snapshot, None
        source = encoded(self.rows.plain, snapshot, searcher.context) if self.settings.encoder else self.rows.plain
        self.count = self.skipped = 0
        for chunk in FormEncoder(snapshot.manifest.coerced_form).chunks(source, chunk_bytes(searcher), queries=True):
            keys = chunk.kept.select(list(self.own_keys.same)) if self.own_keys.same and chunk.kept else None
            batch = Batch(np.arange(len(chunk)) + self.count, chunk.vectors, keys)
            if faults := unusable(chunk, searcher.threads):
                example = example or f"{chunk.describe(min(faults))}: {faults[min(faults)]}"
                if not self.settings.skips:
                    raise InputError(f"{example}; mend the row{SKIPPING_REMEDY}")
                good = np.delete(np.arange(len(chunk)), list(faults))
                batch = Batch(batch.numbers[good], chunk.vectors[good], keys and keys.take(good))
            if len(batch.numbers):
                yield batch
            self.count, self.skipped = self.count + len(chunk), self.skipped + len(faults)
            chunk.release()
        if example:
            message = "fastidx: skipped %d unusable rows; the first is %s"
            logging.getLogger("fastidx").warning(message, self.skipped, example)

    def allowed(self, searcher: Searcher, columns: pa.RecordBatch) -> KeyRanges | None:
        """For rows whose only columns are those of `same`, which may have other names in the index."""
        return allowed_for(
            searcher.view, self.keys, columns.rename_columns(list(self.keys.same)) if self.keys.same else None
        )

    def searcher(self, beside: Place | None) -> Searcher:
        """Of what the rows are compared with. An index is built in a temporary folder in `beside`, or the system's."""
        if self._view is not None:
            return searcher_for(self._view, self.settings.context)
        assert self.indexed is not None
        return self._built(self.indexed, beside, only_sketches=False)

    def own_searcher(self, beside: Place | None) -> Searcher:
        searcher = self._built(self.rows, beside, self.may_hash())
        self.count, self.skipped = searcher.view.snapshot.manifest.next_row, searcher.view.snapshot.manifest.skipped
        return searcher

    def _built(self, rows: Rows, beside: Place | None, only_sketches: bool) -> Searcher:
        settings, client = self.settings, self._client(rows)
        folder = self.indexes.enter_context(_temporary_folder(beside, is_shared=client is not None))
        recipe = self.recipe._replace(only_sketches=only_sketches, is_temporary=True)
        recipe = recipe._replace(on_invalid="skip" if settings.skips else "error")
        source = rows.vectors if client is None or rows.on_disk is None else rows.on_disk
        with for_writing(settings.context, client=client) as context:
            return Searcher(IndexView(build(source, folder, recipe, context)), settings.context)

    @property
    def has_sets(self) -> bool:
        """Whether the rows are sparse sets under Jaccard, which are joined where they are stored."""
        metric = metric_named(self.settings.metric)
        return self.rows.vectors.form == "sparse" and metric.counts_bits and metric.normalises

    @property
    def recipe(self) -> Recipe:
        """The posting lists of sets would be most of an index, and MinHash needs none."""
        return Recipe(self.settings.metric, lists=not self.has_sets)

    def may_hash(self) -> bool:
        """Whether the join may need no more than sketches. With `seen` it may have to be made twice."""
        metric = metric_named(self.settings.metric)
        is_dense = self.rows.vectors.form == "dense" and not metric.counts_bits
        return self.settings.against is None and not self.settings.has_seen and metric.euclidean and is_dense

    def with_buckets(self, searcher: Searcher) -> Searcher:
        with for_writing(self.settings.context, client=self._client(self.rows)) as context:
            return searcher.within(IndexView(update(searcher.view.snapshot, context, give_buckets)[1]))

    def _client(self, rows: Rows) -> Any:
        return None if rows.on_disk is None else self.settings.client


def are_comparable(searcher: Searcher, rows: Vectors) -> np.ndarray:
    """False for an empty set. Those may stand for texts that have nothing in common."""
    if not _compares_sets(searcher):
        return np.ones(len(rows), np.bool_)
    return np.diff(rows.indptr) > 0 if isinstance(rows, SparseRows) else np.asarray(rows).max(axis=1) > 0


def comparable_rows(searcher: Searcher) -> Searcher:
    """Of the stored rows, those that `are_comparable`."""
    if not _compares_sets(searcher) or not searcher.view.rows:
        return searcher
    if searcher.view.snapshot.manifest.form == "sparse":
        return searcher.within(searcher.view.only(StoredSets.of(searcher).positions))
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
