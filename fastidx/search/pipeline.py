"""A search from top to bottom: check the queries, plan, then probe, scan and re-rank them a batch at a time."""

from __future__ import annotations

import contextlib
import functools
import logging
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from fastidx._util.progress import CLOSING_LOG, Advance, bar
from fastidx._util.scrambling import sampled_numbers
from fastidx._util.threads import spans
from fastidx.arrays import Nearest, Work
from fastidx.io.places import Place
from fastidx.ivf.effort import ALWAYS_EXACT_ROWS, EXACT, SearchParameters, calibrated_parameters
from fastidx.results.hits import Hits
from fastidx.results.tables import QueryNames, hit_table
from fastidx.search.execution import Execution, chunk_bytes, no_names, open_queries, read_queries
from fastidx.search.few import search_few
from fastidx.search.options import DEFAULT_RECALL, SearchOptions
from fastidx.search.recall.self_check import FEWEST_CHECKED, MOST_SAMPLED, SelfCheck
from fastidx.search.searcher import Searcher
from fastidx.store.manifest import Manifest
from fastidx.vectors.base import Vectors, joined
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from fastidx.search.keys.order import KeyRanges
    from fastidx.sources import Source

_HITS_AT_ONCE = 1 << 20
_MOST_PLAIN_QUERIES = 256
_UNCHECKED_RAISE = 2.0


def search(
    searcher: Searcher, queries: Any, column: Any, query_id: str | None, options: SearchOptions, execution: Execution
) -> Hits | Place:
    snapshot, k = searcher.view.snapshot, options.k
    if options.recall is not None and options.probes is not None and options.rerank is not None:
        logging.getLogger("fastidx").warning("fastidx: recall is ignored, because probes and rerank are both given")
    is_plain = execution.is_plain and query_id is None and not options.keys
    rows = _plain_queries(queries, snapshot.manifest) if is_plain else None
    if rows is not None and (answer := search_few(searcher, rows, options, plan)):
        return Hits(*answer, k, snapshot.columns)
    parameters = plan(searcher.view, options)
    if rows is not None and _are_usable(rows):
        return Hits(*searcher.search(rows, k, parameters), k, snapshot.columns)
    from fastidx.sources.sampling import rereadable

    opened = open_queries(searcher, queries, column, query_id, options.keys)
    execution.check(opened)
    checks = _is_checked(options, parameters, opened.rows) and not options.keys
    if checks and is_plain and _fits_one_batch(searcher, opened, k):
        nearest, work, recall = _search_checked(searcher, opened, options, parameters, execution)
        return Hits(nearest, work, k, snapshot.columns, _logged(recall))
    with rereadable(opened, chunk_bytes(searcher)) if checks else contextlib.nullcontext(opened) as source:
        parameters, measured = _checked(searcher, source, options, parameters) if checks else (parameters, None)
        if execution.out is not None:
            return execution.write("searching", searcher, functools.partial(_hit_tables, options, parameters), source)
        stream = functools.partial(_answers, options, parameters)
        with execution.results("searching", searcher, stream, source) as answers:
            parts = list(answers) or [(no_names(source).ids, Nearest.empty(0, min(k, searcher.view.rows)), Work())]
    ids, found, works = zip(*parts, strict=True)
    query_ids = None if query_id is None else pa.concat_arrays(ids)
    return Hits(Nearest.joined(found), Work().plus(*works), k, snapshot.columns, measured, query_ids)


def plan(view: IndexView, options: SearchOptions) -> SearchParameters:
    if options.exact or not view.snapshot.manifest.is_sketched:
        return EXACT
    if options.probes is not None and options.rerank is not None:
        return SearchParameters(int(options.probes), int(options.rerank))
    calibration = view.snapshot.manifest.calibration if view.rows > ALWAYS_EXACT_ROWS else {}
    if options.probes is None and options.rerank is None:
        return calibrated_parameters(calibration, options.k, options.recall or DEFAULT_RECALL)
    # The half that was left out is generous, so that the given half decides.
    rest = calibrated_parameters(calibration, options.k, options.recall or 0.99)
    if options.rerank is None:
        return SearchParameters(int(options.probes or 0), rest.rerank or view.rows)
    return rest._replace(rerank=int(options.rerank), margin=math.inf)


def _fits_one_batch(searcher: Searcher, source: Source, k: int) -> bool:
    row_bytes = 8 * searcher.view.snapshot.vectors.row_values
    most = min(_HITS_AT_ONCE // k, 2 * chunk_bytes(searcher) // row_bytes)
    return source.rows is not None and source.rows <= most and source.form == searcher.view.snapshot.manifest.form


def _search_checked(
    searcher: Searcher, source: Source, options: SearchOptions, parameters: SearchParameters, execution: Execution
) -> tuple[Nearest, Work, float]:
    with bar(execution.progress, "searching", source.rows) as advance:
        parts = [batch.vectors for batch in read_queries(searcher, source)]
        queries = parts[0] if len(parts) == 1 else joined(parts)
        answer = _self_check(searcher, queries, options, parameters).search(queries)
        advance(len(queries))
    return answer


def _is_checked(options: SearchOptions, parameters: SearchParameters, count: int | None) -> bool:
    by_hand = options.probes is not None or options.rerank is not None
    return not by_hand and parameters != EXACT and (count is None or count >= FEWEST_CHECKED)


def _self_check(
    searcher: Searcher, queries: Vectors, options: SearchOptions, parameters: SearchParameters
) -> SelfCheck:
    count, recall = len(queries), options.recall or DEFAULT_RECALL
    return SelfCheck(searcher, lambda n: queries[sampled_numbers(count, n)], count, options.k, recall, parameters)


def search_by_keys(
    searcher: Searcher, queries: Vectors, allowed: KeyRanges, options: SearchOptions
) -> tuple[Nearest, Work]:
    from fastidx.search.keys.pieces import keyed_nearest

    def in_view(among: Searcher, numbers: np.ndarray) -> tuple[Nearest, Work]:
        asked, parameters = queries[numbers], plan(among.view, options)
        if _is_checked(options, parameters, len(asked)):
            return _self_check(among, asked, options, parameters).search(asked)[:2]
        if _is_checked(options, parameters, None):  # a piece too small to check must not pull its batch down
            parameters = parameters.raised(_UNCHECKED_RAISE)
        return among.search(asked, options.k, parameters)

    return keyed_nearest(searcher, queries, allowed, options.k, in_view)


def _checked(
    searcher: Searcher, source: Source, options: SearchOptions, parameters: SearchParameters
) -> tuple[SearchParameters, float | None]:
    """(the effort for the queries, the recall measured on a sample if they are enough to be checked)."""
    from fastidx.sources.sampling import sample_of

    form, recall = searcher.view.snapshot.manifest.coerced_form, options.recall or DEFAULT_RECALL
    drawn, count = sample_of(source, form, MOST_SAMPLED, chunk_bytes(searcher))
    if drawn is None or count < FEWEST_CHECKED:
        return parameters, None
    parameters, measured = SelfCheck(searcher, lambda n: drawn[:n], count, options.k, recall, parameters).parameters()
    return parameters, _logged(measured)


def _logged(measured: float) -> float:
    logging.getLogger(CLOSING_LOG).info("recall %.3f, measured on a sample of the queries", measured)
    return measured


def _named_answers(
    options: SearchOptions, parameters: SearchParameters, searcher: Searcher, source: Source, advance: Advance
) -> Iterator[tuple[QueryNames, Nearest, Work]]:
    for batch in read_queries(searcher, source):
        for span in spans(len(batch.vectors), _HITS_AT_ONCE // options.k):
            if options.keys:
                from fastidx.search.keys.order import KeyOrder

                assert batch.columns is not None
                allowed = KeyOrder.of(searcher.view, options.keys).for_queries(batch.columns[span])
                answer = search_by_keys(searcher, batch.vectors[span], allowed, options)
            else:
                answer = searcher.search(batch.vectors[span], options.k, parameters)
            yield batch.names.after(span.start), *answer
            advance(span.stop - span.start)


def _answers(*arguments: Any) -> Iterator[tuple[pa.Array | None, Nearest, Work]]:
    """(the ids of some queries if they have any, their answers, what those took)."""
    for names, nearest, work in _named_answers(*arguments):
        yield None if names.ids is None else names.ids[: len(nearest.positions)], nearest, work


def _hit_tables(
    options: SearchOptions, parameters: SearchParameters, searcher: Searcher, source: Source, advance: Advance
) -> Iterator[pa.Table]:
    snapshot = searcher.view.snapshot
    yield hit_table(snapshot.columns, Nearest.empty(0, 1), no_names(source))
    # Every hit copies its row's kept columns.
    most = chunk_bytes(searcher) // (2 * options.k * (snapshot.columns.row_bytes + 32))
    for names, nearest, _ in _named_answers(options, parameters, searcher, source, advance):
        for span in spans(len(nearest.positions), most):
            yield hit_table(snapshot.columns, nearest.pick(span), names.after(span.start))
            if searcher.window is not None:
                snapshot.release()


def _plain_queries(queries: Any, manifest: Manifest) -> np.ndarray | None:
    """The queries themselves if they need no reading: opening a source takes longer than answering a few."""
    if type(queries) is not np.ndarray or manifest.coerced_form != "dense" or queries.dtype != np.float32:
        return None
    shape, flags = manifest.shape, queries.flags
    if not (flags.c_contiguous and flags.aligned):
        return None
    if len(shape) == 1 and queries.shape == shape:
        return queries[None]
    shapes = shape, (math.prod(shape),)
    if not (queries.shape[1:] in shapes or queries.shape in shapes):
        return None
    rows = queries.reshape(-1, *shapes[1])
    return rows if len(rows) <= _MOST_PLAIN_QUERIES else None


def _are_usable(rows: np.ndarray) -> bool:
    from fastidx.kernels.cpu.encode.values import usable_rows

    return bool(usable_rows(rows).all())
