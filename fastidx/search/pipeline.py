"""A search from top to bottom.

The *queries* are read a batch at a time (`queries.py`), and a *plan* sets their effort (`options.py`). A *structure*
finds their candidates, whose exact distances *refine* them (`searcher.py`). A *collector* decides what each query
keeps, and asks again where that takes more: the k nearest (`nearest.py`), the best groups among the rows that a query
does not exclude (`sifting/`), or all within a radius (`range.py`).
"""

from __future__ import annotations

import contextlib
import functools
import logging
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from fastidx._util.progress import CLOSING_LOG, Advance
from fastidx._util.threads import spans
from fastidx.arrays import Nearest, Work
from fastidx.io.places import Place
from fastidx.kernels.cpu.encode.values import usable_rows
from fastidx.results.hits import Hits
from fastidx.results.tables import QueryNames, hit_table
from fastidx.search.execution import Execution
from fastidx.search.few import search_few
from fastidx.search.nearest import Answer, KNearest
from fastidx.search.options import SearchOptions, Selection, plan_for
from fastidx.search.queries import (
    QueryBatch,
    allowed_for,
    chunk_bytes,
    no_names,
    open_queries,
    plain_queries,
    read_queries,
    sample_queries,
)
from fastidx.search.recall.self_check import MOST_SAMPLED
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors, joined

if TYPE_CHECKING:
    from fastidx.sources import Source

_HITS_AT_ONCE = 1 << 20


class Queries(NamedTuple):
    """The queries and what comes with them, as the caller gave them."""

    rows: Any
    column: Any = None
    query_id: str | None = None
    exclude: Any = None
    metadata: Any = None


def search(
    searcher: Searcher, queries: Queries, options: SearchOptions, selection: Selection, execution: Execution
) -> Hits | Place:
    view, k, collector = searcher.view, options.k * selection.per_group, KNearest(options)
    is_plain = (
        execution.is_plain and queries.query_id is queries.metadata is None and not (options.keys or selection.sifts)
    )
    if is_plain and (rows := plain_queries(queries.rows, view.snapshot.manifest)) is not None:
        answer = search_few(searcher, rows, options) or (
            usable_rows(rows).all() and collector.collect(searcher, rows)[:2]
        )
        if answer:
            return Hits(answer[0].within(selection.max_distance), answer[1], k, view.snapshot.columns)
    source = open_queries(
        searcher, queries.rows, queries.column, queries.query_id, options.keys, queries.exclude, queries.metadata
    )
    execution.check(source)
    with _settled(searcher, source, collector, selection, is_plain, execution.is_local) as (
        source,
        collector,
        measured,
    ):
        if execution.out is not None:
            return execution.write("searching", searcher, functools.partial(_hit_tables, collector, selection), source)
        with execution.results(
            "searching", searcher, functools.partial(_answers, collector, selection), source
        ) as answers:
            parts = list(answers) or [(no_names(source), Answer(Nearest.empty(0, min(k, view.rows)), Work()))]
    names, (found, works, recalls) = [names for names, _ in parts], zip(*(own for _, own in parts), strict=True)
    ids = None if queries.query_id is None else pa.concat_arrays([own.ids for own in names])
    measured = recalls[0] if measured is None else measured
    return Hits(Nearest.joined(found), Work().plus(*works), k, view.snapshot.columns, measured, ids)


@contextlib.contextmanager
def _settled(
    searcher: Searcher, source: Source, collector: KNearest, selection: Selection, is_plain: bool, is_local: bool
) -> Iterator[tuple[Source, KNearest, float | None]]:
    """Queries that take several batches are sampled first, so that their effort does not depend on how they are cut."""
    from fastidx.sources.rereading import rereadable

    manifest = searcher.view.snapshot.manifest
    effort = plan_for(searcher, collector.options, math.inf if source.rows is None else source.rows)
    size = chunk_bytes(searcher)
    most = min(_HITS_AT_ONCE // collector.options.k, size // (4 * searcher.view.snapshot.vectors.row_values))
    if collector.options.keys or selection.sifts or not collector.checks(effort, source.rows):
        yield source, collector._replace(effort=effort), None
    elif is_plain and source.rows is not None and source.rows <= most and source.form == manifest.form:
        yield source, collector, None
    else:
        with rereadable(source, size, is_local) as source:
            (drawn, count), measured = sample_queries(source, manifest, MOST_SAMPLED, size), None
            if drawn is not None and collector.checks(effort, count):
                effort, measured = collector.check(searcher, lambda n: drawn[:n], count).effort()
                _log(measured)
            else:
                effort = plan_for(searcher, collector.options, count)
            yield source, collector._replace(effort=effort), measured


def _answers(
    collector: KNearest, selection: Selection, searcher: Searcher, source: Source, advance: Advance
) -> Iterator[tuple[QueryNames, Answer]]:
    batches: Iterable[QueryBatch] = read_queries(searcher, source)
    if collector.effort is None:  # they are one batch, which checks itself
        batches = [QueryBatch(joined([batch.vectors for batch in batches]), QueryNames(), None)]
    for vectors, names, columns in batches:
        for span in spans(len(vectors), _HITS_AT_ONCE // (collector.options.k * selection.per_group)):
            answer = _answer(collector, selection, searcher, vectors[span], None if columns is None else columns[span])
            _log(answer.measured_recall)
            yield names.pick(span), answer
            advance(span.stop - span.start)


def _answer(
    collector: KNearest, selection: Selection, searcher: Searcher, queries: Vectors, columns: pa.RecordBatch | None
) -> Answer:
    if selection.sifts:
        from fastidx.search.sifting.collector import collect_sifted

        return collect_sifted(searcher, queries, columns, collector.options, selection)
    answer = collector.collect(searcher, queries, allowed_for(searcher.view, collector.options.keys, columns))
    return answer._replace(nearest=answer.nearest.within(selection.max_distance))


def _hit_tables(
    collector: KNearest, selection: Selection, searcher: Searcher, source: Source, advance: Advance
) -> Iterator[pa.Table]:
    columns, width = searcher.view.snapshot.columns, collector.options.k * selection.per_group
    yield hit_table(columns, Nearest.empty(0, 1), no_names(source))
    most = chunk_bytes(searcher) // (2 * width * (columns.row_bytes + 32))  # every hit copies its row
    for names, (nearest, _, _) in _answers(collector, selection, searcher, source, advance):
        for span in spans(len(nearest.positions), most):
            yield hit_table(columns, nearest.pick(span), names.pick(span))
            searcher.release()


def _log(measured: float | None) -> None:
    if measured is not None:
        logging.getLogger(CLOSING_LOG).info("recall %.3f, measured on a sample of the queries", measured)
