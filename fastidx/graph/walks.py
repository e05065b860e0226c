"""Searches by walks on the graph. Rows that were added after it was built are scanned."""

import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastidx._util.lazy import cached_property
from fastidx._util.threads import map_threads, spans
from fastidx.arrays import Blocks, Found, Nearest, Sketches, Stop
from fastidx.context import Context
from fastidx.effort import Effort, Walk
from fastidx.graph.file import GraphFile
from fastidx.ivf.candidates import Request, UnlikeRowsError
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.sketches import StoredSketches
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.graph.searching import Added, Finding, search_graph
from fastidx.kernels.cpu.graph.walk import Path, Walking
from fastidx.kernels.cpu.join.records import as_sketches
from fastidx.kernels.cpu.runtime.bound import BoundKernel
from fastidx.kernels.cpu.search.adapting import Adaptation
from fastidx.kernels.cpu.search.few import CAUTION, WALKED, WORK_FIELDS
from fastidx.kernels.cpu.search.hiding import as_words
from fastidx.kernels.cpu.search.scan import (
    RANGE,
    ScanRoom,
    directory_entry,
    new_candidates,
)
from fastidx.kernels.cpu.search.score import Queries
from fastidx.store.vectors import DenseVectors
from fastidx.vectors.base import Vectors
from fastidx.views.distances import measuring
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView, OfView

_AT_ONCE = 48  # queries: more cost less Python, and leave a thread idle for longer at the end [graph]
_TILE = 12  # queries that share each read of the basis, and of the added rows
THIN = 1 / 3  # of the usual share of rows that pass a filter: where fewer do, a walk loses its way [upkeep]
_MOST_KEPT = 16  # kinds of search


class BoundSearch(NamedTuple):
    """One thread's compiled search, and its record of what it read while files are unchecked."""

    kernel: BoundKernel
    log: np.ndarray


class Graph(OfView):
    """The graph as one view has it. Rows outside the view are walked through, and never returned."""

    def __init__(self, view: IndexView) -> None:
        self._view: IndexView = weakref.proxy(view)
        self.file, self._segments = GraphFile.of(view.snapshot), view.snapshot.manifest.graph_segments
        adaptation = Adaptation(**view.snapshot.manifest.calibration.get("adaptation", {}))
        self._noise = BucketLayout.of(view).noise(adaptation)
        self._idle: dict[tuple, list[BoundSearch]] = {}
        self.first_added = int(view.snapshot.bases[self._segments])

    @cached_property
    def _shown(self) -> np.ndarray:
        masks, segments = self._view.masks[: self._segments], self._view.snapshot.segments
        if all(mask is None for mask in masks):
            return np.empty(0, np.int32)
        return as_words(
            np.concatenate(
                [np.ones(s.rows, np.bool_) if m is None else m for s, m in zip(segments, masks, strict=False)]
            )
        )

    @cached_property
    def _added_blocks(self) -> tuple[Blocks, int] | None:
        """A copy of the added rows' sketches, side by side."""
        if self._view.rows_before(self.first_added) == self._view.rows:
            return None
        masks = [np.zeros(0, np.bool_)] * self._segments + list(self._view.masks[self._segments :])
        stored = StoredSketches(ViewReader(added := IndexView(self._view.snapshot, masks), Context(1)))
        numbers = np.arange(added.rows)
        return to_blocks(as_sketches(stored.records(numbers)), numbers, stored.positions - self.first_added), added.rows

    def walking(self, k: int, stop: Stop, least_shown: float = 0.0) -> Walking:
        nodes = self.file.nodes
        return Walking(
            nodes,
            self._shown,
            least_shown,
            self._view.quantizer.residual_cosine,
            stop,
            Path.empty(nodes, k, stop.most_hops),
        )

    def bound(self, k: int, walk: Walk, dtype: np.dtype, tile: int, logs: bool = False) -> BoundSearch:
        view, none = self._view, np.empty(0, np.int64)
        rows, sketches = (
            np.empty((tile, view.snapshot.vectors.row_values), dtype),
            Sketches.empty(tile, view.quantizer.width),
        )
        directory = ranges = np.zeros((0, RANGE), np.int64)
        if (blocks := self._added_blocks) is not None:
            directory, ranges = (
                np.array([directory_entry(blocks[0], none, none, self.first_added)]),
                np.array([[0, 0, blocks[1], 0, 0]]),
            )
        added = Added(directory, ranges, np.arange(tile), Queries.empty(sketches.codes), ScanRoom.empty().scores)
        found, log = (
            new_candidates(tile, k, walk.depth),
            np.empty((2, 1 + logs * _AT_ONCE * max(walk.stop.most_hops, walk.depth)), np.int64),
        )
        finding = Finding(
            self.walking(k, walk.stop, THIN * view.density),
            self._noise.for_k(k),
            walk.margin,
            walk.care,
            added,
            sketches,
            found,
            log,
        )
        value = (
            view.quantizer.sketching(rows)._replace(basis=view.quantizer.half_basis),
            finding,
            measuring(view, dtype, found.positions.shape[1], 0),
        )
        return BoundSearch(
            BoundKernel(search_graph, value, rows, *Nearest.empty(1, 1), np.empty((1, 1)), keeps=blocks), log
        )

    def wider(self, effort: Effort) -> Effort:
        return effort._replace(walk=None)

    instead = wider

    def search(
        self,
        reader: ViewReader,
        queries: Vectors,
        k: int,
        radius: float,
        requests: Sequence[Request],
        most_caution: float,
    ) -> list[Found]:
        """Later requests are samples of the first. They go first, and show early if the queries are unlike the rows."""
        out = [Found.empty(len(numbers), k, radius) for numbers, _ in requests]
        works = [np.empty((len(numbers), WORK_FIELDS)) for numbers, _ in requests]

        def answer(task: tuple[int, slice]) -> None:
            (number, part), (numbers, effort) = task, requests[task[0]]
            assert effort.walk is not None
            rows = np.asarray(queries[numbers[part]] if number else queries[part])
            self._answer(rows, effort.walk, out[number].nearest.pick(part), works[number][part])
            if number and not part.start and works[number][part, CAUTION].mean() > most_caution:
                raise UnlikeRowsError

        sizes = [
            _AT_ONCE if number else min(_AT_ONCE, max(_TILE, len(queries) // reader.threads))
            for number in range(len(out))
        ]
        tasks = [
            (number, part) for number in reversed(range(len(out))) for part in spans(len(works[number]), sizes[number])
        ]
        map_threads(answer, tasks, reader.threads)
        for found, work in zip(out, works, strict=True):
            found.work[:], found.gave_up[:], found.cautions[:] = work.T[:3], work[:, WALKED] == 0, work[:, CAUTION]
        return out

    def _answer(self, rows: np.ndarray, walk: Walk, nearest: Nearest, work: np.ndarray) -> None:
        vectors, k = self._view.snapshot.vectors, nearest.positions.shape[1]
        dtype = np.result_type(np.float32, rows.dtype)
        logs = not (self.file.file.is_ready and self._view.snapshot.has_ready("vectors"))
        if len(self._idle) > _MOST_KEPT:
            self._idle.clear()
        idle = self._idle.setdefault((k, walk, dtype, logs), [])
        try:
            search = idle.pop()
        except IndexError:
            search = self.bound(k, walk, dtype, _TILE, logs)
        search.kernel.call(np.require(rows, dtype, ["C", "A"]), *nearest, work)
        if logs:
            nodes, positions = (own[1 : 1 + own[0]] for own in search.log)
            self.file.check(nodes)
            assert isinstance(vectors, DenseVectors)
            with vectors.run_groups(None)[0].loaded(positions.view, vectors.dimension):
                pass
        idle.append(search)
