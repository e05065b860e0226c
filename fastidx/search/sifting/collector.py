"""The collector of each query's best groups, among the rows that it does not exclude.

Any structure can list a query's nearest rows. The list is *sifted*: excluded rows go, and so do all but the first of
each group. A query that is left with too few asks again for a longer list, beside only those that need as much. A group
that fills the lists is hidden instead, and met on its own. So are the chosen groups, for their further rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from fastidx._util.scrambling import sampled_numbers
from fastidx._util.threads import map_spans, spans
from fastidx.arrays import NO_POSITION, Exclusions, Nearest, Work
from fastidx.costs import FEWEST_CHECKED
from fastidx.effort import EXACT
from fastidx.kernels.cpu.search.heap import push_pairs, sort_heaps
from fastidx.kernels.cpu.search.sifting import Sifted, fail_excluded, sift
from fastidx.search.exact.ranges import all_pairs
from fastidx.search.few import search_few
from fastidx.search.keys.order import KeyOrder, KeyRanges
from fastidx.search.nearest import Answer, KNearest
from fastidx.search.options import SearchOptions, Selection, checked_recall, plan
from fastidx.search.queries import allowed_for, plain_queries
from fastidx.search.searcher import Searcher
from fastidx.search.sifting.exclusions import exclusions_of
from fastidx.search.sifting.groups import OWN_GROUP, Groups
from fastidx.search.sifting.needs import GROWTH, Needs, are_overloaded, rank_weights
from fastidx.vectors.base import Vectors

_SAMPLED = 16  # queries: enough to tell what most of a batch need [documents]
_FEWEST_PER_THREAD = 256  # pairs of a query and a small group: waking a thread takes as long
_MOST_SLOTS = 1 << 20


class _Asking(NamedTuple):
    """Some askers, which are queries or pairs of a query and a group, and the rows that each may return."""

    slots: np.ndarray  # where each one's answer goes
    queries: np.ndarray  # the number of its query in the batch
    wanted: np.ndarray  # how many rows it still needs
    allowed: KeyRanges | None

    def pick(self, own: np.ndarray | slice) -> Self:
        allowed = None if self.allowed is None else self.allowed.pick(own)
        return type(self)(self.slots[own], self.queries[own], self.wanted[own], allowed)


class _Round(NamedTuple):
    """Askers that list the rows of one view."""

    searcher: Searcher
    asking: _Asking
    needs: Needs


def collect_sifted(
    searcher: Searcher, queries: Vectors, columns: pa.RecordBatch | None, options: SearchOptions, selection: Selection
) -> Answer:
    """Each group has `per_group` slots of its own, of which a small one leaves the last unused."""
    view, count = searcher.view, len(queries)
    batch = _Batch(searcher, queries, columns, options, selection)
    groups = None if selection.group_by is None else Groups.of(view, selection.group_by)
    if not (k := min(options.k, view.rows if groups is None else groups.count)):
        return Answer(Nearest.empty(count, 0), Work(exact=count))
    nearest = batch.best(np.arange(count), allowed_for(view, options.keys, columns), k, groups)
    if groups is not None and selection.per_group > 1:
        nearest = batch.with_further_rows(nearest, groups, selection.per_group)
    return Answer(nearest, batch.work())


class _Batch:
    """The searches for one batch of queries."""

    def __init__(
        self,
        searcher: Searcher,
        queries: Vectors,
        columns: pa.RecordBatch | None,
        options: SearchOptions,
        selection: Selection,
    ) -> None:
        self._searcher, self._queries, self._columns, self._options = searcher, queries, columns, options
        self._max_distance, self._excluded = selection.max_distance, Exclusions.none(len(queries))
        if columns is not None and (name := selection.exclude) is not None:
            self._excluded = exclusions_of(columns[name], name, searcher.view.snapshot)
        self._work, self._recall = Work(), checked_recall(options.recall, options.exact)
        self._lists_are_exact = plan(searcher.view, options) == EXACT
        self._exact, self._walked = np.ones(len(queries)), np.zeros(len(queries))

    def work(self) -> Work:
        """A query counts once, however many lists it took."""
        return self._work._replace(exact=self._exact.sum(), walked=np.minimum(self._walked, 1 - self._exact).sum())

    def best(self, queries: np.ndarray, allowed: KeyRanges | None, k: int, groups: Groups | None = None) -> Nearest:
        """For each of these queries, the nearest row of each of its k best groups."""
        count = len(queries)
        out, asking = Nearest.empty(count, k), _Asking(np.arange(count), queries, np.full(count, k), allowed)
        rounds = [_Round(self._searcher, asking, self._first_needs(asking, groups))] if count else []
        while rounds:
            searcher, asking, needs = rounds.pop()
            lengths = np.minimum(needs.lengths(asking.wanted, self._recall), searcher.view.rows)
            if self._lists_are_exact:  # then no miss has to be made up for
                lengths = np.minimum(lengths, self._deepest(asking, groups))
            # The shortest go first, so that those of them that must ask again join the others.
            now = np.flatnonzero(lengths < GROWTH * lengths.min())
            length, later = int(lengths[now].max()), np.ones(len(lengths), np.bool_)
            for span in spans(len(now), _MOST_SLOTS // length):
                own = now[span]
                later[own], more = self._attempt(
                    _Round(searcher, asking.pick(own), needs.pick(own)), length, groups, out, rounds
                )
                needs.put(own, more)
            if later.any():
                rounds.append(_Round(searcher, asking.pick(later), needs.pick(later)))
        sort_heaps(out)
        return out

    def _deepest(self, asking: _Asking, groups: Groups | None) -> np.ndarray:
        """The depth of each one's last hit, if every row that it may have to pass over comes first."""
        repeats = 0 if groups is None else (asking.wanted - 1) * (groups.largest - 1)
        return asking.wanted + repeats + self._excluded.pick(asking.queries).sizes

    def _first_needs(self, asking: _Asking, groups: Groups | None) -> Needs:
        """A large batch asks a sample, since short lists are in vain if most queries exclude their nearest rows."""
        needs, deepest = Needs.at_first(asking.wanted, self._deepest(asking, groups)), self._deepest(asking, None)
        excluding = np.flatnonzero(deepest > asking.wanted)
        if len(excluding) >= FEWEST_CHECKED and asking.allowed is None and not self._options.exact:
            own, k = excluding[sampled_numbers(len(excluding), _SAMPLED)], int(asking.wanted[0])
            sample = _Round(self._searcher, asking.pick(own), needs.pick(own))
            length = min(GROWTH * k, self._searcher.view.rows)
            again, more = self._attempt(sample, length, None, Nearest.empty(len(deepest), k), [])
            if 2 * again.sum() > len(again):
                depth, load = (np.median(field[again]) for field in more)
                alike = excluding[2 * deepest[excluding] >= depth]
                needs.depths[alike], needs.loads[alike] = depth, load
        return needs

    def _attempt(
        self, attempt: _Round, length: int, groups: Groups | None, out: Nearest, rounds: list[_Round]
    ) -> tuple[np.ndarray, Needs]:
        """Answer in `out`, or hand on to `rounds`. Returns which of the askers are left, and what all would need."""
        searcher, asking, needs = attempt
        count, care = len(asking.slots), needs.care(asking.wanted, length)
        lists, is_final = self._lists(searcher, asking, length, care)
        found = Sifted(Nearest.empty(count, out.positions.shape[1]), np.empty(count, np.int64), np.empty(count))
        codes = np.empty(0, np.int32) if groups is None else groups.codes
        takers = np.zeros(0 if groups is None else len(groups.sizes), np.int32)
        sift(lists, asking.wanted, self._excluded.pick(asking.queries), codes, takers, rank_weights(length), found)
        is_short = (found.counts < asking.wanted) & (lists.positions[:, -1] != NO_POSITION)
        again = (is_short | (not is_final and are_overloaded(found, length, care))) & (length < searcher.view.rows)
        _push(out, asking.slots[~again], found.nearest.pick(~again))
        if groups is not None and len(short := np.flatnonzero(again)):
            taken = found.nearest.positions[short]
            if len(hidden := groups.crowding(searcher, lists.positions[short], taken)):
                own = short[np.isin(groups.at(taken), hidden).any(axis=1)]
                crowded, again[own] = _Round(searcher, asking.pick(own), needs.pick(own)), False
                rounds.extend(self._set_apart(crowded, found.nearest.pick(own), groups, hidden, out))
        return again, Needs.after(found, is_short, asking.wanted, self._deepest(asking, groups), length)

    def _lists(self, searcher: Searcher, asking: _Asking, length: int, care: float) -> tuple[Nearest, bool]:
        """(each one's nearest rows within the greatest distance, whether no recall is left to raise)."""
        options, queries, answer = self._options._replace(k=length), self._queries[asking.queries], None
        if care > 1 and not options.is_by_hand:
            options = options._replace(recall=1 - (1 - self._recall) / care)
        if asking.allowed is not None:
            answer = KNearest(options).collect(searcher, queries, asking.allowed)[:2]
        elif searcher is not self._searcher:
            answer = KNearest(options).in_part(searcher, queries)
        elif (rows := plain_queries(queries, searcher.view.snapshot.manifest)) is not None:
            answer = search_few(searcher, rows, options)
        lists, work = answer or KNearest(options).collect(searcher, queries)[:2]
        self._work, count = self._work.plus(work), len(queries)
        self._exact[asking.queries] = np.minimum(self._exact[asking.queries], work.exact / count)
        self._walked[asking.queries] = np.maximum(self._walked[asking.queries], work.walked / count)
        return lists.within(self._max_distance), work.exact >= count or options.is_by_hand

    def _set_apart(
        self, crowded: _Round, taken: Nearest, groups: Groups, hidden: np.ndarray, out: Nearest
    ) -> Iterator[_Round]:
        """Offer each asker the nearest row of every hidden group. Yields the round for the rest of the view."""
        (searcher, asking, needs), codes = crowded, groups.at(taken.positions)
        is_known = np.isin(codes, hidden)
        _push(out, asking.slots, taken._replace(positions=np.where(is_known, taken.positions, NO_POSITION)))
        for span in spans(len(codes), _MOST_SLOTS // len(hidden)):
            unmet = np.ones((span.stop - span.start, len(hidden)), np.bool_)
            unmet[np.nonzero(is_known[span])[0], hidden.searchsorted(codes[span][is_known[span]])] = False
            askers, places = np.nonzero(unmet)
            own = asking.queries[span][askers]
            _push(out, asking.slots[span][askers], self._in_groups(own, hidden[places], groups, 1))
        shown = ~np.isin(groups.codes, hidden)
        allowed = None if asking.allowed is None else asking.allowed.only(shown[asking.allowed.positions])
        rest = asking._replace(wanted=asking.wanted - is_known.sum(axis=1), allowed=allowed)
        if (left := rest.wanted > 0).any() and (view := searcher.view.only(shown)).rows:
            yield _Round(searcher.within(view), rest.pick(left), needs.pick(left))

    def _in_groups(self, queries: np.ndarray, codes: np.ndarray, groups: Groups, k: int) -> Nearest:
        """The k nearest rows of query queries[i] in the group codes[i]."""
        keys, view = self._options.keys, self._searcher.view
        order = KeyOrder.of(view, keys._replace(same=(*(keys.same or ()), groups.name)))
        allowed, out = order.for_groups(self._columns, queries, codes), Nearest.empty(len(queries), k)
        # In the order of the groups, the pairs that share rows stay together.
        by_group, is_small = codes.argsort(), groups.are_small(self._searcher, codes, k)
        small, large = by_group[is_small[by_group]], by_group[~is_small[by_group]]
        out.put(small, self._measured(queries[small], allowed.pick(small), k))
        most = self._searcher.batch_bytes * len(self._queries) // (self._queries.nbytes + 1)  # each copies its query
        for span in spans(len(large), most):
            out.put(large[span], self.best(queries[large[span]], allowed.pick(large[span]), k))
        return out

    def _measured(self, queries: np.ndarray, allowed: KeyRanges, k: int) -> Nearest:
        """`best` by the exact distance of every allowed row."""
        out, measurer = Nearest.empty(len(queries), k, self._max_distance), self._searcher.measurer(self._queries)

        def measure(part: slice) -> int:
            own, measured = allowed.pick(part), 0
            for askers, places in all_pairs(own.edges):
                numbers, positions = queries[part][askers], own.positions[places]
                fail_excluded(self._excluded, numbers, positions, passes := own.are_unlike(askers, positions))
                distances = measurer.of_pairs(numbers[passes], positions[passes])
                push_pairs(out.pick(part), askers[passes], distances, positions[passes])
                measured += len(distances)
            return measured

        threads = self._searcher.threads
        measured = sum(map_spans(measure, len(queries), max(_FEWEST_PER_THREAD, -(-len(queries) // threads)), threads))
        self._work = self._work.plus(Work(0, measured, measured))
        sort_heaps(out)
        out.distances[out.positions == NO_POSITION] = np.inf
        return out

    def with_further_rows(self, heads: Nearest, groups: Groups, per_group: int) -> Nearest:
        """A list may end before a group's second row, or have missed it, so each chosen group is searched itself."""
        count, k = heads.positions.shape
        out, codes = Nearest.empty(count * k, per_group), groups.at(heads.positions).reshape(-1)
        out.distances[:, 0], out.positions[:, 0] = heads.distances.reshape(-1), heads.positions.reshape(-1)
        chosen = np.flatnonzero(codes != OWN_GROUP)
        chosen = chosen[groups.sizes[codes[chosen]] > 1]
        out.put(chosen, self._in_groups(chosen // k, codes[chosen], groups, per_group))
        # That search can find a group a nearer first row, and so a better place.
        order = np.lexsort((out.positions[:, 0].reshape(count, k), out.distances[:, 0].reshape(count, k)))
        order += k * np.arange(count)[:, None]
        return Nearest(*(own.reshape(count, -1) for own in out.pick(order)))


def _push(heaps: Nearest, slots: np.ndarray, found: Nearest) -> None:
    used = found.positions != NO_POSITION
    push_pairs(heaps, slots[np.nonzero(used)[0]], found.distances[used], found.positions[used])
