"""Where a call's work runs, and where its results go.

A *stream* makes the results for some of a call's rows: a source of queries, or a range of the index's own rows. A
cluster can so run the same stream on splits of them. The first table of a stream is empty, and gives the schema.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx.io.places import Place
from fastidx.search.searcher import Searcher

if TYPE_CHECKING:
    from fastidx.sources import Source

Stream = Callable[[Searcher, Any, Advance], Iterator[Any]]


class Execution:
    """Runs a stream in this process. Without a source, it runs over the rows of the index."""

    is_local = True

    def __init__(self, out: str | os.PathLike[str] | None) -> None:
        self.out = out
        self.is_plain = out is None  # results come straight back from this process
        self._checked: Place | None = None

    def check(self, source: Source | None = None) -> None:
        """Refuse what cannot be read or written, for calls that plan for a while before they start."""
        from fastidx.results.output import checked_output

        if self.out is not None and self._checked is None:
            self._checked = checked_output(self.out, source.files if source else ())

    @contextlib.contextmanager
    def results(self, stage: str, searcher: Searcher, stream: Stream, source: Source | None) -> Iterator[Iterator[Any]]:
        with searcher.context.bar(stage, searcher.view.rows if source is None else source.rows) as advance:
            yield stream(searcher, range(searcher.view.rows) if source is None else source, advance)

    def write(self, stage: str, searcher: Searcher, stream: Stream, source: Source | None) -> Place:
        from fastidx.results.output import write_tables

        self.check(source)
        assert self._checked is not None
        with self.results(stage, searcher, stream, source) as tables:
            return write_tables(tables, self._checked)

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
