"""Each row's list of its nearest by sketch. Rows are numbered bucket by bucket, so that near ones lie together.

Where the arrays are on disk, the kernels work on an *excerpt*: a copy in memory of the rows that one batch needs.
"""

import functools
import queue
from collections.abc import Callable, Iterator

import numpy as np

from fastidx._util.threads import map_spans, map_threads, spans
from fastidx.arrays import Sketches
from fastidx.graph.overlap import centroids_and_homes
from fastidx.ivf.meetings import meetings
from fastidx.ivf.sketches import StoredSketches
from fastidx.kernels.cpu.graph.neighbours import (
    FORWARD_LINKS,
    LIST_STEP,
    NO_ENTRY,
    NO_ROW,
    Copies,
    Walk,
    add_reverse_links,
    link_meetings,
    link_second_neighbours,
)
from fastidx.kernels.cpu.graph.overlap import list_members
from fastidx.kernels.cpu.join.records import PIECE_ROWS, TERMS, Tile, as_sketches
from fastidx.kernels.cpu.runtime.memory import aligned_empty, round_up
from fastidx.store.scratch import gather, release, scatter, temporary
from fastidx.views.reader import ViewReader

LINKS = 16  # a row's best neighbours, then rows that have it: more find more, at their square's cost [joins]
_ROWS_AT_ONCE, _WALKERS_AT_ONCE = 1 << 14, 1 << 11
_BATCH_MEMBERS = 1 << 20
_USUAL_COPIES, MOST_COPIES = 8, 16  # of a row, in the buckets
_USUAL_MET = 16  # rows in the excerpt for a walk, for each row that walks
_ALWAYS_IN_MEMORY = 1 << 25
_TRIAL_ROWS = 256


class NeighbourLists:
    """The lists of all rows of a view. `positions` has that of each number."""

    def __init__(self, reader: ViewReader, depth: int, more_bytes: int = 0) -> None:
        """The caller will keep `more_bytes` for each row, if it does not walk."""
        view, stored = reader.view, StoredSketches(reader)
        self.depth, self.threads, self.count, self.width = depth, reader.threads, len(stored), stored.width
        self.residual_cosine = view.quantizer.residual_cosine
        self._centroids, homes = centroids_and_homes(reader, stored)
        # The order must not depend on the segments. By norm, identical rows come one after another.
        order = stored.positions.argsort(kind="stable").astype(np.uint32)
        order = order[((homes.astype(np.int64) << 32) + stored.norms().view(np.int32))[order].argsort(kind="stable")]
        self.homes, self.positions = homes[order], stored.positions[order]
        self._numbers = np.empty(view.snapshot.bases[-1], np.uint32)
        self._numbers[self.positions] = np.arange(self.count, dtype=np.uint32)
        self.room = max(_ALWAYS_IN_MEMORY, reader.context.budget // 3)
        row_bytes = stored.record_bytes + 8 * depth + 8 * _USUAL_COPIES + (more_bytes or 4 * LINKS)
        self._on_disk = self.count * row_bytes > self.room
        self.records = self.new_table(stored.record_bytes // 4, np.float32)
        self.table = self.new_table(depth, np.int64)
        self._links: np.ndarray | None = None

        def load(span: slice) -> None:
            self.records[span] = stored.records(order[span].astype(np.int64))
            self.table[span] = NO_ENTRY

        self._each_span(load, 4 * _ROWS_AT_ONCE, self.records, self.table)
        some = np.arange(0, self.count, max(1, self.count // _TRIAL_ROWS))
        trial = gather(self.records, some), np.arange(len(some)), self.homes[some]
        self.shortlist = self._centroids.shortlist_for(*trial)

    def new_table(self, columns: int, dtype: type) -> np.ndarray:
        return temporary((self.count, columns), dtype, self._on_disk)

    def _each_span(self, work: Callable[[slice], object], most: int, *touched: np.ndarray) -> None:
        def released(span: slice) -> None:
            work(span)
            release(*touched)

        map_spans(released, self.count, most, self.threads)

    def excerpts(
        self, rows: slice, wanted: Callable[[slice], np.ndarray]
    ) -> Iterator[tuple[slice, np.ndarray, Callable[[np.ndarray], np.ndarray]]]:
        """(some of the rows, records with all that those have `wanted`, what turns numbers into places there)."""
        if not self._on_disk:
            yield rows, self.records, lambda numbers: numbers
            return
        marks, start = np.zeros(self.count + 1, np.bool_), rows.start
        step = max(1, min(_ROWS_AT_ONCE, self._most_met // 256))
        for first in range(rows.start, rows.stop, step):
            stop = min(first + step, rows.stop)
            marks[np.minimum(wanted(slice(first, stop)), self.count)] = True
            if stop == rows.stop or 2 * np.count_nonzero(marks) > self._most_met:
                met = np.flatnonzero(marks[:-1])
                places_of = functools.partial(_places_of(met).take, mode="clip") if len(met) else np.copy
                yield slice(start, stop), gather(self.records, met, self.threads), places_of
                marks[:], start = False, stop

    def each_row(self, of: Callable[[Sketches, np.ndarray], np.ndarray]) -> np.ndarray:
        """What follows from each row's terms, without its codes, and from the distances in its list."""

        def of_span(span: slice) -> np.ndarray:
            own = of(as_sketches(self.records[span, -TERMS:]), distances_in(self.table[span]))
            release(self.records, self.table)
            return own

        return np.concatenate(map_spans(of_span, self.count, _ROWS_AT_ONCE, self.threads))

    def numbers_of(self, positions: np.ndarray) -> np.ndarray:
        return self._numbers[positions].astype(np.int64)

    def buckets_of(self, numbers: np.ndarray, copies: int) -> np.ndarray:
        """(numbers, copies) for ascending numbers."""
        records, places, homes = gather(self.records, numbers), np.arange(len(numbers)), self.homes[numbers]

        def of(span: slice) -> np.ndarray:
            return self._centroids.nearest(records, places[span], homes[span], copies, self.shortlist)

        return np.concatenate(map_spans(of, len(numbers), _ROWS_AT_ONCE // 16, self.threads))

    def overlaps(self, positions: np.ndarray, neighbours: np.ndarray) -> Iterator[tuple[float, float]]:
        """For 1 to MOST_COPIES buckets a row: (the share of these neighbours that share none, a row's products)."""
        numbers = self.numbers_of(np.column_stack([positions, neighbours]))
        distinct, places = np.unique(numbers, return_inverse=True)
        buckets = self.buckets_of(distinct, MOST_COPIES)[places.reshape(numbers.shape)]
        for copies in range(1, MOST_COPIES + 1):
            own, others = buckets[:, :1, :copies, None], buckets[:, 1:, None, :copies]
            sizes = np.bincount(own.reshape(-1) + 1)[1:]
            products = self.shortlist + float(sizes @ (sizes - 1)) / len(own) ** 2 * self.count / 2
            yield 1 - ((own == others) & (own >= 0)).any(axis=(2, 3)).mean(), products

    def link(self, copies: int) -> None:
        """Put each row into this many buckets, and offer it all their rows."""
        members, starts, sizes = self._members(copies)
        most_rows, self._links = self.room // (self.records.strides[0] + self.table.strides[0]), None
        marks, waiting, count = np.zeros(self.count * self._on_disk, np.bool_), [], 0
        for batch in meetings(
            starts, sizes, min(_BATCH_MEMBERS, most_rows // 8 if self._on_disk else _BATCH_MEMBERS), 2 * PIECE_ROWS
        ):
            numbers, parts = members[batch.entries], batch.parts(_ROWS_AT_ONCE)
            release(members)
            if not self._on_disk:
                self._link(parts, numbers, numbers, self.records, self.table)
                continue
            # Neighbouring buckets share most of their rows, so an excerpt serves several times as many members.
            marks[numbers], count = True, count + len(numbers)
            waiting.append((parts, numbers))
            if 8 * np.count_nonzero(marks) > 7 * most_rows or 16 * count > self.room:
                self._link_excerpt(waiting, np.flatnonzero(marks))
                marks[:], waiting, count = False, [], 0
        if waiting:
            self._link_excerpt(waiting, np.flatnonzero(marks))

    def _link_excerpt(self, batches: list[tuple[list[np.ndarray], np.ndarray]], rows: np.ndarray) -> None:
        records, lists = gather(self.records, rows, self.threads), gather(self.table, rows, self.threads)
        places = _places_of(rows)
        for parts, numbers in batches:
            self._link(parts, places[numbers], numbers, records, lists)
        scatter(self.table, rows, lists, self.threads)

    def _link(
        self, parts: list[np.ndarray], places: np.ndarray, numbers: np.ndarray, records: np.ndarray, lists: np.ndarray
    ) -> None:
        versions = np.zeros(len(lists), np.int32)
        rooms: queue.SimpleQueue[tuple[Tile, Copies]] = queue.SimpleQueue()
        for _ in range(self.threads):
            rooms.put((Tile.empty(self.width, self.residual_cosine), Copies.empty(self.depth)))

        def link(part: np.ndarray) -> None:
            room = rooms.get()
            try:
                link_meetings(records, places, numbers, part, *room, lists, versions)
            finally:
                rooms.put(room)

        map_threads(link, parts, self.threads)

    def _members(self, copies: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(the rows of all buckets, where each bucket's start, how many it has)."""
        buckets, counts = self.new_table(copies, np.int32), self._centroids.count

        def choose(span: slice) -> None:
            numbers = np.arange(span.start, span.stop)
            buckets[span] = self._centroids.nearest(self.records, numbers, self.homes[span], copies, self.shortlist)

        self._each_span(choose, _ROWS_AT_ONCE, self.records, buckets)
        sizes, parts = np.zeros(counts, np.int64), spans(self.count, 4 * _ROWS_AT_ONCE)
        for span in parts:
            sizes += np.bincount(buckets[span].reshape(-1) + 1, minlength=counts + 1)[1:]
            release(buckets)
        members, ends = temporary((int(sizes.sum()),), np.uint32, self._on_disk), sizes.cumsum() - sizes
        for span in parts:
            list_members(buckets[span], span.start, ends, members)
            release(buckets, members)
        return members, ends - sizes, sizes

    def entries(self, numbers: np.ndarray, walks: bool, depth: int) -> np.ndarray:
        """(numbers, depth): the rows' lists, with their second neighbours offered too if it `walks`."""
        lists = aligned_empty((len(numbers), round_up(depth, LIST_STEP)), np.int64)
        lists[:, : self.depth], lists[:, self.depth :] = gather(self.table, numbers)[:, : lists.shape[1]], NO_ENTRY
        if walks and self._on_disk:
            self._walk_excerpt(numbers, lists)
        elif walks:
            self._walk(self.records, self._linked(), numbers, lists)
        return lists[:, :depth]

    def _walk(self, records: np.ndarray, links: np.ndarray, rows: np.ndarray, lists: np.ndarray) -> None:
        def walk(span: slice) -> None:
            room = Walk.empty(LINKS, self.width, lists.shape[1])
            link_second_neighbours(records, links, rows[span], self.residual_cosine, room, lists[span])

        map_spans(walk, len(rows), _WALKERS_AT_ONCE, self.threads)

    def _walk_excerpt(self, numbers: np.ndarray, lists: np.ndarray) -> None:
        """Rows are named as links name them: by their number plus one, with 0 for none."""
        every, listed, none = self.count + 1, (lists + 1).astype(np.uint32), np.zeros(1, np.uint32)
        through = _distinct(every, none, numbers + 1, gather(self._linked(), numbers))[1:]
        onward = gather(self._linked(), through - 1, self.threads)
        met = _distinct(every, none, through, onward, listed)
        if len(met) > self._most_met and len(numbers) > 1:
            del listed, through, onward, met
            for half in spans(len(numbers), -(-len(numbers) // 2)):
                self._walk_excerpt(numbers[half], lists[half])
            return
        places, links = _places_of(met), np.zeros((len(met) - 1, LINKS), np.uint32)
        links[places[through] - 1] = places[onward]
        lists[:] = lists & ~NO_ROW | places[listed] - np.uint32(1)
        records = gather(self.records, met[1:] - 1, self.threads)
        self._walk(records, links, places[numbers + 1].astype(np.int64) - 1, lists)
        lists[:] = lists & ~NO_ROW | (met[(lists + 1) & NO_ROW] - 1) & NO_ROW

    @property
    def _most_met(self) -> int:
        return self.room // (self.records.strides[0] + 8 * LINKS)

    def _write_entries(self, walks: bool, out: np.ndarray) -> None:
        """Of every row. In uint32, an entry is its row's number."""

        def write(span: slice) -> None:
            out[span] = self.entries(np.arange(span.start, span.stop), walks, out.shape[1])
            release(out)

        if walks:
            self._linked()  # before any list changes
        if self._on_disk:  # one excerpt at a time, which the threads share
            map_spans(write, self.count, min(self._most_met // _USUAL_MET, 4 * _ROWS_AT_ONCE), 1)
        else:
            map_spans(write, self.count, _WALKERS_AT_ONCE, self.threads)

    def walk(self) -> None:
        """Offer every row its second neighbours."""
        self._write_entries(True, self.table)
        self._links = None

    def finish(self, walks: bool, depth: int) -> np.ndarray:
        """(rows, depth) numbers, or NO_ROW, which are to be read with `gather`. The lists are given up."""
        self._write_entries(walks, best := self.new_table(depth, np.uint32))
        del self.records, self.table, self._links
        return best

    def _linked(self) -> np.ndarray:
        if self._links is not None:
            return self._links
        links, forward = self.new_table(LINKS, np.uint32), min(FORWARD_LINKS, self.depth)
        reaches, counts = np.empty(self.count, np.float32), np.empty(self.count, np.uint8)

        def begin(span: slice) -> None:
            links[span, :forward], links[span, forward:] = self.table[span, :forward] + 1, 0
            reaches[span] = distances_in(self.table[span, forward - 1])
            counts[span] = np.count_nonzero(links[span], axis=1)

        def add_reverse(owned: slice) -> None:
            for span in spans(self.count, 4 * _ROWS_AT_ONCE):
                add_reverse_links(self.table[span], span.start, reaches, (owned.start, owned.stop), links, counts)
                release(self.table)

        self._each_span(begin, _ROWS_AT_ONCE, self.table, links)
        self._each_span(add_reverse, -(-min(self.count, self.room // (8 * LINKS)) // self.threads), links)
        self._links = links
        return links


def distances_in(entries: np.ndarray) -> np.ndarray:
    """The squared distances that some entries of lists hold."""
    return (entries >> 32).astype(np.int32).view(np.float32)


def _distinct(count: int, *numbers: np.ndarray) -> np.ndarray:
    """The ascending numbers that occur, all below `count`. Marking them is several times as quick as sorting."""
    marks = np.zeros(count, np.bool_)
    for some in numbers:
        marks[some] = True
    return np.flatnonzero(marks)


def _places_of(ascending: np.ndarray) -> np.ndarray:
    """A table of where each of these numbers is among them."""
    places = np.empty(ascending[-1] + 1, np.uint32)
    places[ascending] = np.arange(len(ascending), dtype=np.uint32)
    return places
