"""Pushes the rows of chosen buckets, or of all, to a batch of queries."""

import functools
from collections.abc import Iterator

import numpy as np

from fastidx._util.ranges import cuts, ranges
from fastidx.arrays import Candidates, Visits
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.slabs import Slab
from fastidx.kernels.cpu.encode.interleave import gather_blocks
from fastidx.kernels.cpu.search.scan import RANGE, ScanRoom, directory_entry, scan_ranges, scan_visits, scan_whole
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.visits import group_visits
from fastidx.store.mapped import Ranges, joined_ranges, loaded
from fastidx.views.reader import ViewReader

_GATHERED_ROWS = 4096  # a gathered piece stays in the second-level cache until it is scanned


class Scanner:
    """Scans buckets for a batch of queries, on one thread."""

    def __init__(self, reader: ViewReader, queries: Queries) -> None:
        self._reader, self._layout, self._queries = reader, BucketLayout.of(reader.view), queries
        self._room = ScanRoom.empty()

    def visit(
        self, chosen: np.ndarray, labels: np.ndarray, starts: np.ndarray, stops: np.ndarray, found: Candidates
    ) -> None:
        """Query chosen[i] scans the buckets labels[starts[i]:stops[i]]."""
        layout, partitioner = self._layout, self._layout.partitioner
        visits = group_visits(labels, starts, stops, partitioner.most_probes if partitioner.buckets else len(labels))
        chosen.take(visits.queries, out=visits.queries, mode="clip")
        if self._reader.window is None and layout.model.table_count == 1:
            files = (segment.files["sketches"] for _, _, segment in layout.unloaded_slabs)
            with loaded(files, lambda: joined_ranges(_visited(slab, visits) for slab, _, _ in layout.unloaded_slabs)):
                scan_visits(layout.directory, visits, self._queries, found, self._room)
            return
        for entry, slab, base in self._slabs(visits):
            scan_visits(entry, visits, self._queries, found, self._room)
            if len(slab.members):
                self._gather(slab, base, _scattered_ranges(slab, visits), visits.queries, found)

    def visit_all(self, chosen: np.ndarray, found: Candidates) -> None:
        for entry, slab, _ in self._slabs():
            scan_whole(entry, slab.each_row_once(), chosen, self._queries, found)

    def _gather(self, slab: Slab, base: int, wanted: np.ndarray, visitors: np.ndarray, found: Candidates) -> None:
        """Copy the rows of some ranges side by side, and scan them there."""
        for part in cuts(wanted[:, 2] - wanted[:, 1], _GATHERED_ROWS):
            piece, sizes = wanted[part], wanted[part, 2] - wanted[part, 1]
            blocks = gather_blocks(slab.blocks, slab.slots(ranges(piece[:, 1], sizes)))
            entry = np.array([directory_entry(blocks, visitors, visitors, base)])
            piece[:, 1], piece[:, 2] = sizes.cumsum() - sizes, sizes.cumsum()
            scan_ranges(entry, piece, visitors, self._queries, found, self._room.scores)

    def _slabs(self, visits: Visits | None = None) -> Iterator[tuple[np.ndarray, Slab, int]]:
        """(a directory of just the slab, the slab, its segment's first position), loaded for the visits or whole."""
        for number, (slab, base, segment) in enumerate(self._layout.unloaded_slabs):
            with loaded([segment.files["sketches"]], functools.partial(_visited, slab, visits)):
                yield self._layout.directory[number : number + 1], slab, base
            self._reader.release(segment)


def _visited(slab: Slab, visits: Visits | None) -> Ranges:
    if visits is None or len(slab.members):  # the rows of a further table's bucket may lie anywhere
        return slab.ranges()
    buckets = np.minimum(slab.labels.searchsorted(visits.labels), len(slab.labels) - 1)
    buckets = buckets[slab.labels[buckets] == visits.labels]
    return slab.ranges(slab.bounds[buckets], slab.bounds[buckets + 1])


def _scattered_ranges(slab: Slab, visits: Visits) -> np.ndarray:
    """The entries and visitors of the visited buckets of all tables but the first."""
    buckets = np.minimum(slab.labels.searchsorted(visits.labels), len(slab.labels) - 1)
    wanted = (slab.labels[buckets] == visits.labels) & (slab.bounds[buckets] >= slab.rows)
    buckets, out = buckets[wanted], np.zeros((np.count_nonzero(wanted), RANGE), np.int64)
    out[:, 1:] = np.stack(
        [slab.bounds[buckets], slab.bounds[buckets + 1], visits.starts[wanted], visits.stops[wanted]], 1
    )
    return out
