"""Runs a stream of results on the workers, each on a share of the queries or of the index's own rows."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx._util.checks import checked_path
from fastidx._util.progress import Advance
from fastidx.arrays import Nearest
from fastidx.cluster.connection import connected
from fastidx.cluster.readiness import check_workers
from fastidx.cluster.splits import Divider, Excerpt, even_spans, files_of
from fastidx.cluster.tasks import running, worker_threads
from fastidx.cluster.worker import Task
from fastidx.errors import InputError
from fastidx.query import streams
from fastidx.query.filters import filtered
from fastidx.query.searcher import Searcher
from fastidx.results.hits import Hits
from fastidx.results.output import SUFFIXES, new_folder, write_tables
from fastidx.sources import Source
from fastidx.store.files import sync
from fastidx.store.manifest import Manifest
from fastidx.store.snapshot import Snapshot
from fastidx.store.view import Scope

if TYPE_CHECKING:
    from distributed import Client

_SHARES_PER_THREAD = 4  # some rows cost more than others, and smaller shares even that out
_FULL_BATCH_ROWS = 1 << 15  # but below this, fewer queries share each read of a bucket
_MOST_SHARE_ROWS = 1 << 20


@dataclass(frozen=True)
class _Share:
    """Some rows of the index, or some queries, and all that a worker needs to answer them."""

    folder: Path
    manifest: Manifest
    where: Any
    stream: functools.partial[Iterator[Any]]
    rows: range
    queries: Source | None

    def answer(self, folder: Path | None, number: int, task: Task) -> list[Any]:
        """The results, or none if they go to a part in `folder`. A part is replaced whole, so a rerun does no harm."""
        results = self._results(task)
        if folder is None:
            return list(results)
        tables = results if self.queries is None else map(self._renumbered, results)
        write_tables(tables, folder / f"part-{number:06d}.parquet")
        sync(folder)
        return []

    def _results(self, task: Task) -> Iterator[Any]:
        searcher = Searcher(task.shared(self._scope), task.threads, task.memory)
        if self.queries is None:
            return self.stream(searcher, rows=slice(self.rows.start, self.rows.stop), advance=task.advance)
        return self.stream(searcher, source=self.queries, rows=slice(0, None), advance=task.advance)

    def _scope(self) -> Scope:
        scope = Scope(Snapshot(self.folder, self.manifest))
        return scope if self.where is None else filtered(scope, self.where)

    def _renumbered(self, hits: pa.Table) -> pa.Table:
        return hits.set_column(hits.column_names.index("query"), "query", pc.add(hits["query"], self.rows.start))


def run_on_cluster(
    client: Any,
    searcher: Searcher,
    stream: Any,
    source: Source | None,
    where: Any,
    out: str | os.PathLike[str] | None,
    advance: Advance,
) -> Path | pa.Table | Hits:
    """Parquet parts in the new folder `out`; without it, what the local call returns.

    `stream` is a partial of `streams.hits` over the queries of `source`, or else of `streams.graph` or `streams.pairs`.
    """
    snapshot = searcher.scope.snapshot
    reads = [str(file.path) for file in snapshot.files.values()] + [file.path for file in snapshot.manifest.linked]
    reads += [] if source is None else files_of(source).files
    # Each share brings its own queries. `Hits` is made of positions, which the tables of hits no longer have.
    options = {name: value for name, value in stream.keywords.items() if name != "source"}
    stream = functools.partial(streams.answers if source is not None and out is None else stream.func, **options)
    with connected(client) as client, contextlib.ExitStack() as stack:
        folder = None if out is None else stack.enter_context(_parts_folder(out))
        check_workers(client, reads, folder)
        shares = _shares(client, searcher, stream, source, where)
        works = [functools.partial(share.answer, folder, number) for number, share in enumerate(shares)]
        results = _joined(shares, stack.enter_context(running(client, "query", works, searcher.memory)), advance)
        if out is not None:
            list(results)
            return Path(out).expanduser()
        if source is not None:
            return _as_hits(searcher, options["request"].k, results)
        if "most" in options:  # each worker has counted only its own pairs against the limit
            results = streams.limited(results, options["most"], options["radius"])
        return pa.concat_tables(results)


@contextlib.contextmanager
def _parts_folder(out: str | os.PathLike[str]) -> Iterator[Path]:
    if checked_path(out, "out").suffix.lower() in set(SUFFIXES) - {".parquet"}:
        raise InputError(f"a cluster writes a folder of Parquet parts, which {out} does not name: drop its suffix")
    with new_folder(out) as folder:
        yield folder
        for unfinished in folder.glob(".*.tmp"):  # of a worker that was killed
            unfinished.unlink()


def _shares(client: Client, searcher: Searcher, stream: Any, source: Source | None, where: Any) -> list[_Share]:
    """At least one, so that an empty answer has its schema."""
    snapshot, threads = searcher.scope.snapshot, sum(worker_threads(client))
    share = functools.partial(_Share, snapshot.folder, snapshot.manifest, where, stream)
    if source is None:
        rows = range(searcher.scope.rows)
        return [share(span, None) for span in even_spans(rows, _share_count(len(rows), threads)) or [rows]]
    divider = Divider(client, source)
    parts = divider.shares(0, _share_count(divider.rows, threads)) or [(range(0), Excerpt(source, []))]
    return list(itertools.starmap(share, parts))


def _share_count(rows: int, threads: int) -> int:
    rounds = min(_SHARES_PER_THREAD, rows // (threads * _FULL_BATCH_ROWS))
    return threads * max(rounds, math.ceil(rows / (threads * _MOST_SHARE_ROWS)))


def _joined(shares: list[_Share], results: Iterator[list[Any]], advance: Advance) -> Iterator[Any]:
    for share, result in zip(shares, results, strict=True):
        advance(len(share.rows))
        yield from result


def _as_hits(searcher: Searcher, k: int, answers: Iterator[tuple[int, Nearest]]) -> Hits:
    parts = [Nearest.empty(0, min(k, searcher.scope.rows)), *(part for _, part in answers)]
    return Hits(Nearest(*map(np.concatenate, zip(*parts, strict=True))), k, searcher.scope.snapshot.columns)
