"""Runs a stream of results on the workers, each on a split of the queries or of the index's own rows."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx._util.progress import Advance
from fastidx.cluster.connection import connected
from fastidx.cluster.readiness import check_workers
from fastidx.cluster.splits import Excerpt, Splitter, even_spans, files_of
from fastidx.cluster.tasks import running, worker_threads
from fastidx.cluster.worker import Task
from fastidx.context import Context
from fastidx.errors import InputError
from fastidx.io.files import child
from fastidx.io.places import Place, Url, checked_place
from fastidx.results.output import SUFFIXES, new_folder, write_tables
from fastidx.search.execution import Execution, Stream
from fastidx.search.filters import filtered
from fastidx.search.searcher import Searcher
from fastidx.search.sifting.exclusions import WithExclusions
from fastidx.sources import Source
from fastidx.store.files import sync
from fastidx.store.manifest import Manifest
from fastidx.store.snapshot import Snapshot
from fastidx.structures import open_remote
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from distributed import Client

_SPLITS_PER_THREAD = 4  # some rows cost more than others, and smaller splits even that out
_FULL_BATCH_ROWS = 1 << 15  # but below this, fewer queries share each read of a bucket
_MOST_SPLIT_ROWS = 1 << 20


@dataclass(frozen=True)
class _Split:
    """Some rows of the index, or some queries, and all that a worker needs to answer them."""

    folder: Place
    manifest: Manifest
    where: Any
    masks: Sequence[np.ndarray | None] | None  # of a view that no filter describes
    stream: Stream
    rows: range
    queries: Source | None

    def answer(self, folder: Place | None, number: int, task: Task) -> list[Any]:
        """The results, or none if they go to a part in `folder`. A part is replaced whole, so a rerun does no harm."""
        results = self._results(task)
        if folder is None:
            return list(results)
        tables = results if self.queries is None or self.queries.id_type is not None else map(self._renumbered, results)
        write_tables(tables, folder / f"part-{number:06d}.parquet")
        if not isinstance(folder, Url):
            sync(folder)
        return []

    def _results(self, task: Task) -> Iterator[Any]:
        searcher = Searcher(task.shared(self._view), Context(task.threads, task.memory))
        return self.stream(searcher, self.rows if self.queries is None else self.queries, task.advance)

    def _view(self) -> IndexView:
        view = IndexView(Snapshot(self.folder, self.manifest), self.masks)
        open_remote(view)
        return view if self.where is None else filtered(view, self.where)

    def _renumbered(self, hits: pa.Table) -> pa.Table:
        return hits.set_column(hits.column_names.index("query"), "query", pc.add(hits["query"], self.rows.start))


class ClusterExecution(Execution):
    """Runs a stream on the workers of a Dask cluster. `out` becomes a new folder of Parquet parts."""

    is_local = False

    def __init__(self, out: str | os.PathLike[str] | None, client: Any) -> None:
        super().__init__(out)
        self._client, self.is_plain = client, False

    def check(self, source: Source | None = None) -> None:
        if source is not None:
            files_of(_bare(source))
        if self.out is not None and checked_place(self.out, "out").suffix.lower() in set(SUFFIXES) - {".parquet"}:
            raise InputError(
                f"a cluster writes a folder of Parquet parts, which {self.out} does not name: drop its suffix"
            )

    @contextlib.contextmanager
    def results(self, stage: str, searcher: Searcher, stream: Stream, source: Source | None) -> Iterator[Iterator[Any]]:
        with connected(self._client) as client, self._running(client, stage, searcher, stream, source, None) as results:
            yield results

    def write(self, stage: str, searcher: Searcher, stream: Stream, source: Source | None) -> Place:
        assert self.out is not None
        self.check()
        with connected(self._client) as client, new_folder(self.out) as folder:
            with self._running(client, stage, searcher, stream, source, folder) as results:
                list(results)
            for unfinished in () if isinstance(folder, Url) else folder.glob(".*.tmp"):  # of a worker that was killed
                shutil.rmtree(unfinished)
        return checked_place(self.out, "out")

    @contextlib.contextmanager
    def _running(
        self,
        client: Client,
        stage: str,
        searcher: Searcher,
        stream: Stream,
        source: Source | None,
        folder: Place | None,
    ) -> Iterator[Iterator[Any]]:
        snapshot = searcher.view.snapshot
        reads = [child(snapshot.folder, name) for name in snapshot.files] + [
            file.path for file in snapshot.manifest.linked
        ]
        check_workers(client, reads + ([] if source is None else files_of(_bare(source)).files), folder)
        splits = _splits(client, searcher, stream, source)
        works = [functools.partial(split.answer, folder, number) for number, split in enumerate(splits)]
        with (
            searcher.context.bar(stage, sum(len(split.rows) for split in splits)) as advance,
            running(client, "query", works, searcher.context.memory) as results,
        ):
            yield _joined(splits, results, advance)


def _splits(client: Client, searcher: Searcher, stream: Stream, source: Source | None) -> list[_Split]:
    """At least one, so that an empty answer has its schema."""
    snapshot, threads = searcher.view.snapshot, sum(worker_threads(client))
    view = searcher.view
    masks = None if view.where is not None or view.rows == IndexView(snapshot).rows else view.masks
    split = functools.partial(_Split, snapshot.folder, snapshot.manifest, view.where, masks, stream)
    if source is None:
        rows = range(searcher.view.rows)
        return [split(span, None) for span in even_spans(rows, _split_count(len(rows), threads)) or [rows]]
    splitter = Splitter(client, _bare(source))
    parts = splitter.splits(0, _split_count(splitter.rows, threads)) or [(range(0), Excerpt(source, []))]
    if isinstance(source, WithExclusions):
        source.check_length(splitter.rows)
        # A slice would pickle the lists of all the queries.
        parts = [
            (own, WithExclusions(part, pa.concat_arrays([source.lists[own.start : own.stop]]))) for own, part in parts
        ]
    return list(itertools.starmap(split, parts))


def _bare(source: Source) -> Source:
    return source.source if isinstance(source, WithExclusions) else source


def _split_count(rows: int, threads: int) -> int:
    rounds = min(_SPLITS_PER_THREAD, rows // (threads * _FULL_BATCH_ROWS))
    return threads * max(rounds, math.ceil(rows / (threads * _MOST_SPLIT_ROWS)))


def _joined(splits: list[_Split], results: Iterator[list[Any]], advance: Advance) -> Iterator[Any]:
    for split, result in zip(splits, results, strict=True):
        advance(len(split.rows))
        yield from result
