"""Groups of near-duplicates. The result is, for every position, that of its group's row, or itself."""

import logging

import numpy as np

from fastidx._util.progress import CLOSING_LOG
from fastidx._util.scrambling import sampled_numbers, scrambled
from fastidx._util.threads import map_spans
from fastidx.arrays import Matches
from fastidx.ivf.sketches import StoredSketches
from fastidx.joins.pairs import plan_pairs
from fastidx.joins.probing import stored_batches
from fastidx.kernels.cpu.encode.checksums import fnv1a
from fastidx.kernels.cpu.join.records import RESIDUAL, TERMS
from fastidx.kernels.cpu.search.groups import attach, flatten, unite
from fastidx.search.execution import Execution
from fastidx.search.keys.order import KeyOrder
from fastidx.search.options import Radius
from fastidx.search.queries import allowed_for
from fastidx.search.range import TooManyPairsError, WithinRadius, at_most
from fastidx.search.searcher import Searcher

_BYTES_PER_PAIR = 96  # while pairs are sorted
_ALWAYS_HELD, _HELD_PER_ROW = 1 << 20, 16  # pairs
_CHECKED_FOR_CHAINS = 1 << 16  # rows


def connected(searcher: Searcher, asked: Radius, execution: Execution) -> np.ndarray:
    """A group's row is its earliest."""
    parents, distinct = _without_copies(searcher, asked, None)
    plan = plan_pairs(distinct, asked)
    with execution.results("grouping", distinct, plan.stream, None) as found:
        for matches in found:
            unite(parents, matches.queries, matches.positions)
    flatten(parents)
    logging.getLogger(CLOSING_LOG).info(plan.method)
    _warn_of_chains(searcher, parents, asked.radius)
    return parents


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


def represented(searcher: Searcher, asked: Radius, execution: Execution, ranks: np.ndarray | None = None) -> np.ndarray:
    """Rows are taken by rank, or in order. One starts a group unless it is within the radius of a group's row."""
    parents, distinct = _without_copies(searcher, asked, ranks)
    ranks = np.arange(len(parents)) if ranks is None else ranks
    methods, positions = set(), distinct.view.all_positions()
    # Where pairs are too many to hold, the first half of the rows is settled first, and takes most others with it.
    waiting = [positions[ranks[positions].argsort()]]
    while waiting:
        rows = waiting.pop()
        among = searcher.within(searcher.view.only(rows))
        most = max(_ALWAYS_HELD, min(_HELD_PER_ROW * len(rows), searcher.context.budget // _BYTES_PER_PAIR))
        try:
            plan = plan_pairs(among, asked, most)
            with execution.results("grouping", among, plan.stream, None) as found:
                attach_by_rank(parents, Matches.joined(at_most(most, asked.radius, found)), ranks)
        except TooManyPairsError:
            waiting += reversed(np.array_split(rows, 2))
            continue
        methods.add(plan.method)
        chosen = searcher.within(searcher.view.only(rows[parents[rows] == rows]))
        waiting = [left for later in waiting if len(left := _unclaimed(chosen, later, asked, parents))]
    logging.getLogger(CLOSING_LOG).info(methods.pop() if len(methods) == 1 else "joined a part at a time")
    return parents[parents]  # a copy follows its original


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


def _without_copies(searcher: Searcher, asked: Radius, ranks: np.ndarray | None) -> tuple[np.ndarray, Searcher]:
    """(parents that join each row to its first copy, a searcher of the rest). Copies then cost no pairs."""
    view, parents = searcher.view, np.arange(searcher.view.snapshot.bases[-1])
    if not view.rows or not view.metric.euclidean or asked.keys.different is not None:
        return parents, searcher
    (positions, keys), same = _fingerprinted(searcher), KeyOrder.of(view, asked.keys).same if asked.keys else None
    if same is not None:
        keys = keys ^ scrambled(same[positions]).view(np.int64)
    ordered = np.sort(keys)
    repeated = np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))
    keys, positions = keys[repeated], positions[repeated]
    order = np.lexsort([positions if ranks is None else ranks[positions], keys])
    keys, positions = keys[order], positions[order]
    originals = positions[keys.searchsorted(keys)]
    copies, originals = positions[positions != originals], originals[positions != originals]
    # Under cosine, zero rows are alike but at distance 1.
    alike = searcher.distances_between(originals, copies) <= min(asked.radius, view.metric.copy_distance)
    if same is not None:
        alike &= (same[copies] == same[originals]) & (same[copies] >= 0)
    parents[copies[alike]] = originals[alike]
    return parents, searcher.within(view.only(parents == np.arange(len(parents)))) if alike.any() else searcher


def _fingerprinted(searcher: Searcher) -> tuple[np.ndarray, np.ndarray]:
    """(the positions of the rows, numbers that are the same for copies)."""
    if not searcher.view.snapshot.manifest.is_sketched:
        positions = searcher.view.all_positions()
        return positions, np.concatenate([rows.fingerprints() for _, rows in stored_batches(searcher, positions)])  # type: ignore[union-attr]
    sketches = StoredSketches(searcher)
    most = searcher.batch_bytes // (8 * sketches.record_bytes)
    parts = map_spans(lambda span: _fingerprints(sketches, span), len(sketches), most, searcher.threads)
    return sketches.positions, np.concatenate(parts)


def _fingerprints(sketches: StoredSketches, span: slice) -> np.ndarray:
    records, out = sketches.records(np.arange(span.start, span.stop)), np.empty(span.stop - span.start, np.int64)
    records[:, RESIDUAL + 1 - TERMS :] = 0  # padding
    fnv1a(records.view(np.uint8).reshape(-1), np.arange(len(out) + 1) * sketches.record_bytes, out)
    return out
