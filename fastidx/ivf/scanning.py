"""Pushes the rows of chosen buckets, or of all, to a batch of queries."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from fastidx._util.ranges import cuts, ranges
from fastidx.arrays import Blocks, Candidates, Visits
from fastidx.ivf.slabs import Slab
from fastidx.kernels.cpu.search.scan import RANGE, ScanRoom, directory_entry, scan_ranges, scan_visits, scan_whole
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.visits import group_visits
from fastidx.store.mapped import Ranges, joined_ranges, loaded
from fastidx.views.view import IndexView

_GATHERED_ROWS = 4096  # a gathered piece stays in the second-level cache until it is scanned
_FEWEST_TO_GATHER_FOR = 96  # queries; fewer sooner scan the part-filled blocks of short stretches


class Scanner:
    """Serial. With a `window`, the maps are released after each slab."""

    def __init__(self, view: IndexView, queries: Queries, window: int | None) -> None:
        self._view, self._queries, self._window, self._room = view, queries, window, ScanRoom.empty()

    def visit(
        self, chosen: np.ndarray, keys: np.ndarray, starts: np.ndarray, stops: np.ndarray, found: Candidates
    ) -> None:
        """Query chosen[i] scans the buckets keys[starts[i]:stops[i]]."""
        view, encoder = self._view, self._view.encoder
        visits = group_visits(
            keys, starts, stops, encoder.partitioner.most_probes if encoder.partitioner.buckets else len(keys)
        )
        chosen.take(visits.queries, out=visits.queries, mode="clip")
        if self._window is None and encoder.table_count == 1:
            files = (segment.files["sketches"] for _, _, segment in view.unloaded_slabs)
            with loaded(files, lambda: joined_ranges(_visited(slab, visits) for slab, _, _ in view.unloaded_slabs)):
                scan_visits(view.directory, visits, self._queries, found, self._room)
            return
        for entry, slab, base in self._slabs(visits):
            scan_visits(entry, visits, self._queries, found, self._room)
            if len(slab.members):
                self._gather(slab, base, _scattered_ranges(slab, visits), visits.queries, found)

    def visit_all(self, chosen: np.ndarray, found: Candidates) -> None:
        for entry, slab, base in self._slabs():
            stretches = slab.each_row_once()
            if len(stretches) <= 1 or len(chosen) < _FEWEST_TO_GATHER_FOR:
                scan_whole(entry, stretches, chosen, self._queries, found)
                continue
            for _, blocks, rows in _gathered(slab, stretches):
                entry = np.array([directory_entry(blocks, chosen, chosen, base)])
                scan_whole(entry, np.array([0, rows]), chosen, self._queries, found)

    def _gather(self, slab: Slab, base: int, ranges: np.ndarray, visitors: np.ndarray, found: Candidates) -> None:
        for part, blocks, _ in _gathered(slab, ranges[:, 1:3]):
            piece, entry = ranges[part], np.array([directory_entry(blocks, visitors, visitors, base)])
            sizes = piece[:, 2] - piece[:, 1]
            piece[:, 1], piece[:, 2] = sizes.cumsum() - sizes, sizes.cumsum()
            scan_ranges(entry, piece, visitors, self._queries, found, self._room.scores)

    def _slabs(self, visits: Visits | None = None) -> Iterator[tuple[np.ndarray, Slab, int]]:
        """(a directory of just the slab, the slab, its segment's first position), loaded for the visits or whole."""
        for number, (slab, base, segment) in enumerate(self._view.unloaded_slabs):
            with loaded([segment.files["sketches"]], functools.partial(_visited, slab, visits)):
                yield self._view.directory[number : number + 1], slab, base
            if self._window is not None:
                segment.release_tables()


def _visited(slab: Slab, visits: Visits | None) -> Ranges:
    if visits is None or len(slab.members):  # the rows of a further table's bucket may lie anywhere
        return slab.ranges()
    buckets = np.minimum(slab.keys.searchsorted(visits.keys), len(slab.keys) - 1)
    buckets = buckets[slab.keys[buckets] == visits.keys]
    return slab.ranges(slab.bounds[buckets], slab.bounds[buckets + 1])


def _scattered_ranges(slab: Slab, visits: Visits) -> np.ndarray:
    """The entries and visitors of the visited buckets of all tables but the first."""
    buckets = np.minimum(slab.keys.searchsorted(visits.keys), len(slab.keys) - 1)
    wanted = (slab.keys[buckets] == visits.keys) & (slab.bounds[buckets] >= slab.rows)
    buckets, ranges = buckets[wanted], np.zeros((np.count_nonzero(wanted), RANGE), np.int64)
    ranges[:, 1:] = np.stack(
        [slab.bounds[buckets], slab.bounds[buckets + 1], visits.starts[wanted], visits.stops[wanted]], 1
    )
    return ranges


def _gathered(slab: Slab, stretches: np.ndarray) -> Iterator[tuple[slice, Blocks, int]]:
    """(some of the stretches of entries, their rows side by side, how many those are)."""
    from fastidx.kernels.cpu.encode.interleave import gather_blocks

    firsts, sizes = stretches[:, 0].copy(), stretches[:, 1] - stretches[:, 0]
    for part in cuts(sizes, _GATHERED_ROWS):
        entries = ranges(firsts[part], sizes[part])
        yield part, gather_blocks(slab.blocks, slab.slots(entries)), len(entries)
