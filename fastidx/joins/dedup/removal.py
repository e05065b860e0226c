"""`deduplicate`: finds the rows to drop, and writes the others."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx._util.progress import Advance, bar
from fastidx._util.threads import one_ahead
from fastidx.arrays import Matches
from fastidx.errors import InputError
from fastidx.index import Columns, Memory, Options, PathLike, execution_for
from fastidx.io.places import Access, Place, Url, checked_place, located
from fastidx.joins.dedup.job import Job, Settings
from fastidx.joins.dedup.rows import key
from fastidx.joins.groups import represented
from fastidx.metrics import metric_named
from fastidx.results.output import checked_output, write_tables
from fastidx.search.execution import read_queries
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Radius, checked_recall
from fastidx.search.range import nearest_within
from fastidx.search.searcher import Searcher

if TYPE_CHECKING:
    from distributed import Client

_RECALL = 0.99  # above that of a search, because finding the pairs is a small part of this job


def deduplicate(
    source: Any,
    out: PathLike,
    *,
    radius: float,
    metric: str = "cosine",
    column: Columns = None,
    prefer: str | None = None,
    against: Any = None,
    same: str | None = None,
    recall: float | None = None,
    report: PathLike | None = None,
    memory: Memory = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: Client | str | None = None,
    storage_options: Options = None,
) -> dict[str, int]:
    """Write a source to Parquet, with all its columns and in order, less its near-duplicates.

    A row is dropped only if it is within the radius of a row that is kept.

    Parameters
    ----------
    source : path, list of paths, array, table or iterable of batches
        The rows: files, folders or globs in any known format, or data in memory.
    out : path
        The .parquet file to write. Its folder also holds a temporary index while the call lasts.
    radius : float
        The greatest distance between duplicates. ``fastidx dedup`` without a radius helps to choose one.
    metric : {"cosine", "l2", "dot", "hamming", "jaccard"}, default "cosine"
        The distance, as in `build`.
    column : str or sequence of str, optional
        The column that holds the vectors, or one column for each dimension. By default it is found.
    prefer : str, optional
        A column whose greatest value decides which of some duplicates is kept. Otherwise the earliest is.
    against : source, Index or the folder of an index, optional
        Drop the rows that are near one of these instead, as when a training set is cleaned of its test set.
    same : str, optional
        A column in which duplicates must have one value. A row with a null there is always kept.
    recall : float, optional
        The share of the close pairs to find, above 0 and at most 1. The default is 0.99, and 1 finds all.
    report : path, optional
        A .parquet, .csv or .jsonl file to write, with the columns `dropped`, `kept` and `distance`. Rows are named by
        their numbers from 0, and those of an index by their ids.
    memory : int or str, optional
        A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
    threads : int, optional
        The number of threads. By default it is every core that the process may use.
    progress : bool, optional
        Whether to show progress bars. By default they are shown when stderr is a terminal.
    client : distributed.Client or str, optional
        A Dask client, or the address of a scheduler, whose workers build the index and find the pairs.
    storage_options : dict, optional
        Credentials and settings for URLs. By default they come from the environment.

    Returns
    -------
    dict
        The numbers of `rows`, and of those `kept` and `dropped`.

    Raises
    ------
    InputError
        If a file, row or option cannot be used. The message names it, and the remedy.
    StorageError
        If a write fails, or the disk is too small.
    """
    asked = Radius(metric_named(metric).checked_radius(radius), checked_recall(_RECALL if recall is None else recall))
    access = Access(storage_options)
    source, out, against, report = (located(place, access) for place in (source, out, against, report))
    if checked_place(out, "out").suffix.lower() != ".parquet":
        raise InputError(f"the rows are written as Parquet, which {out} does not name: end its name with .parquet")
    with contextlib.ExitStack() as stack:
        job = Job(stack, source, Settings(metric, column, prefer, against, same, memory, threads, progress, client))
        path, report_path = (
            checked_output(out, job.files()),
            None if report is None else checked_output(report, job.files()),
        )
        if report_path is not None and _resolved(report_path) == _resolved(path):
            raise InputError(f"out and report are both {path}: write the report to another file")
        searcher, asked = (
            job.searcher(path.parent if isinstance(path, Url) else path.absolute().parent),
            asked._replace(keys=job.keys),
        )
        if against is None:
            rows, ranks = searcher.view.rows, None if prefer is None else _ranks(searcher, prefer)
            dropped = _dropped(searcher, represented(searcher, asked, execution_for(None, progress, client), ranks))
        else:
            with bar(progress, "comparing", job.rows.vectors.rows) as advance:
                rows, dropped = _near_indexed(job, searcher, asked, advance)
        with bar(progress, "writing", rows) as advance:
            write_tables(_without(one_ahead(job.rows.tables(), searcher.threads), dropped.queries, rows, advance), path)
        if report_path is not None:
            _write_report(searcher, dropped, report_path)
    return {"rows": rows, "kept": rows - len(dropped.queries), "dropped": len(dropped.queries)}


def _resolved(place: Place) -> Place:
    return place if isinstance(place, Url) else place.resolve()


def _ranks(searcher: Searcher, prefer: str) -> np.ndarray:
    """The greatest value comes first, equal ones in order, and NaN and nulls last."""
    values = searcher.view.snapshot.columns.take(searcher.view.all_positions(), [key(prefer)])
    try:
        order = pc.sort_indices(values, [(key(prefer), "descending")]).to_numpy()
    except pa.ArrowException:
        raise InputError(f"prefer={prefer!r} holds {values[0].type}, which has no order: name another column") from None
    return order.argsort()


def _dropped(searcher: Searcher, parents: np.ndarray) -> Matches:
    rows = np.flatnonzero(parents != np.arange(len(parents)))
    return Matches(rows, parents[rows], searcher.distances_between(parents[rows], rows))


def _near_indexed(job: Job, searcher: Searcher, asked: Radius, advance: Advance) -> tuple[int, Matches]:
    """(the number of rows, those that are near an indexed one)."""
    rows, parts = 0, []
    for vectors, _, columns in read_queries(searcher, job.rows.vectors):
        allowed = KeyOrder.of(searcher.view, asked.keys).for_queries(job.named_as_keys(columns)) if asked.keys else None
        found = nearest_within(searcher, vectors, allowed, asked.radius, asked.recall)
        parts.append(found._replace(queries=found.queries + rows))
        rows += len(vectors)
        advance(len(vectors))
    return rows, Matches.joined(parts)


def _without(tables: Iterator[pa.Table], dropped: np.ndarray, rows: int, advance: Advance) -> Iterator[pa.Table]:
    first = 0
    for table in tables:
        kept, inside = np.ones(len(table), np.bool_), slice(*dropped.searchsorted([first, first + len(table)]))
        kept[dropped[inside] - first] = False
        yield table if kept.all() else table.filter(kept)
        first += len(table)
        advance(len(table))
    if first != rows:
        raise InputError(f"the source had {rows:,} rows, and now has {first:,}: run again once it has stopped changing")


def _write_report(searcher: Searcher, dropped: Matches, path: Place) -> None:
    kept = searcher.view.snapshot.columns.id_array(dropped.positions)
    write_tables([pa.table({"dropped": dropped.queries, "kept": kept, "distance": dropped.distances})], path)
