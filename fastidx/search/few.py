"""Answers a few dense queries in one compiled call. The steps of a batch would spend longer in Python than at work."""

import contextlib
import math
from typing import Any

import numpy as np

from fastidx._util.threads import map_spans
from fastidx.arrays import Nearest, Probes, Sketches, Work
from fastidx.effort import EXACT, Effort
from fastidx.ivf.candidates import first_rank
from fastidx.ivf.kmeans import TreeProber
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.model import BucketModel
from fastidx.kernels.cpu.runtime.bound import BoundKernel
from fastidx.kernels.cpu.runtime.memory import address_of, aligned_empty, loadable
from fastidx.kernels.cpu.search import few
from fastidx.kernels.cpu.search.adapting import Rule
from fastidx.kernels.cpu.search.rerank import compiled, pair_room
from fastidx.kernels.cpu.search.scan import ScanRoom, new_candidates
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.tree import Ranking, new_descent, query_beam
from fastidx.results.hits import Hits
from fastidx.search.options import SearchOptions, plan
from fastidx.store.vectors import DenseVectors
from fastidx.views.distances import takes_float32
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView, OfView

_MOST_QUERIES, _FEWEST_PER_THREAD = 100, 4  # more share enough buckets to gain from a batch [peers]
_MOST_PROBES, _MOST_DEPTH = 4096, 1 << 14  # past these, Python's share is small [peers]
_MOST_KEPT = 32  # kinds of search, for each view
_FLOAT32 = np.dtype(np.float32)


class _Calls(OfView):
    """The compiled calls of one view that no thread is using, by the options of a search.

    None stands for a kind of search that they cannot do.
    """

    def __init__(self, view: IndexView) -> None:
        self.idle: dict[tuple, list[BoundKernel | None]] = {}
        shape = view.snapshot.manifest.shape
        self.flat = 1, math.prod(shape)
        self.shapes_of_one = {shape, self.flat[1:], (1, *shape), self.flat}

    def idle_for(self, options: tuple) -> list[BoundKernel | None]:
        if len(self.idle) > _MOST_KEPT:
            self.idle.clear()
        return self.idle.setdefault(options, [])


def search_one(view: IndexView, query: Any, arguments: tuple) -> Hits | None:
    """The hits of one float32 query, with as little Python as can be, if its arguments have been `remember`ed.

    They are k, recall, probes, rerank, exact, threads and memory, as they were given.
    """
    if type(query) is not np.ndarray or query.dtype != _FLOAT32 or not query.flags.c_contiguous:
        return None
    calls, asked = _Calls.of(view), (arguments, *map(type, arguments))  # as True == 1
    if query.shape not in calls.shapes_of_one or not query.flags.aligned:
        return None
    view.snapshot.check_linked()
    try:
        call = (idle := calls.idle[asked]).pop()
    except (LookupError, TypeError):  # the arguments are new, or not even hashable; or other threads have the calls
        return None
    answer = _called(call, query.reshape(calls.flat), arguments[0])
    idle.append(call)
    return answer and Hits(answer[0], answer[1], arguments[0], view.snapshot.columns, is_full=True)


def remember(reader: ViewReader, options: SearchOptions, arguments: tuple) -> None:
    """Let `search_one` use the calls for some options, now that the arguments have proved to mean those."""
    calls = _Calls.of(reader.view)
    if reader.window is None and options in calls.idle and not (options.recall and options.is_by_hand):
        with contextlib.suppress(TypeError, KeyError):
            calls.idle[arguments, *map(type, arguments)] = calls.idle[options]


def search_few(reader: ViewReader, rows: np.ndarray, options: SearchOptions) -> tuple[Nearest, Work] | None:
    """The answer to some unchecked float32 queries, or None if they need the path of a batch."""
    view, count = reader.view, len(rows)
    if not 0 < count <= _MOST_QUERIES or reader.window or options.k > view.rows or not view.snapshot.is_ready:
        return None
    if count < 2 * _FEWEST_PER_THREAD or reader.threads == 1:
        return _answer(view, rows, options)
    part = max(_FEWEST_PER_THREAD, -(-count // reader.threads))
    parts = map_spans(lambda span: _answer(view, rows[span], options), count, part, reader.threads)
    if None in parts:
        return None
    found, works = zip(*parts, strict=True)
    return Nearest.joined(found), Work().plus(*works)


def _answer(view: IndexView, rows: np.ndarray, options: SearchOptions) -> tuple[Nearest, Work] | None:
    idle = _Calls.of(view).idle_for(options)
    try:
        call = idle.pop()
    except IndexError:
        call = _prepared(view, rows, options.k, plan(view, options))
    answer = _called(call, rows, options.k)
    idle.append(call)
    return answer


def _called(call: BoundKernel | None, rows: np.ndarray, k: int) -> tuple[Nearest, Work] | None:
    distances, positions, work = np.empty((len(rows), k)), np.empty((len(rows), k), np.int64), np.empty(3, np.int64)
    if call is None or not call.call(rows, distances, positions, work):
        return None
    return Nearest(distances, positions), Work(*work.tolist())


def _prepared(view: IndexView, rows: np.ndarray, k: int, effort: Effort) -> BoundKernel | None:
    if (
        effort == EXACT
        or (layout := BucketLayout.of(view)).model.table_count > 1
        or not isinstance(layout.prober, TreeProber)
    ):
        return None
    vectors, effort = view.snapshot.vectors, effort.within(k, view.rows)
    rule = layout.rule(effort)
    assert isinstance(vectors, DenseVectors)
    if (
        len(vectors.run_groups(None)) > 1
        or not rule.first_probes
        or rule.listed > _MOST_PROBES
        or effort.rerank > _MOST_DEPTH
    ):
        return None
    probing = _probing(view, layout.prober.ranking, rule, k, effort.rerank)
    bound = view.quantizer.sketching(rows[:1]), probing, _measuring(view, vectors, probing.found.positions.shape[1])
    return BoundKernel(few.search_few, bound, rows, *Nearest.empty(1, 1), np.empty(3, np.int64))


def _probing(view: IndexView, ranking: Ranking, rule: Rule, k: int, depth: int) -> few.Probing:
    longest = max(rule.listed, min(rule.most, _MOST_PROBES))
    quantizer = view.quantizer
    sketches = Sketches.empty(1, quantizer.width)
    return few.Probing(
        rule,
        quantizer.residual_cosine,
        sketches,
        Queries.empty(sketches.codes),
        ranking,
        new_descent(ranking.tree, 1, query_beam(ranking.tree.beam, longest), ranking.tables),
        BucketLayout.of(view).directory,
        Probes.empty(np.array([rule.listed])),
        Probes.empty(np.array([longest])),
        np.zeros(longest, np.int64),
        np.ones(longest, np.int64),
        np.empty(1, np.int64),
        np.empty(1),
        ScanRoom.empty(),
        new_candidates(1, first_rank(rule, k, depth), depth, BucketModel.of(view).label_count > 1),
    )


def _measuring(view: IndexView, vectors: DenseVectors, most_listed: int) -> few.Measuring:
    (group,), tied = vectors.run_groups(None), view.metric.zero_query_distance
    query = aligned_empty((1, vectors.dimension), np.float32 if takes_float32(view, vectors) else np.float64)
    stored = group.runs, loadable(np.empty(0, group.dtype)), compiled(view.metric)
    return few.Measuring(*stored, query, address_of(query), pair_room(most_listed), np.nan if tied is None else tied)
