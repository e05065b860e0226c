"""A search from top to bottom: check the queries, plan, then probe, scan and re-rank them a batch at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from fastidx._util.progress import Advance
from fastidx._util.threads import spans
from fastidx.arrays import Nearest
from fastidx.kernels.cpu.encode.values import usable_rows
from fastidx.query.execution import Execution, chunk_bytes, read_queries
from fastidx.query.options import DEFAULT_RECALL, SearchOptions
from fastidx.query.parameters import ALWAYS_EXACT_ROWS, EXACT, Costs, SearchParameters, calibrated_parameters
from fastidx.query.searcher import Searcher
from fastidx.results.hits import Hits
from fastidx.results.tables import hit_table
from fastidx.store.manifest import Manifest
from fastidx.store.view import IndexView
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.sources import Source

_HITS_AT_ONCE = 1 << 20
_SURVEYED_QUERIES = 384
_EXACT_BELOW_SCANS = 0.25  # a filtered search goes exact when that costs less than this share of a full scan


def search(searcher: Searcher, queries: Any, column: Any, options: SearchOptions, execution: Execution) -> Hits | Path:
    snapshot, k = searcher.view.snapshot, options.k
    if execution.is_plain and (rows := _plain_queries(queries, snapshot.manifest)) is not None:
        return Hits(_answer(searcher, rows, options), k, snapshot.columns)
    from fastidx.sources.matching import open_queries

    source = open_queries(queries, snapshot.manifest, column)
    if execution.out is not None:
        return execution.write("searching", searcher, functools.partial(_hit_tables, options), source)
    with execution.results("searching", searcher, functools.partial(_answers, options), source) as answers:
        parts = [part for _, part in answers] or [Nearest.empty(0, min(k, searcher.view.rows))]
    nearest = parts[0] if len(parts) == 1 else Nearest(*map(np.concatenate, zip(*parts, strict=True)))
    return Hits(nearest, k, snapshot.columns)


def plan(view: IndexView, options: SearchOptions) -> SearchParameters:
    if options.exact:
        return EXACT
    if options.probes is not None and options.rerank is not None:
        return SearchParameters(int(options.probes), int(options.rerank))
    calibration = view.snapshot.manifest.calibration if view.rows > ALWAYS_EXACT_ROWS else {}
    if options.probes is None and options.rerank is None:
        return calibrated_parameters(calibration, options.k, options.recall or DEFAULT_RECALL)
    # The half that was left out is generous, so that the given half decides.
    rest = calibrated_parameters(calibration, options.k, options.recall or 0.99)
    return SearchParameters(int(options.probes or rest.probes), int(options.rerank or rest.rerank or view.rows))


def _answer(searcher: Searcher, queries: Vectors, options: SearchOptions) -> Nearest:
    parameters, by_recall = plan(searcher.view, options), options.probes is None and options.rerank is None
    if searcher.view.where is not None and parameters != EXACT and by_recall and len(queries):
        return _answer_filtered(searcher, queries, options.k, options.recall or DEFAULT_RECALL)
    return searcher.search(queries, options.k, parameters)


def _answer_filtered(searcher: Searcher, queries: Vectors, k: int, recall: float) -> Nearest:
    """The stored calibration knows nothing of a filter, so some of the queries are surveyed and calibrate the rest."""
    from fastidx.query.tuning.calibration import cheapest_parameters
    from fastidx.query.tuning.ground_truth import find_ground_truth

    costs, rows = Costs(searcher.view), searcher.view.rows
    if rows <= k or costs.exact < _EXACT_BELOW_SCANS * costs.full_scan:
        return searcher.search(queries, k, EXACT)
    chosen = np.zeros(len(queries), np.bool_)
    chosen[np.random.default_rng(0).permutation(len(queries))[:_SURVEYED_QUERIES]] = True
    found, nearest = find_ground_truth(searcher, queries[chosen], k), Nearest.empty(len(queries), k)
    nearest.put(chosen, Nearest(*(field[:, :k] for field in found.nearest)))
    if not chosen.all():
        ((parameters,),) = cheapest_parameters(searcher, queries[chosen], found, [k], [recall])
        nearest.put(~chosen, searcher.search(queries[~chosen], k, parameters))
    return nearest


def _answers(
    options: SearchOptions, searcher: Searcher, source: Source, advance: Advance
) -> Iterator[tuple[int, Nearest]]:
    """(the number of the first query, the answers to some)."""
    for first, queries in read_queries(searcher, source):
        for span in spans(len(queries), _HITS_AT_ONCE // options.k):
            yield first + span.start, _answer(searcher, queries[span], options)
            advance(span.stop - span.start)


def _hit_tables(options: SearchOptions, searcher: Searcher, source: Source, advance: Advance) -> Iterator[pa.Table]:
    snapshot = searcher.view.snapshot
    yield hit_table(snapshot.columns, Nearest.empty(0, 1), 0)
    # Every hit copies its row's kept columns.
    most = chunk_bytes(searcher) // (2 * options.k * (snapshot.columns.row_bytes + 32))
    for first, nearest in _answers(options, searcher, source, advance):
        for span in spans(len(nearest.positions), most):
            yield hit_table(snapshot.columns, nearest.pick(span), first + span.start)
            if searcher.window is not None:
                snapshot.release()


def _plain_queries(queries: Any, manifest: Manifest) -> np.ndarray | None:
    """The queries themselves if they need no reading: opening a source would double the time of a single one."""
    if type(queries) is not np.ndarray or manifest.form != "dense" or queries.dtype != np.float32:
        return None
    dimension, flags = math.prod(manifest.shape), queries.flags
    shapes = (manifest.shape, (dimension,))
    if not (flags.c_contiguous and flags.aligned and (queries.shape[1:] in shapes or queries.shape in shapes)):
        return None
    rows = queries.reshape(-1, dimension)
    return rows if len(rows) <= 64 and np.count_nonzero(usable_rows(rows)) == len(rows) else None
