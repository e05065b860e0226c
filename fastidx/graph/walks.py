"""Searches by walks on the graph. Rows that were added after it was built are scanned."""

import weakref
from collections.abc import Sequence

import numpy as np

from fastidx._util.lazy import cached_property
from fastidx._util.threads import map_threads, spans
from fastidx.arrays import Blocks, Candidates, Found, Sketches, Stop
from fastidx.context import Context
from fastidx.effort import Effort, Walk
from fastidx.graph.file import GraphFile
from fastidx.ivf.candidates import Request, UnlikeRowsError
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.sketches import StoredSketches
from fastidx.kernels.cpu.encode.interleave import to_blocks
from fastidx.kernels.cpu.graph.few import Finding
from fastidx.kernels.cpu.graph.searching import Walking, find_candidates
from fastidx.kernels.cpu.graph.walk import Path
from fastidx.kernels.cpu.join.records import as_sketches
from fastidx.kernels.cpu.search.hiding import as_words
from fastidx.kernels.cpu.search.scan import (
    RANGE,
    ScanRoom,
    capacity,
    directory_entry,
    new_candidates,
    scan_whole,
    settle,
)
from fastidx.kernels.cpu.search.score import Queries, as_queries
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView, OfView

_MOST_AT_ONCE, _PARTS_PER_THREAD = 512, 4  # queries: more cost less Python, and leave a thread idle for longer [peers]


class Graph(OfView):
    """The graph as one view has it. Rows outside the view are walked through, and never returned."""

    def __init__(self, view: IndexView) -> None:
        self._view: IndexView = weakref.proxy(view)
        self.file, self._segments = GraphFile.of(view.snapshot), view.snapshot.manifest.graph_segments
        self._noise = BucketLayout.of(view).noise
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

    @cached_property
    def added(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The directory and the slots for a scan of the rows that the graph lacks."""
        if self._added_blocks is None:
            return None
        (blocks, count), none = self._added_blocks, np.empty(0, np.int64)
        return np.array([directory_entry(blocks, none, none, self.first_added)]), np.array([0, count])

    def walking(self, k: int, stop: Stop, margin: float) -> Walking:
        view, nodes = self._view, self.file.nodes
        how = view.quantizer.residual_cosine, self._noise, margin, stop
        return Walking(nodes, self._shown, *how, Path.empty(nodes, k, stop.most_hops))

    def finding(self, k: int, walk: Walk) -> Finding:
        """For the compiled call that answers a few queries."""
        sketches, ranges = (
            Sketches.empty(1, self._view.quantizer.width),
            np.zeros((int(self.added is not None), RANGE), np.int64),
        )
        directory, slots = self.added or (ranges, 0)
        ranges[:, 1:3], ranges[:, 4] = slots, 1
        walking = self.walking(k, walk.stop, walk.margin), sketches, new_candidates(1, k, walk.depth), np.empty(1)
        scanning = directory, ranges, np.zeros(1, np.int64), Queries.empty(sketches.codes), ScanRoom.empty().scores
        return Finding(*walking, np.empty(0, np.int32), *scanning)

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
        out, quantizer = [Found.empty(len(numbers), k, radius) for numbers, _ in requests], reader.view.quantizer

        def answer(task: tuple[int, slice]) -> None:
            (number, part), (numbers, effort) = task, requests[task[0]]
            assert effort.walk is not None
            rows, found = queries[numbers[part]] if number else queries[part], out[number]
            candidates = self._candidates(sketches := quantizer.sketch(rows), k, effort.walk, found.cautions[part])
            if number and found.cautions[part].mean() > most_caution:
                raise UnlikeRowsError
            found.gave_up[part] = candidates.counts < 0
            counts = np.maximum(candidates.counts, 0, out=candidates.counts)
            if self.added is not None:
                scanning = as_queries(sketches, quantizer.residual_cosine, capped=True)
                scan_whole(*self.added, np.arange(len(rows)), scanning, candidates)
                settle(candidates, k)
            reader.refine(rows, candidates.positions, counts, found.nearest.pick(part))
            found.work[1:, part] = candidates.scanned, counts

        tasks = []
        for number, (numbers, effort) in reversed(list(enumerate(requests))):
            assert effort.walk is not None
            fitting = reader.batch_bytes // (12 * capacity(effort.walk.depth) + 4 * effort.walk.stop.most_hops)
            even = len(numbers) if number else max(8, -(-len(numbers) // (_PARTS_PER_THREAD * reader.threads)))
            tasks += [(number, part) for part in spans(len(numbers), min(_MOST_AT_ONCE, fitting, even))]
        map_threads(answer, tasks, reader.threads)
        return out

    def _candidates(self, sketches: Sketches, k: int, walk: Walk, cautions: np.ndarray) -> Candidates:
        found, is_checked = new_candidates(len(cautions), k, walk.depth), self.file.file.is_ready
        log = np.empty(0 if is_checked else len(cautions) * walk.stop.most_hops, np.int32)
        hops = find_candidates(self.walking(k, walk.stop, walk.margin), sketches, found, cautions, log)
        if not is_checked:
            self.file.check(log[:hops].astype(np.int64))
        return found
