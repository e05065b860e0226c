"""Each row's list of its nearest by sketch. Rows are numbered bucket by bucket, so that near ones lie together."""

from __future__ import annotations

import itertools
import queue
from collections.abc import Callable

import numpy as np

from fastidx._util.resources import memory_budget
from fastidx._util.threads import map_spans, map_threads, spans
from fastidx.arrays import BUCKET_MASK
from fastidx.hashing.kmeans import KMeansPartitioner
from fastidx.kernels.cpu.join.neighbours import (
    FORWARD_LINKS,
    LIST_STEP,
    NO_ENTRY,
    NO_ROW,
    Copies,
    Walk,
    add_reverse_links,
    begin_lists,
    link_meetings,
    link_second_neighbours,
)
from fastidx.kernels.cpu.join.overlap import list_members
from fastidx.kernels.cpu.join.records import PIECE_ROWS, Tile
from fastidx.kernels.cpu.runtime.memory import aligned_empty, round_up
from fastidx.query.joins.buckets import meetings
from fastidx.query.joins.overlap import Centroids, bounds_of
from fastidx.query.joins.sketches import StoredSketches
from fastidx.query.stages import Stages
from fastidx.store.scratch import Scratch

LINKS = 16  # of a row: its best neighbours, and then rows that have it among theirs
_ROWS_AT_ONCE, _ROWS_BETWEEN_TRIMS = 1 << 14, 1 << 10
_BATCH_MEMBERS = 1 << 20
_USUAL_COPIES = 8
_ALWAYS_IN_MEMORY = 1 << 25
_TRIAL_ROWS = 256


class NeighbourLists:
    """positions: (rows,) of each number."""

    def __init__(self, stages: Stages, depth: int) -> None:
        view, stored, partitioner = stages.view, StoredSketches(stages), stages.view.encoder.partitioner
        assert isinstance(partitioner, KMeansPartitioner)
        self.depth, self._threads, self._count, self._width = depth, stages.threads, len(stored), stored.width
        self._centroids, self._residual_cosine = Centroids(partitioner), view.encoder.quantizer.residual_cosine
        homes = self._centroids.number_of[stored.home_buckets() & BUCKET_MASK]
        order = homes.argsort(kind="stable")
        self._homes, self.positions = homes[order], stored.positions[order]
        self._numbers = np.empty(view.snapshot.bases[-1], np.uint32)
        self._numbers[self.positions] = np.arange(self._count, dtype=np.uint32)
        row_bytes = stored.record_bytes + 8 * depth + 4 * LINKS + 8 * _USUAL_COPIES
        self._scratch = Scratch(self._count * row_bytes, max(_ALWAYS_IN_MEMORY, memory_budget(stages.memory) // 3))
        self._step = _ROWS_BETWEEN_TRIMS if self._scratch.on_disk else _ROWS_AT_ONCE
        self._records = self._scratch.empty((self._count, stored.record_bytes // 4), np.float32)
        self._lists = self._scratch.empty((self._count, depth), np.int64)
        self._links: np.ndarray | None = None

        def load(span: slice) -> None:
            self._records[span], numbers = (
                stored.records(order[span]),
                np.arange(span.start, span.stop, dtype=np.uint32),
            )
            tile = Tile.empty(self._width, self._residual_cosine)
            begin_lists(self._records, numbers, bounds_of(self._homes[span]), tile, self._lists[span])

        self._each_span(load, 4 * _ROWS_AT_ONCE)
        some = np.arange(0, self._count, self._count // _TRIAL_ROWS)
        self.shortlist = self._centroids.shortlist_for(self._records, some, self._homes[some])

    def _each_span(self, work: Callable[[slice], object], most: int) -> None:
        def trimmed(span: slice) -> None:
            work(span)
            self._scratch.trim()

        map_spans(trimmed, self._count, most, self._threads)

    def numbers_of(self, positions: np.ndarray) -> np.ndarray:
        return self._numbers[positions].astype(np.int64)

    def buckets_of(self, numbers: np.ndarray, copies: int) -> np.ndarray:
        """(numbers, copies) for ascending numbers."""

        def of(span: slice) -> np.ndarray:
            found = self._centroids.nearest(
                self._records, numbers[span], self._homes[numbers[span]], copies, self.shortlist
            )
            self._scratch.trim()
            return found

        return np.concatenate(map_spans(of, len(numbers), _ROWS_BETWEEN_TRIMS, self._threads))

    def link(self, copies: int) -> None:
        """Put each row into this many buckets, and offer it all their rows."""
        members, starts, sizes = self._members(copies)
        versions, self._links = np.zeros(self._count, np.int32), None
        rooms: queue.SimpleQueue[tuple[Tile, Copies]] = queue.SimpleQueue()
        for _ in range(self._threads):
            rooms.put((Tile.empty(self._width, self._residual_cosine), Copies.empty(self.depth)))

        def link(rows: np.ndarray, share: np.ndarray) -> None:
            room = rooms.get()
            try:
                link_meetings(self._records, rows, share, *room, self._lists, versions)
            finally:
                rooms.put(room)
            self._scratch.trim()

        for batch in meetings(starts, sizes, _BATCH_MEMBERS, 2 * PIECE_ROWS):
            rows = members[batch.entries]
            map_threads(lambda share: link(rows, share), batch.shares(self._step), self._threads)  # noqa: B023

    def _members(self, copies: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(the rows of all buckets, where each bucket's start, how many it has)."""
        buckets, counts = self._scratch.empty((self._count, copies), np.int32), self._centroids.count

        def choose(span: slice) -> None:
            numbers = np.arange(span.start, span.stop)
            buckets[span] = self._centroids.nearest(self._records, numbers, self._homes[span], copies, self.shortlist)

        self._each_span(choose, _ROWS_AT_ONCE)
        sizes, parts = np.zeros(counts, np.int64), spans(self._count, 4 * _ROWS_AT_ONCE)
        for span in parts:
            sizes += np.bincount(buckets[span].reshape(-1) + 1, minlength=counts + 1)[1:]
            self._scratch.trim()
        members, ends = self._scratch.empty((int(sizes.sum()),), np.uint32), sizes.cumsum() - sizes
        for span in parts:
            list_members(buckets[span], span.start, ends, members)
            self._scratch.trim()
        return members, ends - sizes, sizes

    def entries(self, numbers: np.ndarray, walks: bool, depth: int) -> np.ndarray:
        """(numbers, depth): the rows' lists, with their second neighbours offered too if it `walks`."""
        lists = aligned_empty((len(numbers), round_up(depth, LIST_STEP)), np.int64)
        links, walk = self._linked() if walks else None, Walk.empty(LINKS, self._width)
        for span in spans(len(numbers), self._step // 4):
            own = self._lists[numbers[span], : lists.shape[1]]
            lists[span, : self.depth], lists[span, self.depth :] = (
                np.where(own & NO_ROW == NO_ROW, NO_ENTRY, own),
                NO_ENTRY,
            )
            if links is not None:
                link_second_neighbours(self._records, links, numbers[span], self._residual_cosine, walk, lists[span])
            self._scratch.trim()
        return lists[:, :depth]

    def walk(self) -> None:
        """Offer every row its second neighbours."""
        self._linked()

        def improve(span: slice) -> None:
            self._lists[span] = self.entries(np.arange(span.start, span.stop), True, self.depth)

        self._each_span(improve, _ROWS_AT_ONCE)
        self._links = None

    def _linked(self) -> np.ndarray:
        if self._links is not None:
            return self._links
        links, forward = self._scratch.empty((self._count, LINKS), np.uint32), min(FORWARD_LINKS, self.depth)
        reaches, counts = np.empty(self._count, np.float32), np.empty(self._count, np.uint8)

        def begin(span: slice) -> None:
            links[span, :forward], links[span, forward:] = self._lists[span, :forward] + 1, 0
            reaches[span] = (self._lists[span, forward - 1] >> 32).astype(np.int32).view(np.float32)
            counts[span] = np.count_nonzero(links[span], axis=1)

        def add_reverse(owned: tuple[int, int]) -> None:
            for span in spans(self._count, 4 * self._step):
                add_reverse_links(self._lists[span], span.start, reaches, owned, links, counts)
                self._scratch.trim()

        self._each_span(begin, _ROWS_AT_ONCE)
        edges = np.linspace(0, self._count, self._threads + 1).astype(np.int64).tolist()
        map_threads(add_reverse, list(itertools.pairwise(edges)), self._threads)
        self._links = links
        return links
