"""Exact search of sparse rows, in their inverted lists."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx._util.threads import map_spans, map_threads
from fastidx.arrays import Nearest, Postings
from fastidx.ivf.effort import Costs
from fastidx.kernels.cpu.runtime.compiler import formula_address
from fastidx.kernels.cpu.search.heap import sort_heaps
from fastidx.kernels.cpu.structured.postings import Formulas, Lists, Room, search_lists
from fastidx.sparse.inversion import invert, rows_at_once
from fastidx.store.segment import Segment
from fastidx.store.vectors import StructuredVectors
from fastidx.vectors.sparse import SparseRows
from fastidx.vectors.sparse_products import as_queries
from fastidx.views.view import IndexView

_BATCH_QUERIES, _FEWEST_PER_THREAD = 4096, 16
_INVERTING_COST = 30  # nanoseconds for each stored number
_INVERTING_BYTES = 1 << 28


class _Slab(NamedTuple):
    postings: Postings
    positions: np.ndarray | range
    extremes: tuple[float, float, float, float]
    segment: Segment | None  # whose file the lists lie in


def search_postings(
    view: IndexView, queries: SparseRows, k: int, radius: float, threads: int, window: int | None
) -> Nearest:
    nearest, vectors, metric = Nearest.empty(len(queries), k, radius), view.snapshot.vectors, view.metric
    assert isinstance(vectors, StructuredVectors)
    if not view.rows:
        return nearest
    formulas = Formulas(
        formula_address(metric.from_products), formula_address(metric.least_product), metric.ignores_length
    )
    slabs = _kept_slabs(view, len(queries), threads, window)

    def answer(batch: slice) -> None:
        own, found = as_queries(queries[batch]), nearest.pick(batch)
        columns, places = np.unique(own.indices, return_inverse=True)
        room = Room.empty(int(np.diff(own.indptr).max()))
        for postings, positions, extremes, segment in slabs or _slabs(view, len(queries), window):
            entries = postings.columns.searchsorted(columns)
            known = postings.columns.take(entries, mode="clip") == columns if len(postings.columns) else False
            rows = np.arange(positions.start, positions.stop) if isinstance(positions, range) else positions
            lists = Lists(postings, rows, np.where(known, entries, -1)[places], extremes, view.density < 1)
            search_lists(lists, own, vectors.runs, formulas, room, found)
            if window is not None:
                view.snapshot.release() if segment is None else segment.release("postings", "vectors")
        sort_heaps(found)

    map_spans(answer, len(queries), min(_BATCH_QUERIES, max(_FEWEST_PER_THREAD, -(-len(queries) // threads))), threads)
    return nearest


def _kept_slabs(view: IndexView, queries: int, threads: int, window: int | None) -> list[_Slab] | None:
    """None under a tight budget, where each is made when it is needed."""
    if window is not None:
        return None
    if view.postings is not None:
        return view.postings
    if _reads_stored(view, queries):
        slabs = list(_stored_slabs(view))
    else:
        slabs = map_threads(lambda positions: _inverted(view, positions, None), list(_stretches(view, None)), threads)
    view.postings = slabs
    return slabs


def _slabs(view: IndexView, queries: int, window: int | None) -> Iterator[_Slab]:
    if _reads_stored(view, queries):
        return _stored_slabs(view)
    return (_inverted(view, positions, window) for positions in _stretches(view, window))


def _reads_stored(view: IndexView, queries: int) -> bool:
    """Format 1 has no lists. Where a filter leaves few rows, making lists for them beats reading all."""
    inverting = _INVERTING_COST * view.rows * view.snapshot.vectors.row_values
    is_cheaper = inverting >= queries * Costs(view).all_lists * (1 - view.density)
    return is_cheaper and all("postings" in segment.files for segment in view.snapshot.segments)


def _stored_slabs(view: IndexView) -> Iterator[_Slab]:
    for segment, base, mask in view.used_segments():
        for postings, rows in segment.postings:
            if mask is not None:
                postings = postings._replace(common_lengths=postings.common_lengths.copy())
                postings.common_lengths[: len(rows)][~mask[rows.start : rows.stop]] = -np.inf
            if (postings.common_lengths >= 0).any():
                yield _Slab(postings, range(base + rows.start, base + rows.stop), _extremes(postings), segment)


def _stretches(view: IndexView, window: int | None) -> Iterator[np.ndarray]:
    most = rows_at_once(view.snapshot.vectors.row_values, window or _INVERTING_BYTES)
    return (view.positions(np.arange(first, min(first + most, view.rows))) for first in range(0, view.rows, most))


def _inverted(view: IndexView, positions: np.ndarray, window: int | None) -> _Slab:
    postings = invert(view.snapshot.vectors.take(positions, window), view.metric)  # type: ignore[arg-type]
    return _Slab(postings, positions, _extremes(postings), None)


def _extremes(postings: Postings) -> tuple[float, float, float, float]:
    shown = postings.common_lengths >= 0
    lengths, common = postings.lengths[shown], postings.common_lengths[shown]
    return float(lengths.min()), float(lengths.mean()), float(common.mean()), float(common.max())
