"""Takes from each query's ranked rows those that it may return: none that it excludes, and one for each group."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import NO_POSITION, Exclusions, Nearest
from fastidx.kernels.cpu.runtime.compiler import inline, kernel


class Sifted(NamedTuple):
    """What is left of each query's list."""

    nearest: Nearest  # in order
    counts: np.ndarray  # (queries,) int64
    loads: np.ndarray  # (queries,) float64: the weights of the ranks of those rows, and of the excluded ones before


@kernel
def sift(
    lists: Nearest,
    wanted: np.ndarray,
    excluded: Exclusions,
    codes: np.ndarray,
    takers: np.ndarray,
    weights: np.ndarray,
    out: Sifted,
) -> None:
    """`codes` is each position's group, negative for one of its own, or empty. `takers` has a zero for each group."""
    for query in range(len(wanted)):
        count, load = 0, 0.0
        for rank in range(lists.positions.shape[1]):
            position = lists.positions[query, rank]
            if count == wanted[query] or position == NO_POSITION:
                break
            code = codes[position] if len(codes) else -1
            if code >= 0 and takers[code] == query + 1:
                continue
            load += weights[rank]
            if _is_excluded(excluded, query, position):
                continue
            if code >= 0:
                takers[code] = query + 1
            out.nearest.distances[query, count] = lists.distances[query, rank]
            out.nearest.positions[query, count] = position
            count += 1
        out.counts[query], out.loads[query] = count, load


@kernel
def fail_excluded(excluded: Exclusions, queries: np.ndarray, positions: np.ndarray, passes: np.ndarray) -> None:
    for pair in range(len(passes)):
        passes[pair] &= not _is_excluded(excluded, queries[pair], positions[pair])


@inline
def _is_excluded(excluded: Exclusions, query: int, position: int) -> bool:
    low, high = excluded.starts[query], excluded.stops[query]
    while low < high:
        middle = (low + high) // 2
        if excluded.positions[middle] < position:
            low = middle + 1
        else:
            high = middle
    return low < excluded.stops[query] and excluded.positions[low] == position
