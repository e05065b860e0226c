"""Close sets by MinHash bands: all pairs, the rows to drop in some order, or those that are near another index's."""

import sys
from collections.abc import Iterator

import numpy as np

from fastidx import costs
from fastidx._util.progress import Advance
from fastidx._util.threads import map_threads, spans
from fastidx.arrays import Matches
from fastidx.joins.sets.bands import Bands, bands_for
from fastidx.joins.sets.stored import StoredSets, holds_sets
from fastidx.kernels.cpu.join.chains import NO_SET, PAGE_SLOTS, Chains, Residence, follow
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Keys, Radius
from fastidx.search.searcher import Searcher
from fastidx.store import scratch

_WORTH_HASHING = 5e7  # nanoseconds: below this, nobody would give up a pair to save the time
_TURNS_AT_ONCE, _SPARE_MATCHES = 1 << 12, 1 << 16
_LEAST_RESIDENT = 1 << 25  # bytes: the chains of one set lie in about this much
_SORTING_BYTES = 32  # for each set, while a band is sorted
_HALF = np.uint64(32)


def keyed_sets(searcher: Searcher, keys: Keys) -> StoredSets:
    if not keys:
        return StoredSets.of(searcher)
    order = KeyOrder.of(searcher.view, keys)
    return StoredSets.of(searcher, np.where(order.different < 0, -1, order.same))


def plan_bands(searcher: Searcher, asked: Radius) -> Bands | None:
    """For a view's rows among themselves, if they are sets and bands beat their posting lists."""
    if not holds_sets(searcher) or asked.recall == 1:
        return None
    stored = keyed_sets(searcher, asked.keys)
    return cheaper_bands(stored, asked, costs.of_searching_sets(searcher.view, stored.sets.sizes))


def cheaper_bands(stored: StoredSets, asked: Radius, exact_cost: float) -> Bands | None:
    bands = bands_for(stored, asked.radius, asked.recall) if exact_cost > _WORTH_HASHING else None
    return bands if bands is not None and bands.cost < exact_cost else None


def close_pairs(bands: Bands, keys: Keys, searcher: Searcher, rows: range, advance: Advance) -> Iterator[Matches]:
    """Those whose later row is among the `rows`, with the earlier one as the query."""
    view = searcher.view

    def make() -> _Join:
        return _Join(keyed_sets(searcher, keys), bands)

    join = make() if len(rows) == view.rows else view.remembered((bands, keys), make)  # for a worker's other splits
    positions, threads = join.stored.positions, searcher.threads
    first, last = view.positions(np.array([rows.start, rows.stop - 1]))
    turns = join.turns[(positions[join.turns] >= first) & (positions[join.turns] <= last)]
    waiting, rooms = [turns[span] for span in spans(len(turns), _TURNS_AT_ONCE)], [join.room() for _ in range(threads)]
    reported = 0
    while waiting:
        wave, waiting = list(zip(waiting, rooms, strict=False)), waiting[threads:]
        for left, (later, earlier, distances) in map_threads(
            lambda own: join.follow(*own, threads=threads), wave, threads
        ):
            waiting += [left] * bool(len(left))
            found = Matches(positions[earlier], positions[later], distances)
            yield found.pick(KeyOrder.of(view, keys).allows(*found[:2])) if keys.different else found
        done = len(rows) * (len(turns) - sum(map(len, waiting))) // len(turns)
        advance(done - reported)
        reported = done
    advance(len(rows) - reported)


def represented_sets(stored: StoredSets, bands: Bands, ranks: np.ndarray | None) -> Matches:
    """By position, each row that is near a kept one of a lower rank, and the nearest of the first such."""
    order = None if ranks is None else ranks[stored.positions].argsort(kind="stable")
    later, earlier, distances = _Join(stored, bands, order).nearest_kept(np.zeros(stored.rows, np.bool_))
    return Matches(stored.positions[later], stored.positions[earlier], distances)


def nearest_in(stored: StoredSets, others: StoredSets, bands: Bands) -> Matches:
    """By position, each of the `stored` rows that is near one of the others, and one such.

    The others come a part at a time, so that there may be any number of them.
    """
    most = max(stored.rows, stored.searchers[0].context.budget // 4 // (bands.row_bytes + _SORTING_BYTES))
    parts = []
    for span in spans(others.rows, most):
        both, count = stored.after(others.pick(span)), span.stop - span.start
        join = _Join(both, bands)
        join.turns = join.turns[join.turns >= count]
        own, other, distances = join.nearest_kept(np.arange(both.rows) >= count)
        parts.append(Matches(both.positions[own], both.positions[other], distances))
    found = Matches.joined(parts)
    found = found.pick(np.lexsort([found.distances, found.queries]))
    return found.pick(np.diff(found.queries, prepend=-1) != 0)


class _Join:
    """The chains of some sets. `turns` are the numbers of those that share a label with one before them, in order."""

    def __init__(self, stored: StoredSets, bands: Bands, order: np.ndarray | None = None) -> None:
        context, self.stored = stored.searchers[0].context, stored
        self._on_disk = stored.rows * bands.row_bytes > context.budget // 3
        earlier, marks = bands.sketch(stored, self._on_disk)
        has_earlier = np.zeros(stored.rows, np.bool_)

        def link(labels: np.ndarray) -> None:
            entries = (labels if order is None else labels[order]).astype(np.uint64) << _HALF
            entries |= np.arange(stored.rows, dtype=np.uint64)
            entries.sort()
            (repeats,) = np.nonzero((entries[1:] ^ entries[:-1]) >> _HALF == 0)
            before, after = (entries[repeats + step].astype(np.uint32) for step in (0, 1))
            before, after = (before, after) if order is None else (order[before], order[after])
            labels.fill(NO_SET)
            labels[after], has_earlier[after] = before, True
            scratch.release(earlier)

        map_threads(
            link, list(earlier), max(1, min(context.threads, context.budget // 4 // (_SORTING_BYTES * stored.rows)))
        )
        self.turns = np.flatnonzero(has_earlier) if order is None else order[has_earlier[order]]
        self._chains = Chains(stored.sets, stored.groups, earlier, marks, bands.fewest_marks, float(bands.radius))

    def room(self) -> tuple[np.ndarray, Matches]:
        size = self.stored.rows + _SPARE_MATCHES
        return np.full(self.stored.rows, NO_SET), Matches(
            np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
        )

    def follow(
        self, turns: np.ndarray, room: tuple[np.ndarray, Matches], dropped: np.ndarray | None = None, threads: int = 1
    ) -> tuple[np.ndarray, Matches]:
        """(the turns that are left, the matches of the others)."""
        (met, out), budget = room, self.stored.searchers[0].context.budget
        releases = self._on_disk or self.stored.window is not None
        most = max(_LEAST_RESIDENT, budget // 3 // threads) if releases else sys.maxsize
        residence = Residence(np.zeros(PAGE_SLOTS, np.int64), most, self._on_disk)
        done, found = follow(
            self._chains, turns, np.empty(0, np.bool_) if dropped is None else dropped, met, residence, out
        )
        self.stored.release()
        scratch.release(self._chains.earlier, self._chains.marks)
        return turns[done:], Matches(*(field[:found].copy() for field in out))

    def nearest_kept(self, dropped: np.ndarray) -> Matches:
        turns, room, parts = self.turns, self.room(), []
        while len(turns):
            left, found = self.follow(
                turns[:_SPARE_MATCHES], room, dropped
            )  # short enough for an interrupt to be heard
            turns = turns[min(len(turns), _SPARE_MATCHES) - len(left) :]
            parts.append(found)
        return Matches.joined(parts)
