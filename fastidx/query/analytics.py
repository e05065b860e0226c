"""The calls whose answers are tables that can be huge: range search, the neighbour graph, pairs and duplicates."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx._util.resources import memory_budget
from fastidx.arrays import Nearest
from fastidx.query import joins
from fastidx.query.execution import Execution, read_queries
from fastidx.query.options import SearchOptions
from fastidx.query.parameters import SearchParameters
from fastidx.query.range import SAMPLE_QUERIES, RangeParameters, count_within, find_range_parameters, within
from fastidx.query.search import plan
from fastidx.query.searcher import Searcher
from fastidx.results.tables import graph_table, group_tables, pair_table, range_table
from fastidx.sources import Source
from fastidx.vectors.base import Vectors

_BYTES_PER_RESULT = 64  # while a table is put together in memory
_NONE, _NO_DISTANCES = np.empty(0, np.int64), np.empty(0)


def range_search(
    searcher: Searcher, source: Source, radius: float, recall: float, execution: Execution
) -> pa.Table | Path:
    most = _most_results(searcher, execution)
    stream, watch = functools.partial(_in_range, radius, recall, most), functools.partial(_limited, most, radius)
    found = execution.deliver("searching", searcher, stream, source, watch)
    return found if isinstance(found, Path) else found.sort_by("query")


def knn_graph(searcher: Searcher, options: SearchOptions, execution: Execution) -> pa.Table | Path:
    return execution.deliver("linking", searcher, functools.partial(_graph, options.k, plan(searcher.view, options)))


def pairs(searcher: Searcher, radius: float, recall: float, execution: Execution) -> pa.Table | Path:
    execution.check()
    most = _most_results(searcher, execution)
    stream = functools.partial(_pairs, radius, joins.plan_pairs(searcher, radius, recall, most), most)
    return execution.deliver("pairing", searcher, stream, watch=functools.partial(_limited, most, radius))


def duplicates(searcher: Searcher, radius: float, recall: float, execution: Execution) -> pa.Table | Path:
    return execution.deliver("grouping", searcher, functools.partial(_groups, radius, recall))


def _in_range(
    radius: float, recall: float, most: float, searcher: Searcher, source: Source, advance: Advance
) -> Iterator[pa.Table]:
    """A sample of each batch is answered exactly, and tells the effort for the batch."""
    columns = searcher.view.snapshot.columns
    yield range_table(columns, _NONE, _NONE, _NO_DISTANCES)
    for first, queries in read_queries(searcher, source):
        parameters = _plan_range(searcher, queries, radius, recall, most / max(len(queries), source.rows or 0))
        for matches in within(searcher, queries, radius, parameters):
            yield range_table(columns, matches.queries + first, matches.positions, matches.distances)
        advance(len(queries))


def _plan_range(
    searcher: Searcher, queries: Vectors, radius: float, recall: float, most_each: float
) -> RangeParameters | None:
    order = np.random.default_rng(0).permutation(len(queries))
    approximate = recall < 1 and len(queries) > SAMPLE_QUERIES // 2
    if not approximate and most_each >= searcher.view.rows:
        return None
    for count in (32, SAMPLE_QUERIES // 4)[: 1 + approximate]:
        sample = queries[order[:count]]
        counts = count_within(searcher, sample, radius, None, None)
        joins.refuse_too_many(counts.mean() * len(queries), most_each * len(queries), radius)
    return find_range_parameters(searcher, sample, None, counts, radius, recall) if approximate else None


def _graph(
    k: int, parameters: SearchParameters, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[pa.Table]:
    found = joins.neighbours(searcher, rows, k, parameters, advance)
    for positions, nearest in itertools.chain([(_NONE, Nearest.empty(0, 1))], found):
        yield graph_table(searcher.view.snapshot.columns, positions, nearest)


def _pairs(
    radius: float, parameters: RangeParameters | None, most: float, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[pa.Table]:
    found = joins.close_pairs(searcher, rows, radius, parameters, advance)
    parts = itertools.chain([(_NONE, _NONE, _NO_DISTANCES)], found)
    return _limited(most, radius, (pair_table(searcher.view.snapshot.columns, *part) for part in parts))


def _groups(radius: float, recall: float, searcher: Searcher, rows: range, advance: Advance) -> Iterator[pa.Table]:
    """Groups reach across any range of rows, so this stream always covers all."""
    yield from group_tables(searcher.view.snapshot.columns, joins.groups(searcher, radius, recall, advance))


def _most_results(searcher: Searcher, execution: Execution) -> float:
    return memory_budget(searcher.memory) // _BYTES_PER_RESULT if execution.out is None else np.inf


def _limited(most: float, radius: float, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """The sample behind an early refusal can miss a dense clump, so the count is watched as it grows too."""
    rows = 0
    for table in tables:
        rows += len(table)
        joins.refuse_too_many(rows, most, radius)
        yield table
