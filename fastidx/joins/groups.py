"""Groups of near-duplicates. The result is, for every position, that of its group's row, or itself."""

import logging
from collections.abc import Callable

import numpy as np

from fastidx._util.progress import CLOSING_LOG
from fastidx._util.scrambling import sampled_numbers
from fastidx.arrays import Matches
from fastidx.joins.copies import Copies, without
from fastidx.joins.pairs import plan_pairs
from fastidx.joins.probing import stored_batches
from fastidx.joins.sets import minhash
from fastidx.kernels.cpu.search.groups import attach, flatten, unite
from fastidx.search.execution import Execution
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Radius
from fastidx.search.queries import allowed_for
from fastidx.search.range import TooManyPairsError, WithinRadius, at_most
from fastidx.search.searcher import Searcher

_BYTES_PER_PAIR = 96  # while pairs are sorted
_ALWAYS_HELD, _HELD_PER_ROW = 1 << 18, 16  # pairs
_CHECKED_FOR_CHAINS = 1 << 16  # rows


def connected(searcher: Searcher, asked: Radius, execution: Execution) -> np.ndarray:
    """A group's row is its earliest."""
    copies, parents = Copies.of(searcher, asked.keys), np.arange(searcher.view.snapshot.bases[-1])
    distinct = _without_keyed_copies(without(searcher, copies.positions), asked, parents)
    plan = plan_pairs(distinct, asked)
    with execution.results("grouping", distinct, plan.stream, None) as found:
        for matches in found:
            unite(parents, matches.queries, matches.positions)
    flatten(parents)
    follows = copies.are_pairs(asked) | (np.bincount(parents)[parents[copies.originals]] > 1)
    parents[copies.positions[follows]] = parents[copies.originals[follows]]
    logging.getLogger(CLOSING_LOG).info(plan.method)
    _warn_of_chains(searcher, parents, asked.radius)
    return parents


def _without_keyed_copies(searcher: Searcher, asked: Radius, parents: np.ndarray) -> Searcher:
    """Joins copies that all differ in the one column of `different`. Two stay, since any other row differs from one."""
    if len(asked.keys.different or ()) != 1:
        return searcher
    keyed = searcher.within(searcher.view.only(KeyOrder.of(searcher.view, asked.keys).positions))
    copies = Copies.of(keyed, asked.keys._replace(different=None))
    are_near = copies.distances <= asked.radius
    unite(parents, copies.originals[are_near], copies.positions[are_near])
    return without(searcher, copies.positions[are_near & (copies.earlier() > 0)])


def _warn_of_chains(searcher: Searcher, parents: np.ndarray, radius: float) -> None:
    members = np.flatnonzero(parents != np.arange(len(parents)))
    some = members[sampled_numbers(len(members), _CHECKED_FOR_CHAINS)]
    distances = searcher.distances_between(parents[some], some)
    if far := np.count_nonzero(distances > radius + 1e-6 * abs(radius)):
        logging.getLogger("fastidx").warning(
            "fastidx: groups have chained: %s of the %s rows that joined one are further than the radius from its row, "
            'up to %.3g. To drop duplicates, use linkage="representative" (--linkage).',
            f"{far:,}" if len(some) == len(members) else f"about {far * len(members) // len(some):,}",
            f"{len(members):,}",
            distances.max(),
        )


def represented(
    searcher: Searcher,
    asked: Radius,
    execution: Execution,
    ranks: np.ndarray | None = None,
    with_buckets: Callable[[], Searcher] | None = None,
) -> np.ndarray:
    """Rows are taken by rank, or in order. One starts a group unless it is within the radius of a group's row.

    An index that has only sketches comes with a call that gives it buckets, in case a join on those is not enough.
    """
    parents = np.arange(searcher.view.snapshot.bases[-1])
    if (dropped := represented_by_bands(searcher, asked, ranks)) is not None:
        parents[dropped.queries] = dropped.positions
        return parents
    copies = Copies.of(searcher, asked.keys, ranks)
    ranks = np.arange(len(parents)) if ranks is None else ranks
    methods, positions = set(), without(searcher, copies.positions).view.all_positions()
    # Where pairs are too many to hold, the first half of the rows is settled first, and takes most others with it.
    waiting = [positions[ranks[positions].argsort()]]
    while waiting:
        rows = waiting.pop()
        among = searcher.within(searcher.view.only(rows))
        most = max(
            _ALWAYS_HELD,
            min(max(4 * _ALWAYS_HELD, _HELD_PER_ROW * len(rows)), searcher.context.budget // _BYTES_PER_PAIR),
        )
        try:
            plan = plan_pairs(among, asked, most)
            if with_buckets is not None and plan.wants_buckets:
                searcher, with_buckets, waiting = with_buckets(), None, [rows]
                continue
            with execution.results("grouping", among, plan.stream, None) as found:
                attach_by_rank(parents, Matches.joined(at_most(most, asked.radius, found)), ranks)
        except TooManyPairsError:
            searcher, with_buckets = searcher if with_buckets is None else with_buckets(), None
            waiting += reversed(np.array_split(rows, 2))
            continue
        methods.add(plan.method)
        if waiting:
            chosen = searcher.within(searcher.view.only(rows[parents[rows] == rows]))
            waiting = [left for later in waiting if len(left := _unclaimed(chosen, later, asked, parents))]
    logging.getLogger(CLOSING_LOG).info(methods.pop() if len(methods) == 1 else "joined a part at a time")
    follows = copies.are_pairs(asked) | (parents[copies.originals] != copies.originals)
    parents[copies.positions[follows]] = parents[copies.originals[follows]]
    return parents


def represented_by_bands(searcher: Searcher, asked: Radius, ranks: np.ndarray | None) -> Matches | None:
    """For sets, each row that `represented` gives to another. Pairs of dropped rows are never sought."""
    if asked.keys.different or (bands := minhash.plan_bands(searcher, asked)) is None:
        return None
    logging.getLogger(CLOSING_LOG).info(bands.method)
    return minhash.represented_sets(minhash.keyed_sets(searcher, asked.keys), bands, ranks)


def attach_by_rank(parents: np.ndarray, pairs: Matches, ranks: np.ndarray) -> None:
    """Give each row to the nearest row of a lower rank that has been given to none."""
    swapped = ranks[pairs.queries] > ranks[pairs.positions]
    earlier = np.where(swapped, pairs.positions, pairs.queries)
    later = np.where(swapped, pairs.queries, pairs.positions)
    order = np.lexsort([ranks[earlier], pairs.distances, ranks[later]])
    attach(parents, earlier[order], later[order])


def _unclaimed(chosen: Searcher, rows: np.ndarray, asked: Radius, parents: np.ndarray) -> np.ndarray:
    """Attach those of the rows that are near a chosen one, and return the others."""
    for span, vectors in stored_batches(chosen, rows):
        allowed = allowed_for(chosen.view, asked.keys, rows[span])
        found = WithinRadius(asked.radius, asked.recall).collect_one(chosen, vectors, allowed)
        parents[rows[span][found.queries]] = found.positions
    return rows[parents[rows] == rows]
