"""The calls whose answers are tables that can be huge: range search, the neighbour graph, pairs and duplicates."""

import functools
import itertools
import logging
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx._util.progress import CLOSING_LOG, Advance
from fastidx.arrays import Matches, Nearest
from fastidx.context import Context
from fastidx.effort import EXACT
from fastidx.errors import InputError
from fastidx.io.places import Place
from fastidx.joins import groups, probing
from fastidx.joins.copies import Copies, Surplus, with_pairs_of_copies, without
from fastidx.joins.neighbours import BucketGraph
from fastidx.joins.pairs import plan_pairs
from fastidx.results.tables import graph_table, group_tables, pair_table, range_table
from fastidx.search.execution import Execution, Stream
from fastidx.search.options import DEFAULT_RECALL, Radius, SearchOptions, plan
from fastidx.search.queries import allowed_for, no_names, open_queries, read_queries
from fastidx.search.range import WithinRadius, at_most, refuse_too_many
from fastidx.search.searcher import Searcher
from fastidx.sources import Source

_BYTES_PER_RESULT = 64  # while a table is put together in memory
_MOST_SORTED = 1 << 22  # pairs, on their way to a file
_LINKAGES = {"connected": groups.connected, "representative": groups.represented}


def range_search(
    searcher: Searcher, queries: Any, column: Any, query_id: str | None, asked: Radius, execution: Execution
) -> pa.Table | Place:
    source, most = open_queries(searcher, queries, column, query_id, asked.keys), _most_results(searcher, execution)
    return execution.deliver("searching", searcher, functools.partial(_in_range, asked, most), source)


def knn_graph(searcher: Searcher, options: SearchOptions, execution: Execution) -> pa.Table | Place:
    execution.check()
    copies = Copies.of(searcher, options.keys)  # refuses a wrong column before any work is handed out
    earlier = copies.earlier()
    spare = np.flatnonzero(earlier >= options.k)
    searcher = without(searcher, copies.positions[spare])
    stream, method = _plan_graph(searcher, options, execution)
    if len(spare):
        spare = spare[copies.positions[spare].argsort()]
        models, places = np.unique(copies.positions[spare - earlier[spare] + options.k - 1], return_inverse=True)
        nearest = probing.neighbours_of(searcher, options, models)
        stream = functools.partial(Surplus(copies.positions[spare], places, nearest).merged, stream)
    logging.getLogger(CLOSING_LOG).info(method)
    return execution.deliver("linking", searcher, functools.partial(_graph, stream))


def _plan_graph(searcher: Searcher, options: SearchOptions, execution: Execution) -> tuple[Stream, str]:
    k, recall, effort = options.k, options.recall or DEFAULT_RECALL, plan(searcher.view, options)
    if options.keys:
        return functools.partial(probing.keyed_neighbours, options), "searched for every row by its keys"
    if execution.is_local and BucketGraph.suits(searcher, k, recall, effort):
        graph = BucketGraph(searcher, k, recall, effort)
        if graph.link():
            return graph.neighbours, "joined in overlapping buckets"
    method = "compared exactly" if effort == EXACT else "probed the index for every row"
    return functools.partial(probing.neighbours, k, effort), method


def pairs(searcher: Searcher, asked: Radius, execution: Execution) -> pa.Table | Place:
    execution.check()
    most = _most_results(searcher, execution)
    copies = Copies.of(searcher, asked.keys)
    refuse_too_many(float((copies.earlier() + 1)[copies.are_pairs(asked)].sum()), most, asked.radius)
    searcher = without(searcher, copies.positions)
    stream, method, _ = plan_pairs(searcher, asked, most)
    if len(copies.positions):
        stream = functools.partial(with_pairs_of_copies, copies, asked, stream)
    logging.getLogger(CLOSING_LOG).info(method)
    tables = functools.partial(_pairs, stream, asked.radius, most)
    watch = functools.partial(_limited, most, asked.radius)
    return execution.deliver("pairing", searcher, tables, watch=watch)


def duplicates(searcher: Searcher, asked: Radius, linkage: str, execution: Execution) -> pa.Table | Place:
    if not isinstance(linkage, str) or linkage not in _LINKAGES:
        raise InputError(f"linkage must be {' or '.join(map(repr, _LINKAGES))}, not {linkage!r}")
    execution.check()
    tables = group_tables(searcher.view.snapshot.columns, _LINKAGES[linkage](searcher, asked, execution))
    return execution.deliver("writing", Searcher(searcher.view, Context(1)), lambda *_: tables)


def _in_range(asked: Radius, most: float, searcher: Searcher, source: Source, advance: Advance) -> Iterator[pa.Table]:
    """Where the results are held in memory, they come by query and then by distance."""
    columns, count = searcher.view.snapshot.columns, 0
    yield range_table(columns, Matches.joined([]), no_names(source))
    for queries, names, keys in read_queries(searcher, source):
        collector = WithinRadius(asked.radius, asked.recall, most / max(len(queries), source.rows or 0))
        found = collector.collect(searcher, queries, allowed_for(searcher.view, asked.keys, keys))
        if most < np.inf or asked.keys:
            found = _sorted(at_most(most - count, asked.radius, found), most)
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
    held = most if most < np.inf else searcher.context.budget // (4 * _BYTES_PER_RESULT)
    for matches in _sorted(at_most(most, radius, stream(searcher, rows, advance)), most, held):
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
    return searcher.context.budget // _BYTES_PER_RESULT if execution.out is None else np.inf


def _limited(most: float, radius: float, tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """For the sum of what the workers of a cluster send."""
    rows = 0
    for table in tables:
        rows += len(table)
        refuse_too_many(rows, most, radius)
        yield table
