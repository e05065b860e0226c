"""Posting lists as a `Structure`. A search of them is exact."""

import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastidx import costs
from fastidx._util.progress import Advance
from fastidx._util.threads import map_spans, map_threads, spans
from fastidx.arrays import Nearest, Postings
from fastidx.costs import Costs
from fastidx.kernels.cpu.runtime.compiler import formula_address
from fastidx.kernels.cpu.search.heap import sort_heaps
from fastidx.kernels.cpu.structured.postings import Formulas, Lists, Room, search_lists
from fastidx.sparse.file import read_postings, write_postings
from fastidx.sparse.inversion import invert, rows_at_once, shared_columns
from fastidx.store.manifest import FileEntry, Manifest
from fastidx.store.segment import Segment
from fastidx.store.vectors import StructuredVectors
from fastidx.vectors.sparse_products import as_queries
from fastidx.views.reader import ViewReader
from fastidx.views.samples import ConsecutiveRows, Sample
from fastidx.views.view import IndexView

_BATCH_QUERIES, _FEWEST_PER_THREAD = 4096, 16  # a batch looks its columns up once in each slab [forms]
_INVERTING_BYTES = 1 << 28
_COUNTED_ROWS = 1024  # half a million pairs tell the mean of their shared columns well enough


class _Slab(NamedTuple):
    """The lists of some rows, ready for a search."""

    postings: Postings
    positions: np.ndarray | range
    extremes: tuple[float, float, float, float]


class PostingLists:
    """The structure that lists, for each column of sparse rows, the rows that have a value there."""

    def __init__(self, view: IndexView) -> None:
        self._view = view

    @staticmethod
    def is_in(manifest: Manifest) -> bool:
        return manifest.form == "sparse"

    @staticmethod
    def fit(reader: ViewReader, stem: Path, record: dict[str, Any]) -> dict[str, FileEntry]:
        record["shared_columns"] = shared_columns(Sample(reader).take(_COUNTED_ROWS))  # type: ignore[arg-type]
        return {}

    @staticmethod
    def write(reader: ViewReader, number: int, stem: Path, advance: Advance) -> dict[str, FileEntry]:
        if not reader.view.snapshot.manifest.lists:
            return {}
        read, view, threads = ConsecutiveRows(reader, number), reader.view, reader.threads
        most = rows_at_once(view.snapshot.vectors.row_values, reader.context.budget // 2 // threads)
        parts = spans(read.count, -(-read.count // -(-read.count // most)))

        def inverted() -> Iterator[Postings]:
            for wave in spans(len(parts), threads):
                yield from map_threads(lambda rows: invert(read(rows), view.metric), parts[wave], threads)  # type: ignore[arg-type]
                advance(parts[wave][-1].stop - parts[wave][0].start)

        return {"postings": write_postings(stem, inverted())}

    def open(self, segment: Segment) -> list[tuple[Postings, range]]:
        """(lists, their rows). A segment of format 1 has none."""
        if "postings" not in segment.files:
            return []
        return segment.remembered(Postings, lambda: read_postings(segment.files["postings"], segment.rows))

    def entries(self, segment: Segment, with_rows: bool) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """A bucket is a column, and a row is in one for each of its non-zeros."""
        for postings, own in self.open(segment):
            rows = postings.slots + np.int64(own.start) if with_rows else None
            yield postings.columns.astype(np.int64), postings.bounds, rows

    def search_exactly(self, reader: ViewReader, queries: Any, radius: float, out: Nearest) -> np.ndarray:
        view, vectors, metric = self._view, self._view.snapshot.vectors, self._view.metric
        assert isinstance(vectors, StructuredVectors)
        addresses = formula_address(metric.from_products), formula_address(metric.least_product)
        formulas = Formulas(*addresses, metric.ignores_length)
        slabs = functools.partial(self._stored_slabs if self._reads_stored(len(queries)) else self._new_slabs, reader)
        kept = None if reader.window else view.remembered(_Slab, lambda: list(slabs()))  # or each is made when needed

        def answer(batch: slice) -> None:
            own, found = as_queries(queries[batch]), out.pick(batch)
            columns, places = np.unique(own.indices, return_inverse=True)
            room = Room.empty(int(np.diff(own.indptr).max()))
            for postings, positions, extremes in kept or slabs():
                entries = postings.columns.searchsorted(columns)
                known = postings.columns.take(entries, mode="clip") == columns if len(postings.columns) else False
                rows = np.arange(positions.start, positions.stop) if isinstance(positions, range) else positions
                lists = Lists(postings, rows, np.where(known, entries, -1)[places], extremes, view.density < 1)
                search_lists(lists, own, vectors.runs, formulas, room, found)
                reader.release()
            sort_heaps(found)

        most = min(_BATCH_QUERIES, max(_FEWEST_PER_THREAD, -(-len(queries) // reader.threads)))
        map_spans(answer, len(queries), most, reader.threads)
        return np.ones(len(queries), np.bool_)

    def _reads_stored(self, queries: int) -> bool:
        """Where a filter leaves few rows, making lists for them beats reading all."""
        view = self._view
        inverting = costs.INVERTED_VALUE * view.rows * view.snapshot.vectors.row_values
        is_cheaper = inverting >= queries * Costs.of(view).all_lists * (1 - view.density)
        return is_cheaper and all("postings" in segment.files for segment in view.snapshot.segments)

    def _stored_slabs(self, reader: ViewReader) -> Iterator[_Slab]:
        for segment, base, mask in self._view.used_segments():
            for postings, rows in self.open(segment):
                if mask is not None:
                    postings = postings._replace(common_lengths=postings.common_lengths.copy())
                    postings.common_lengths[: len(rows)][~mask[rows.start : rows.stop]] = -np.inf
                if (postings.common_lengths >= 0).any():
                    yield _Slab(postings, range(base + rows.start, base + rows.stop), _extremes(postings))

    def _new_slabs(self, reader: ViewReader) -> Iterable[_Slab]:
        view = self._view

        def inverted(span: slice) -> _Slab:
            positions = view.positions(np.arange(span.start, span.stop))
            postings = invert(reader.stored(positions), view.metric)  # type: ignore[arg-type]
            return _Slab(postings, positions, _extremes(postings))

        parts = spans(view.rows, rows_at_once(view.snapshot.vectors.row_values, reader.window or _INVERTING_BYTES))
        return map(inverted, parts) if reader.window else map_threads(inverted, parts, reader.threads)


def _extremes(postings: Postings) -> tuple[float, float, float, float]:
    shown = postings.common_lengths >= 0
    lengths, common = postings.lengths[shown], postings.common_lengths[shown]
    return float(lengths.min()), float(lengths.mean()), float(common.mean()), float(common.max())
