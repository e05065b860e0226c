"""The rows that hold a large share of some other index's sets, as a page holds a test document that is pasted in it."""

import numpy as np

from fastidx.arrays import NO_POSITION, Matches
from fastidx.joins.sets.stored import StoredSets
from fastidx.kernels.cpu.join.containment import SPREADER, Holders, greatest_shares
from fastidx.vectors.nested import offsets_of
from fastidx.vectors.sparse import SparseRows

_BITS_PER_ENTRY = 16  # so few keys pass by chance that their branch is foreseen
_GROWTH = 12  # of a set's bytes while its holders are listed


def containing(stored: StoredSets, others: StoredSets, least_share: float) -> Matches:
    """By position, each row that holds that much of one of the others. The distance is the share that it lacks."""
    shares, positions = np.zeros(stored.rows), np.full(stored.rows, NO_POSITION)
    for part in others.spans(stored.searchers[0].context.budget // 2 // _GROWTH):
        own = others.pick(part)
        best = _best_among(stored, own, shares)
        positions[best >= 0] = own.positions[best[best >= 0]]
    return Matches(stored.positions, positions, 1 - shares).pick(shares >= least_share)


def _best_among(stored: StoredSets, others: StoredSets, shares: np.ndarray) -> np.ndarray:
    """The number of each row's best, or -1 where none raises its share."""
    rows = others.searchers[0].stored(others.positions)
    assert isinstance(rows, SparseRows)
    holders, best = _holders(rows), np.full(stored.rows, -1)

    def look_up(span: slice) -> None:
        counts, met = np.zeros((2, others.rows + 1), np.uint32)
        groups = stored.groups[span], others.groups
        greatest_shares(stored.sets.pick(span), groups, holders, counts, met, best[span], shares[span])

    stored.map(look_up)
    return best


def _holders(rows: SparseRows) -> Holders:
    entries = (rows.indices.view(np.uint32) * SPREADER).astype(np.uint64) << np.uint64(32)
    entries |= rows.owners().view(np.uint64)
    entries.sort()
    shift = 32 - min(32, max(6, (_BITS_PER_ENTRY * len(entries)).bit_length()))
    bits = entries >> np.uint64(32 + shift)
    firsts = offsets_of(np.bincount((bits >> np.uint64(6)).view(np.int64), minlength=1 << 26 - shift))
    present, used = np.zeros(len(firsts) - 1, np.uint64), np.flatnonzero(np.diff(firsts))
    present[used] = np.bitwise_or.reduceat(np.uint64(1) << (bits & np.uint64(63)), firsts[used])
    return Holders(entries, present, firsts, shift, np.diff(rows.indptr).astype(np.int32))
