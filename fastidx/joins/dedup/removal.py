"""Finds the rows to drop, and writes the others."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx._util.threads import one_ahead
from fastidx.arrays import Matches
from fastidx.calls import execution_for
from fastidx.errors import InputError
from fastidx.io.places import Place, Url, checked_place
from fastidx.joins.dedup.job import Job, Settings, are_comparable, comparable_rows
from fastidx.joins.groups import represented
from fastidx.results.output import checked_output, write_tables
from fastidx.search.options import Radius
from fastidx.search.queries import read_queries
from fastidx.search.range import WithinRadius
from fastidx.search.searcher import Searcher


def remove_duplicates(source: Any, settings: Settings, asked: Radius, out: Any, report: Any) -> dict[str, int]:
    if checked_place(out, "out").suffix.lower() != ".parquet":
        raise InputError(f"the rows are written as Parquet, which {out} does not name: end its name with .parquet")
    with contextlib.ExitStack() as stack:
        job = Job(stack, source, settings)
        path, asked = checked_output(out, job.files()), asked._replace(keys=job.keys)
        report = None if report is None else checked_output(report, job.files())
        if report is not None and os.path.realpath(report) == os.path.realpath(path):
            raise InputError(f"out and report are both {path}: write the report to another file")
        searcher = job.searcher(path.parent if isinstance(path, Url) else path.absolute().parent, job.may_hash())
        if settings.against is None:
            rows, ranks = searcher.view.rows, job.preference.ranks(searcher.view.snapshot) if job.preference else None
            execution = execution_for(None, settings.client)
            with_buckets = functools.partial(job.with_buckets, searcher) if job.may_hash() else None
            dropped = _dropped(searcher, represented(comparable_rows(searcher), asked, execution, ranks, with_buckets))
        else:
            with searcher.context.bar("comparing", job.rows.vectors.rows) as advance:
                rows, dropped = _near_indexed(job, searcher, asked, advance)
        with searcher.context.bar("writing", rows) as advance:
            write_tables(_without(one_ahead(job.rows.tables(), searcher.threads), dropped.queries, rows, advance), path)
        if report is not None:
            _write_report(searcher, dropped, report)
    return {"rows": rows, "kept": rows - len(dropped.queries), "dropped": len(dropped.queries)}


def _dropped(searcher: Searcher, parents: np.ndarray) -> Matches:
    rows = np.flatnonzero(parents != np.arange(len(parents)))
    return Matches(rows, parents[rows], searcher.distances_between(parents[rows], rows))


def _near_indexed(job: Job, searcher: Searcher, asked: Radius, advance: Advance) -> tuple[int, Matches]:
    """(the number of rows, those that are near an indexed one)."""
    rows, parts = 0, []
    for vectors, _, columns in read_queries(searcher, job.rows.vectors):
        found = WithinRadius(asked.radius, asked.recall).collect_one(searcher, vectors, job.allowed(searcher, columns))
        found = found.pick(are_comparable(searcher, vectors)[found.queries])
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
