"""`build`, `open` and `Index`: checks the arguments, and hands over to the code that does the work.

That code is imported by the call that needs it, so that opening an index and asking one query starts quickly.
"""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pyarrow as pa

from fastidx._util.checks import checked_path, whole_number
from fastidx._util.progress import Advance, bar
from fastidx._util.resources import memory_budget, thread_count
from fastidx.arrays import Nearest
from fastidx.errors import FastidxError, InputError
from fastidx.hashing.family import Family, as_family
from fastidx.query.search import Request, checked_recall, plain_queries
from fastidx.query.searcher import Searcher
from fastidx.results.hits import Hits
from fastidx.store.manifest import Manifest
from fastidx.store.snapshot import Snapshot, verify
from fastidx.store.view import Scope

if TYPE_CHECKING:
    from fastidx.writing.writer import Draft

PathLike = str | os.PathLike[str]
Columns = str | Sequence[str] | None
Memory = int | str | None


def build(
    source: Any,
    path: PathLike,
    *,
    metric: str = "l2",
    family: Family | str = "auto",
    column: Columns = None,
    id_column: str | None = None,
    ids: Any = None,
    keep: Columns = (),
    seed: int = 0,
    memory: Memory = None,
    threads: int | None = None,
    copy_vectors: bool = True,
    on_invalid: str = "error",
    overwrite: bool = False,
    resume: bool = False,
    progress: bool | None = None,
    device: str = "cpu",
    client: Any = None,
) -> Index:
    """Index the rows of `source` in the folder `path`, reading the source once. docs/api.md explains each option."""
    from fastidx.sources import open_source
    from fastidx.writing import build as building
    from fastidx.writing.job import started

    options = {
        "metric": metric,
        "family": as_family(family).settings(),
        "seed": whole_number(seed, "seed", least=0),
        "copy_vectors": bool(copy_vectors),
        "on_invalid": _checked_on_invalid(on_invalid),
    }
    with started(threads, memory, progress, device, client) as job:
        opened = open_source(source, column=column, id_column=id_column, ids=ids, keep=keep)
        return Index(building.build(opened, _folder(path), options, job, overwrite, resume), threads)


def open(path: PathLike, *, threads: int | None = None) -> Index:
    """Open the latest version of an index, by memory map. `threads` is the default of its calls."""
    return Index(Snapshot.latest(_folder(path)), threads)


class Index:
    """One version of an index, from `build` or `open`. It moves on when it writes, and not when others do.

    It can be shared between threads, pickled, and used after `fork`.
    """

    def __init__(self, snapshot: Snapshot, threads: int | None) -> None:
        self.path = snapshot.folder
        self._threads = threads if threads is None else thread_count(threads)
        self._current: Scope | None = Scope(snapshot)
        self._last_filter: tuple[Scope, Any, Scope] | None = None

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        recall: float | None = None,
        probes: int | None = None,
        rerank: int | None = None,
        exact: bool = False,
        where: Any = None,
        column: Columns = None,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        client: Any = None,
    ) -> Any:
        """The k nearest rows of each query, at a recall of 0.95 unless told otherwise, as `Hits`.

        With `out`, the hits stream to that file and its path is returned.
        """
        request, searcher = Request(k, recall, probes, rerank, exact), self._searcher(threads, memory, where)
        snapshot, filtered = searcher.scope.snapshot, where is not None
        if out is client is None and (rows := plain_queries(queries, snapshot.manifest)) is not None:
            return Hits(request.answer(searcher, rows, filtered), k, snapshot.columns)
        from fastidx.query import streams
        from fastidx.sources.matching import open_queries

        source = open_queries(queries, snapshot.manifest, column)
        if out is not None or client is not None:
            stream = functools.partial(streams.hits, source=source, request=request, filtered=filtered)
            return _deliver(searcher, stream, "searching", source, out, progress, client, where)
        with bar(bool(progress), "searching", source.rows) as advance:
            parts = [part for _, part in streams.answers(searcher, source, request, filtered, slice(0, None), advance)]
        parts = parts or [Nearest.empty(0, min(k, searcher.scope.rows))]
        nearest = parts[0] if len(parts) == 1 else Nearest(*map(np.concatenate, zip(*parts, strict=True)))
        return Hits(nearest, k, snapshot.columns)

    def range_search(
        self,
        queries: Any,
        radius: float,
        *,
        recall: float | None = None,
        exact: bool = False,
        where: Any = None,
        column: Columns = None,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
    ) -> Any:
        """A table `query, id, distance` of the rows at distance ≤ radius; `recall` is the share of them found."""
        from fastidx.query import streams
        from fastidx.query.range import checked_radius
        from fastidx.sources.matching import open_queries

        searcher = self._searcher(threads, memory, where)
        radius, most = checked_radius(radius, self._manifest.metric), _most_results(out, memory)
        source = open_queries(queries, self._manifest, column)
        recall = checked_recall(recall, exact)

        def stream(searcher: Searcher, rows: slice, advance: Advance) -> Iterator[pa.Table]:
            return streams.limited(streams.in_range(searcher, source, radius, recall, most, advance), most, radius)

        found = _deliver(searcher, stream, "searching", source, out, progress)
        return found if isinstance(found, Path) else found.sort_by("query")

    def knn_graph(
        self,
        k: int = 10,
        *,
        recall: float | None = None,
        exact: bool = False,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        client: Any = None,
    ) -> Any:
        """A table `id, neighbor, rank, distance` of every row's k nearest other rows."""
        from fastidx.query import streams

        searcher = self._searcher(threads, memory)
        stream = functools.partial(streams.graph, k=k, effort=Request(k, recall, exact=exact).effort(searcher))
        return _deliver(searcher, stream, "linking", None, out, progress, client)

    def pairs(
        self,
        radius: float,
        *,
        recall: float | None = None,
        exact: bool = False,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        client: Any = None,
    ) -> Any:
        """A table `left, right, distance` of the pairs at distance ≤ radius, each once, the earlier row on the left."""
        from fastidx.query import streams
        from fastidx.query.joins import plan_pairs
        from fastidx.query.range import checked_radius
        from fastidx.results.output import checked_output

        searcher = self._searcher(threads, memory)
        radius, most = checked_radius(radius, self._manifest.metric), _most_results(out, memory)
        if out is not None and client is None:
            checked_output(out)  # before the planning, which takes a while
        reach = plan_pairs(searcher, radius, checked_recall(recall, exact), most)
        stream = functools.partial(streams.pairs, radius=radius, reach=reach, most=most)
        return _deliver(searcher, stream, "pairing", None, out, progress, client)

    def duplicates(
        self,
        radius: float,
        *,
        recall: float | None = None,
        exact: bool = False,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
    ) -> Any:
        """A table `id, group` of the rows that `pairs` connects. `group` is the id of the group's earliest row."""
        from fastidx.query import streams
        from fastidx.query.range import checked_radius

        radius, recall = checked_radius(radius, self._manifest.metric), checked_recall(recall, exact)
        stream = functools.partial(streams.groups, radius=radius, recall=recall)
        return _deliver(self._searcher(threads, memory), stream, "grouping", None, out, progress)

    def get(self, ids: Any, *, missing_ok: bool = False) -> pa.Table:
        """A table of the id, the kept columns and the vector of these rows, in their order."""
        from fastidx.results.tables import row_table
        from fastidx.sources.matching import matching_ids
        from fastidx.store.lookup import find_wanted

        snapshot = self._scope.snapshot
        snapshot.check_linked()
        return row_table(snapshot, find_wanted(snapshot, matching_ids(ids, snapshot), missing_ok), with_vectors=True)

    def evaluate(self, queries: Any, k: int = 10, *, column: Columns = None, threads: int | None = None) -> pa.Table:
        """A table `target, probes, rerank, recall, queries_per_second`, measured on at most 2,000 of the queries."""
        from fastidx.query.tuning.evaluation import evaluate
        from fastidx.sources.matching import some_queries

        return evaluate(self._searcher(threads), some_queries(queries, self._manifest, column), Request(k).k)

    def export(
        self, folder: PathLike, *, vectors: bool = False, memory: Memory = None, progress: bool | None = None
    ) -> Path:
        """Write rows.parquet, codes.parquet and buckets.parquet to a new folder."""
        from fastidx.results.export import export

        self._scope.snapshot.check_linked()
        export(self._scope.snapshot, folder, vectors, memory_budget(memory), progress)
        return Path(folder)

    def info(self) -> dict[str, Any]:
        """Settings, sizes, bucket statistics and warnings, ready for JSON."""
        from fastidx.results.info import describe

        return describe(self._scope.snapshot)

    def verify(self) -> None:
        """Check every byte of the index as it is on disk now. Raises `CorruptIndexError` naming a damaged file."""
        verify(self._scope.snapshot.folder)

    def add(
        self,
        source: Any,
        *,
        column: Columns = None,
        id_column: str | None = None,
        ids: Any = None,
        replace: bool = False,
        copy_vectors: bool = True,
        on_invalid: str = "error",
        memory: Memory = None,
        threads: int | None = None,
        progress: bool | None = None,
        device: str = "cpu",
        client: Any = None,
    ) -> int:
        """Add rows in one commit, and return how many. The columns default to those of the build."""
        from fastidx.sources.matching import open_matching
        from fastidx.writing.update import add

        skips = _checked_on_invalid(on_invalid) == "skip"
        with self._updating(threads, memory, progress, device, client) as draft:
            return add(
                draft, open_matching(source, draft.snapshot, column, id_column, ids), replace, skips, copy_vectors
            )

    def delete(self, ids: Any, *, missing_ok: bool = False) -> int:
        """Delete rows in one commit, and return how many. `compact` frees their space."""
        from fastidx.sources.matching import matching_ids
        from fastidx.writing.update import delete

        with self._updating() as draft:
            return delete(draft, matching_ids(ids, draft.snapshot), missing_ok)

    def compact(self, *, memory: Memory = None, threads: int | None = None, progress: bool | None = None) -> None:
        """Merge the segments, drop deleted rows and refit the buckets, in one commit."""
        from fastidx.writing.compact import compact

        with self._updating(threads, memory, progress) as draft:
            compact(draft)

    def tune(self, queries: Any, *, column: Columns = None, threads: int | None = None) -> None:
        """Calibrate `recall=` on at most 2,000 of these queries in place of stored rows, and commit that."""
        from fastidx.sources.matching import some_queries
        from fastidx.writing.update import tune

        with self._updating(threads) as draft:
            tune(draft, some_queries(queries, draft.manifest, column))

    def close(self) -> None:
        """Let go of the maps. Results that were returned stay valid."""
        self._current = self._last_filter = None

    def __len__(self) -> int:
        return self._scope.rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, self._manifest, self._threads)

    def __repr__(self) -> str:
        state = "closed" if self._current is None else f"{len(self):,} rows, {self._manifest.metric}"
        return f"Index({str(self.path)!r}, {state})"

    @property
    def _scope(self) -> Scope:
        if self._current is None:
            raise InputError(f"the index {self.path} is closed: open it again")
        return self._current

    @property
    def _manifest(self) -> Manifest:
        return self._scope.snapshot.manifest

    def _searcher(self, threads: int | None, memory: Memory = None, where: Any = None) -> Searcher:
        scope = self._scope
        scope.snapshot.check_linked()
        if where is not None:
            from fastidx.query.filters import filtered, same_filter

            last = self._last_filter
            if last is None or last[0] is not scope or not same_filter(last[1], where):
                last = self._last_filter = scope, where, filtered(scope, where)
            scope = last[2]
        budget = None if memory is None else memory_budget(memory)
        return Searcher(scope, thread_count(self._threads if threads is None else threads), budget)

    @contextlib.contextmanager
    def _updating(
        self, threads: int | None = None, memory: Memory = None, progress: bool | None = False, *where_to_run: Any
    ) -> Iterator[Draft]:
        from fastidx.writing.job import started
        from fastidx.writing.update import updating

        with (
            started(self._threads if threads is None else threads, memory, progress, *where_to_run) as job,
            updating(self._scope.snapshot, job) as draft,
        ):
            yield draft
            self._current, self._last_filter = Scope(draft.commit()), None


def _deliver(
    searcher: Searcher,
    stream: Callable[..., Iterator[pa.Table]],
    stage: str,
    source: Any,
    out: PathLike | None,
    progress: bool | None,
    client: Any = None,
    where: Any = None,
) -> pa.Table | Path:
    """Run a stream over the queries of `source`, or over the index's own rows, into memory or into `out`."""
    from fastidx.results.output import checked_output, write_tables

    with bar(progress, stage, searcher.scope.rows if source is None else source.rows) as advance:
        if client is not None:
            from fastidx.cluster.queries import run_on_cluster

            return run_on_cluster(client, searcher, stream, source, where, out, advance)
        tables = stream(searcher, rows=slice(0, None), advance=advance)
        if out is None:
            return pa.concat_tables(tables)
        return write_tables(tables, checked_output(out, source.files if source else ()))


def _most_results(out: PathLike | None, memory: Memory) -> float:
    from fastidx.query.joins import BYTES_PER_RESULT

    return memory_budget(memory) // BYTES_PER_RESULT if out is None else np.inf


def _checked_on_invalid(on_invalid: str) -> str:
    if on_invalid not in ("error", "skip"):
        raise InputError(f"on_invalid must be 'error' or 'skip', not {on_invalid!r}")
    return on_invalid


def _folder(path: PathLike) -> Path:
    return checked_path(path, "the index's folder").absolute()


def _reopen(folder: Path, manifest: Manifest, threads: int | None) -> Index:
    """The same version if its files are still there, and the latest if they are not."""
    try:
        return Index(Snapshot(folder, manifest), threads)
    except FastidxError:
        return open(folder, threads=threads)
