"""The calls whose answers are tables that can be huge: range search, the neighbour graph, pairs and duplicates."""

from __future__ import annotations

import functools
import itertools
import logging
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.progress import CLOSING_LOG, Advance
from fastidx._util.resources import memory_budget
from fastidx.arrays import Matches, Nearest
from fastidx.errors import InputError
from fastidx.io.places import Place
from fastidx.ivf.effort import EXACT
from fastidx.joins import groups, probing
from fastidx.joins.graph import BucketGraph
from fastidx.joins.pairs import plan_pairs
from fastidx.results.tables import graph_table, group_tables, pair_table, range_table
from fastidx.search.execution import Execution, Stream, no_names, read_queries
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import DEFAULT_RECALL, Radius, SearchOptions
from fastidx.search.pipeline import plan
from fastidx.search.range import range_matches, refuse_too_many
from fastidx.search.searcher import Searcher
from fastidx.sources import Source

_BYTES_PER_RESULT = 64  # while a table is put together in memory
_MOST_SORTED = 1 << 22  # pairs, on their way to a file
_LINKAGES = {"connected": groups.connected, "representative": groups.represented}


def range_search(searcher: Searcher, source: Source, asked: Radius, execution: Execution) -> pa.Table | Place:
    most = _most_results(searcher, execution)
    return execution.deliver("searching", searcher, functools.partial(_in_range, asked, most), source)


def knn_graph(searcher: Searcher, options: SearchOptions, execution: Execution) -> pa.Table | Place:
    execution.check()
    k, recall, parameters = options.k, options.recall or DEFAULT_RECALL, plan(searcher.view, options)
    stream: Stream = functools.partial(probing.neighbours, k, parameters)
    method = "compared exactly" if parameters == EXACT else "probed the index for every row"
    if options.keys:
        KeyOrder.of(searcher.view, options.keys)  # refuses a wrong column before any work is handed out
        stream, method = functools.partial(probing.keyed_neighbours, options), "searched for every row by its keys"
    elif execution.is_local and BucketGraph.suits(searcher, k, recall, parameters):
        graph = BucketGraph(searcher, k, recall, parameters)
        if graph.link():
            stream, method = graph.neighbours, "joined in overlapping buckets"
    logging.getLogger(CLOSING_LOG).info(method)
    return execution.deliver("linking", searcher, functools.partial(_graph, stream))


def pairs(searcher: Searcher, asked: Radius, execution: Execution) -> pa.Table | Place:
    execution.check()
    most = _most_results(searcher, execution)
    stream, method = plan_pairs(searcher, asked, most)
    logging.getLogger(CLOSING_LOG).info(method)
    tables, watch = (
        functools.partial(_pairs, stream, asked.radius, most),
        functools.partial(_limited, most, asked.radius),
    )
    return execution.deliver("pairing", searcher, tables, watch=watch)


def duplicates(searcher: Searcher, asked: Radius, linkage: str, execution: Execution) -> pa.Table | Place:
    if not isinstance(linkage, str) or linkage not in _LINKAGES:
        raise InputError(f"linkage must be {' or '.join(map(repr, _LINKAGES))}, not {linkage!r}")
    execution.check()
    tables = group_tables(searcher.view.snapshot.columns, _LINKAGES[linkage](searcher, asked, execution))
    return Execution(execution.out, False).deliver("writing", searcher, lambda *_: tables)


def _in_range(asked: Radius, most: float, searcher: Searcher, source: Source, advance: Advance) -> Iterator[pa.Table]:
    """Where the results are held in memory, they come by query and then by distance."""
    columns, count = searcher.view.snapshot.columns, 0
    order = KeyOrder.of(searcher.view, asked.keys) if asked.keys else None
    yield range_table(columns, Matches.joined([]), no_names(source))
    for queries, names, keys in read_queries(searcher, source):
        allowed = order.for_queries(keys) if order else None
        most_each = most / max(len(queries), source.rows or 0)
        found = range_matches(searcher, queries, allowed, asked.radius, asked.recall, None, most_each)
        if most < np.inf or order:
            found = _sorted(groups.at_most(most - count, asked.radius, found), most)
        for matches in found:
            count += len(matches.queries)
            yield range_table(columns, matches, names)
        advance(len(queries))


def _graph(stream: Stream, searcher: Searcher, rows: range, advance: Advance) -> Iterator[pa.Table]:
    found = itertools.chain([(np.empty(0, np.int64), Nearest.empty(0, 1))], stream(searcher, rows, advance))
    for positions, nearest in found:
        yield graph_table(searcher.view.snapshot.columns, positions, nearest)


def _pairs(
    stream: Stream, radius: float, most: float, searcher: Searcher, rows: range, advance: Advance
) -> Iterator[pa.Table]:
    held = most if most < np.inf else memory_budget(searcher.memory) // (4 * _BYTES_PER_RESULT)
    for matches in _sorted(groups.at_most(most, radius, stream(searcher, rows, advance)), most, held):
        yield pair_table(searcher.view.snapshot.columns, matches)


def _sorted(found: Iterator[Matches], most: float, held: float = _MOST_SORTED // 4) -> Iterator[Matches]:
    """At least one part. All is sorted at once if there is a `most`, and otherwise as much as may be `held`."""
    waiting: list[Matches] = []
    count, held = 0, min(held, _MOST_SORTED) if most == np.inf else np.inf
    for matches in itertools.chain(found, [None]):
        if matches is not None:
            waiting.append(matches)
            count += len(matches.queries)
        if matches is None or count > held:
            joined, waiting, count = Matches.joined(waiting), [], 0
            yield joined.pick(np.lexsort([joined.positions, joined.distances, joined.queries]))


def _most_results(searcher: Searcher, execution: Execution) -> float:
    return memory_budget(searcher.memory) // _BYTES_PER_RESULT if execution.out is None else np.inf


def _limited(most: float, radius: float, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """For the sum of what the workers of a cluster send."""
    rows = 0
    for table in tables:
        rows += len(table)
        refuse_too_many(rows, most, radius)
        yield table
