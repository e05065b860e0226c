"""Judges a list of candidates that was cut off at its depth, by where in it the exact distances found the neighbours.

If the scores rank the rows, the neighbours come early, and none was cut off. If some come late, so would more.
"""

import numpy as np

from fastidx.arrays import Candidates
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load
from fastidx.kernels.cpu.runtime.masks import bits, count_bits, lowest_bit
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.search.selection import before

_LATE_ONE_IN = 20  # hits, may be in the second half of a list: about as many are then missed [recall]


@kernel
def find_late(found: Candidates, queries: np.ndarray, hits: np.ndarray, k: int, out: np.ndarray) -> None:
    for number in range(len(out)):
        out[number] = is_late(found, item(queries, number), hits[number], k)


@inline
def is_late(found: Candidates, query: int, hits: np.ndarray, k: int) -> bool:
    """`hits` are the positions of the query's nearest candidates. Past the k-th, they only help to judge."""
    count, late, wanted = item(found.counts, query), 0, 0
    scores, positions = found.scores[query], found.positions[query]
    for rank in range(len(hits)):
        hit, score, earlier = item(hits, rank), np.float32(np.inf), 0
        for at in range(0, count, LANES):
            equal = bits(load(positions, at) == hit) & ~(-1 << min(count - at, LANES))
            score = item(scores, at + lowest_bit(equal)) if equal else score
        for at in range(0, count, LANES):
            passing = before(load(scores, at), load(positions, at), score, hit)
            earlier += count_bits(passing & ~(-1 << min(count - at, LANES)))
        late += 2 * earlier > count
        wanted = late if rank < k else wanted
    return wanted > k // _LATE_ONE_IN or 4 * late > len(hits)
