"""Close pairs by an LSH self-join: table by table, the pairs inside each bucket are scored by sketch, then measured.

A pair is reported by the first table that puts its rows together. That is found out by hashing them again, so that a
table, or a range of its labels, needs nothing from any other.
"""

import math
import queue
from collections.abc import Iterator

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_spans, map_threads, spans
from fastidx.arrays import Matches
from fastidx.ivf.meetings import meetings
from fastidx.ivf.sketches import StoredSketches
from fastidx.joins.tables import Tables, sine_steps
from fastidx.kernels.cpu.join.close import MOST_IN_MEETING, list_close
from fastidx.kernels.cpu.join.records import PIECE_ROWS, Tile
from fastidx.quantizers.reducers import Unreduced
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Keys
from fastidx.search.searcher import Searcher

_HASHED_AT_ONCE = 1 << 15
_PART_MEMBERS, _PARTS_PER_THREAD = 1 << 14, 4
_MOST_MEMBERS = 1 << 21
_LOADING_BYTES = 48  # for each row, in the numbers that find and order its record
_PAIRS_AT_ONCE, _MEASURED_PAIRS = 1 << 18, 1 << 10
_HALF, _LABELS = np.uint64(32), 1 << 32


class SelfJoin:
    """The search for close pairs among the rows of a view, less those with a null key.

    sine_steps: (rows,) for `Tables.needs`.
    """

    def __init__(self, searcher: Searcher, radius: float, keys: Keys) -> None:
        self._order = KeyOrder.of(searcher.view, keys) if keys else None
        if self._order is not None and len(self._order.positions) < searcher.view.rows:
            searcher = searcher.within(searcher.view.only(self._order.positions))
        self._searcher, self._radius, self._reach = searcher, radius, _sketch_reach(searcher, radius)
        self.sketches = StoredSketches(searcher)
        self.sine_steps = sine_steps(self.sketches.sines(self._reach))
        loaded_bytes = self.sketches.record_bytes + _LOADING_BYTES
        self._most_loaded = max(4 * PIECE_ROWS, searcher.context.budget // 3 // loaded_bytes)
        self._most_pairs = max(1 << 12, min(_PAIRS_AT_ONCE, searcher.context.budget // 1024))
        self._all_records: np.ndarray | None = None
        self._rooms: queue.SimpleQueue[tuple[Tile, np.ndarray]] = queue.SimpleQueue()

    def groups(self, numbers: np.ndarray) -> np.ndarray:
        """Rows of different groups are no pair."""
        if self._order is None:
            return np.zeros(len(numbers), np.int32)
        return self._order.same[self.sketches.positions[numbers]]

    def pairs(self, tables: Tables, part: tuple[float, float], advance: Advance) -> Iterator[Matches]:
        """Those of a part, from 0 to 1, of all the labels of all the tables. The earlier row is the query."""
        count, needs = len(self.sketches), tables.needs[self.sine_steps]
        if count <= self._most_loaded:
            self._all_records = self.sketches.records(np.arange(count), self._searcher.threads)
        start, stop = (round(edge * (tables.number + 1) * _LABELS) for edge in part)
        for turn in range(start // _LABELS, -(-stop // _LABELS)):
            table, first, last = turn - 1, max(start - turn * _LABELS, 0), min(stop - turn * _LABELS, _LABELS)
            entries = self._entries(tables, table, np.flatnonzero(needs > (tables.number if table < 0 else table)))
            edges = [
                entries.searchsorted(np.uint64(label) << _HALF) if label < _LABELS else None for label in (first, last)
            ]
            for left, right in self.passing(entries[slice(*edges)]):
                yield self._measured(*self._unseen(tables, table, needs, left, right))
            del entries  # before the next table's are made
            advance(count * (last - first) // (_LABELS * (tables.number + 1)))

    def _loaded(self, numbers: np.ndarray, threads: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """(records, the places of these rows among them)."""
        if self._all_records is not None:
            return self._all_records, numbers.astype(np.uint32)
        return self.sketches.records(numbers, threads), np.arange(len(numbers), dtype=np.uint32)

    def _entries(self, tables: Tables, table: int, numbers: np.ndarray) -> np.ndarray:
        """Sorted: each row's label in the upper half of a uint64, and its number in the lower."""
        entries = numbers.view(np.uint64)

        def add_labels(span: slice) -> None:
            entries[span] |= tables.labels(table, *self._loaded(numbers[span]), self.groups(numbers[span])) << _HALF

        most = min(_HASHED_AT_ONCE, self._most_loaded // self._searcher.threads)
        map_spans(add_labels, len(numbers), most, self._searcher.threads)
        entries.sort()
        return entries

    def passing(self, entries: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The numbers of the rows that share a label and whose sketches are close enough."""
        edges = _edges_of_shared_labels(entries)
        most = self._most_loaded if self._all_records is None else _MOST_MEMBERS
        for batch in meetings(edges[::2], edges[1::2] - edges[::2] + 1, most):
            numbers = (entries[batch.entries] & np.uint64(_LABELS - 1)).view(np.int64)
            yield from self._passing_in(numbers, batch.parts(_PART_MEMBERS))

    def counts(self, entries: np.ndarray) -> tuple[float, float]:
        """About how many pairs of the entries pass by their sketches, and how many of those are within the radius."""
        passing = close = 0.0
        for left, right in self.passing(entries):
            some = slice(None, None, 1 + len(left) // _MEASURED_PAIRS)
            passing += len(left)
            close += len(self._measured(left[some], right[some]).queries) * some.step
        return passing, close

    def _passing_in(self, numbers: np.ndarray, parts: list[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Of one batch, whose records are freed before the next one's are loaded."""
        threads, most = self._searcher.threads, self._most_pairs
        loaded, each, found = self._loaded(numbers, threads), 1, []
        while parts:
            wave, parts = parts[: threads * each], parts[threads * each :]
            for pairs, undone in map_threads(lambda part: self._list_close(*loaded, part), wave, threads):
                found.append(pairs)
                parts += [undone] * bool(len(undone))
            each = _PARTS_PER_THREAD if (count := sum(map(len, found))) < most else 1  # a part may give a million
            while found and (not parts or count >= most):
                pairs = few[0] if len(few := _popped(found, most)) == 1 else np.concatenate(few)
                for span in spans(len(pairs), most):
                    left, right = numbers[pairs[span].T]
                    yield left, right

    def _list_close(self, records: np.ndarray, members: np.ndarray, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(pairs of places in `members`, the meetings that there was no room for)."""
        try:
            tile, out = self._rooms.get_nowait()
        except queue.Empty:
            tile = Tile.empty(self.sketches.width, 1.0)
            out = np.empty((MOST_IN_MEETING + _PAIRS_AT_ONCE // 4, 2), np.uint32)
        done, found = list_close(records, members, part, self._reach, tile, out)
        pairs = out[:found].copy()
        self._rooms.put((tile, out))
        return pairs, part[done:]

    def _unseen(
        self, tables: Tables, table: int, needs: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The pairs that the keys allow, and that neither the core nor an earlier table holds."""
        wanted = np.minimum(needs[left], needs[right]) <= tables.number if table >= 0 else np.ones(len(left), np.bool_)
        if self._order is not None:
            wanted &= self._order.allows(self.sketches.positions[left], self.sketches.positions[right])
        numbers, places = np.unique(np.concatenate([left[wanted], right[wanted]]), return_inverse=True)
        (records, members), groups, pairs = self._loaded(numbers), self.groups(numbers), places.reshape(2, -1)

        def unseen(span: slice) -> np.ndarray:
            own, labels = pairs[:, span], np.empty(len(numbers), np.uint64)
            for earlier in range(table):
                if not own.size:
                    break
                rows = np.flatnonzero(np.bincount(own.reshape(-1)))
                labels[rows] = tables.labels(earlier, records, members[rows], groups[rows])
                own = own[:, labels[own[0]] != labels[own[1]]]
            return own

        threads = self._searcher.threads
        kept = map_spans(unseen, pairs.shape[1], max(4096, -(-pairs.shape[1] // threads)), threads)
        left, right = numbers[np.hstack([pairs[:, :0], *kept])]
        return left, right

    def _measured(self, left: np.ndarray, right: np.ndarray) -> Matches:
        left, right = np.sort(self.sketches.positions[np.stack([left, right])], axis=0)
        found = Matches(left, right, self._searcher.distances_between(left, right))
        return found.pick(found.distances <= self._radius)


def _popped(parts: list[np.ndarray], most: int) -> list[np.ndarray]:
    """The last few that are small."""
    taken = [parts.pop()]
    while parts and sum(map(len, taken)) + len(parts[-1]) <= most:
        taken.append(parts.pop())
    return taken


def _edges_of_shared_labels(entries: np.ndarray) -> np.ndarray:
    """The first and the last place of each label that several entries have."""
    labels = (entries >> _HALF).astype(np.uint32)
    return np.flatnonzero(np.diff(labels[1:] == labels[:-1], prepend=False, append=False))


def _sketch_reach(searcher: Searcher, radius: float) -> float:
    """How far apart the sketches of two rows within the radius can be, before they are rounded."""
    quantizer = searcher.view.quantizer
    # A count sketch to m values changes a squared distance by about √(2 / m) of itself.
    stretch = 1 if isinstance(quantizer.reducer, Unreduced) else 1 + 5 * math.sqrt(2 / len(quantizer.basis))
    return min(1e15, float(quantizer.preprocessor.prepared_reach(np.array(radius))) * math.sqrt(stretch))
