"""Finds the set of which another holds the greatest share, by looking up each of its members."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Sets
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, pointer

SPREADER = np.uint32(0x9E3779B1)  # a member times this is its key, whose first bits are then evenly spread


class Holders(NamedTuple):
    """For each member of some sets, the sets that hold it."""

    entries: np.ndarray  # uint64, ascending: a key, and below it the number of a set
    present: np.ndarray  # uint64: a bit for each value of a key's first bits. Most keys end here, in the cache.
    firsts: np.ndarray  # (words + 1,) int64: the first entry of each word of `present`
    shift: int  # from a key to its bit
    sizes: np.ndarray  # (sets,) int32


@kernel
def greatest_shares(
    sets: Sets,
    groups: tuple,
    holders: Holders,
    counts: np.ndarray,
    met: np.ndarray,
    best: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Raise each set's share, and name the `best` of the holders of its group. `counts` are zero before and after."""
    for row in range(len(sets.sizes)):
        members, found = pointer(item(sets.addresses, row), np.int32), 0
        for at in range(item(sets.sizes, row)):
            key = np.int64(np.uint32(np.uint32(item(members, at)) * SPREADER))
            bit = key >> holders.shift
            if item(holders.present, bit >> 6) >> np.uint64(bit & 63) & np.uint64(1):
                for place in range(item(holders.firsts, bit >> 6), item(holders.firsts, (bit >> 6) + 1)):
                    entry = item(holders.entries, place)
                    if np.int64(entry >> np.uint64(32)) == key:
                        met[found] = np.uint32(entry)
                        found += not counts[np.uint32(entry)]
                        counts[np.uint32(entry)] += 1
        for turn in range(found):
            other = item(met, turn)
            share, counts[other] = item(counts, other) / item(holders.sizes, other), 0
            is_better = share > item(shares, row) or (share == item(shares, row) and other < item(best, row))
            if is_better and item(groups[0], row) == item(groups[1], other):
                shares[row], best[row] = share, other
