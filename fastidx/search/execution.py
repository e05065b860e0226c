"""Where a call's work runs, and where its results go.

A *stream* makes the results for some of a call's rows: a source of queries, or a range of the index's own rows. A
cluster can so run the same stream on splits of them. The first table of a stream is empty, and gives the schema.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from fastidx._util.progress import Advance, bar
from fastidx.io.places import Place
from fastidx.results.tables import QueryNames
from fastidx.search.options import Keys, stored_name
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from fastidx.sources import Source

Stream = Callable[[Searcher, Any, Advance], Iterator[Any]]


class Execution:
    """In this process. Without a source, a stream runs over the rows of the index."""

    is_local = True

    def __init__(self, out: str | os.PathLike[str] | None, progress: bool | None) -> None:
        self.out, self.progress = out, progress
        self.is_plain = out is None  # results come straight back from this process

    def check(self, source: Source | None = None) -> None:
        """Refuse what cannot be read or written, for calls that plan for a while before they start."""
        from fastidx.results.output import checked_output

        if self.out is not None:
            checked_output(self.out, source.files if source else ())

    @contextlib.contextmanager
    def results(self, stage: str, searcher: Searcher, stream: Stream, source: Source | None) -> Iterator[Iterator[Any]]:
        with bar(self.progress, stage, searcher.view.rows if source is None else source.rows) as advance:
            yield stream(searcher, range(searcher.view.rows) if source is None else source, advance)

    def write(self, stage: str, searcher: Searcher, stream: Stream, source: Source | None) -> Place:
        from fastidx.results.output import checked_output, write_tables

        assert self.out is not None
        path = checked_output(self.out, source.files if source else ())
        with self.results(stage, searcher, stream, source) as tables:
            return write_tables(tables, path)

    def deliver(
        self,
        stage: str,
        searcher: Searcher,
        stream: Stream,
        source: Source | None = None,
        watch: Callable[[Iterator[pa.Table]], Iterator[pa.Table]] = iter,
    ) -> pa.Table | Place:
        """The stream's tables in `out`, or else as one table. Those that are gathered in memory pass `watch`."""
        if self.out is not None:
            return self.write(stage, searcher, stream, source)
        with self.results(stage, searcher, stream, source) as tables:
            return pa.concat_tables(watch(tables))


def chunk_bytes(searcher: Searcher) -> int:
    from fastidx.sources.matching import QUERY_CHUNK_BYTES

    return min(QUERY_CHUNK_BYTES, (searcher.memory or 8 * QUERY_CHUNK_BYTES) // 8)


class QueryBatch(NamedTuple):
    vectors: Vectors
    names: QueryNames
    columns: pa.RecordBatch | None  # those of `same` and `different`


def open_queries(searcher: Searcher, queries: Any, column: Any, query_id: str | None, keys: Keys) -> Source:
    from fastidx.sources import matching

    view = searcher.view
    return matching.open_queries(queries, view.snapshot.manifest, column, query_id, checked_key_fields(view, keys))


def checked_key_fields(view: IndexView, keys: Keys) -> list[pa.Field]:
    """The index's columns for the keys, under the names that the queries give them."""
    named = [(option, name) for option, name in keys._asdict().items() if name is not None]
    return [view.snapshot.schema.field(stored_name(view, option, name)).with_name(name) for option, name in named]


def read_queries(searcher: Searcher, source: Source) -> Iterator[QueryBatch]:
    """Checked."""
    from fastidx.sources.matching import query_batches

    form = searcher.view.snapshot.manifest.coerced_form
    for first, chunk in query_batches(source, form, chunk_bytes(searcher), searcher.threads):
        yield QueryBatch(chunk.vectors, QueryNames(first, chunk.ids), chunk.kept)


def no_names(source: Source) -> QueryNames:
    """For the empty table that gives a stream's schema."""
    return QueryNames(0, None if source.id_type is None else pa.array([], source.id_type))
