"""The calls whose answers can be huge, as streams of tables. The first table of each is empty, and gives the schema.

A stream covers a range of rows or queries, so that a cluster can run the same code on shares of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx._util.threads import spans
from fastidx.arrays import Nearest
from fastidx.query import joins
from fastidx.query.parameters import Effort
from fastidx.query.range import SAMPLE_QUERIES, Reach, count_within, find_reach, within
from fastidx.query.search import Request
from fastidx.query.searcher import Searcher
from fastidx.results.tables import graph_table, group_tables, hit_table, pair_table, range_table
from fastidx.sources import Source
from fastidx.sources.matching import QUERY_CHUNK_BYTES, query_batches
from fastidx.vectors.base import Vectors

_HITS_AT_ONCE = 1 << 20
_NONE, _NO_DISTANCES = np.empty(0, np.int64), np.empty(0)


def answers(
    searcher: Searcher, source: Source, request: Request, filtered: bool, rows: slice, advance: Advance
) -> Iterator[tuple[int, Nearest]]:
    """(the number of the first query, the answers to some)."""
    for first, queries in _batches(searcher, source, rows):
        for span in spans(len(queries), _HITS_AT_ONCE // request.k):
            yield first + span.start, request.answer(searcher, queries[span], filtered)
            advance(span.stop - span.start)


def hits(
    searcher: Searcher, source: Source, request: Request, filtered: bool, rows: slice, advance: Advance
) -> Iterator[pa.Table]:
    snapshot = searcher.scope.snapshot
    yield hit_table(snapshot.columns, Nearest.empty(0, 1), 0)
    # Every hit copies its row's kept columns.
    most = _chunk_bytes(searcher) // (2 * request.k * (snapshot.columns.row_bytes + 32))
    for first, nearest in answers(searcher, source, request, filtered, rows, advance):
        for span in spans(len(nearest.positions), most):
            yield hit_table(snapshot.columns, nearest.pick(span), first + span.start)
            if searcher.window is not None:
                snapshot.release()


def in_range(
    searcher: Searcher, source: Source, radius: float, recall: float, most: float, advance: Advance
) -> Iterator[pa.Table]:
    """A sample of each batch is answered exactly, and tells the effort for the batch."""
    columns = searcher.scope.snapshot.columns
    yield range_table(columns, _NONE, _NONE, _NO_DISTANCES)
    for first, queries in _batches(searcher, source, slice(0, None)):
        reach = _plan_range(searcher, queries, radius, recall, most / max(len(queries), source.rows or 0))
        for matches in within(searcher, queries, radius, reach):
            yield range_table(columns, matches.queries + first, matches.positions, matches.distances)
        advance(len(queries))


def _plan_range(searcher: Searcher, queries: Vectors, radius: float, recall: float, most_each: float) -> Reach | None:
    order = np.random.default_rng(0).permutation(len(queries))
    approximate = recall < 1 and len(queries) > SAMPLE_QUERIES // 2
    if not approximate and most_each >= searcher.scope.rows:
        return None
    for count in (32, SAMPLE_QUERIES // 4)[: 1 + approximate]:
        sample = queries[order[:count]]
        counts = count_within(searcher, sample, radius, None, None)
        joins.refuse_too_many(counts.mean() * len(queries), most_each * len(queries), radius)
    return find_reach(searcher, sample, None, counts, radius, recall) if approximate else None


def graph(searcher: Searcher, k: int, effort: Effort, rows: slice, advance: Advance) -> Iterator[pa.Table]:
    found = joins.neighbours(searcher, range(searcher.scope.rows)[rows], k, effort, advance)
    for positions, nearest in itertools.chain([(_NONE, Nearest.empty(0, 1))], found):
        yield graph_table(searcher.scope.snapshot.columns, positions, nearest)


def pairs(
    searcher: Searcher, radius: float, reach: Reach | None, most: float, rows: slice, advance: Advance
) -> Iterator[pa.Table]:
    found = joins.close_pairs(searcher, range(searcher.scope.rows)[rows], radius, reach, advance)
    parts = itertools.chain([(_NONE, _NONE, _NO_DISTANCES)], found)
    return limited((pair_table(searcher.scope.snapshot.columns, *part) for part in parts), most, radius)


def groups(searcher: Searcher, radius: float, recall: float, rows: slice, advance: Advance) -> Iterator[pa.Table]:
    """Groups reach across any range of rows, so this stream always covers all."""
    yield from group_tables(searcher.scope.snapshot.columns, joins.groups(searcher, radius, recall, advance))


def limited(tables: Iterable[pa.Table], most: float, radius: float) -> Iterator[pa.Table]:
    """The sample behind an early refusal can miss a dense clump, so the count is watched as it grows too."""
    rows = 0
    for table in tables:
        rows += len(table)
        joins.refuse_too_many(rows, most, radius)
        yield table


def _chunk_bytes(searcher: Searcher) -> int:
    return min(QUERY_CHUNK_BYTES, (searcher.memory or 8 * QUERY_CHUNK_BYTES) // 8)


def _batches(searcher: Searcher, source: Source, rows: slice) -> Iterator[tuple[int, Vectors]]:
    form = searcher.scope.snapshot.manifest.form
    return query_batches(source, form, _chunk_bytes(searcher), rows.start, rows.stop, searcher.threads)
