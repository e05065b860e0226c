"""Takes rows down a tree of centroids to their buckets, as the CPU does. A team of threads shares each row.

The centroids' codes come as (width, slots), so that a team reads neighbouring bytes. `terms` (2, slots) holds their
scales and biases.
"""

import numpy as np

from fastidx.arrays import BLOCK_ROWS, BUCKET_BITS, WIDEST_BEAM
from fastidx.kernels.cpu.encode.centroids import SPILL_CHOICES, SPILL_WEIGHT
from fastidx.kernels.cuda.grids import TEAM, TEAMS
from fastidx.kernels.cuda.runtime import DeviceArray, cuda, inline

_KEPT = max(SPILL_CHOICES, WIDEST_BEAM)
_INFINITY = np.float32(np.inf)


@cuda.jit
def assign(
    codes: DeviceArray,
    scales: DeviceArray,
    norms: DeviceArray,
    residuals: DeviceArray,
    centroids: DeviceArray,
    terms: DeviceArray,
    children: DeviceArray,
    bounds: DeviceArray,
    levels: int,
    beam: int,
    tables: int,
    buckets: int,
    labels: DeviceArray,
) -> None:
    """keys (n, tables), or (n, 2) for the two buckets of a table that spills."""
    scores = cuda.shared.array((TEAMS, TEAM, _KEPT), np.float32)  # each member's best, in order
    slots = cuda.shared.array((TEAMS, TEAM, _KEPT), np.int32)
    beams = cuda.shared.array((TEAMS, WIDEST_BEAM), np.int32)  # nodes, or -1
    team, member = divmod(cuda.threadIdx.x, TEAM)
    row, table = divmod(cuda.blockIdx.x * TEAMS + team, tables)
    present, own_scores, own_slots = row < len(codes), scores[team, member], slots[team, member]
    for turn in range(member, beam, TEAM):
        beams[team, turn] = -1 if turn else table
    for level in range(levels):
        cuda.syncthreads()
        for place in range(_KEPT):
            own_scores[place], own_slots[place] = _INFINITY, -1
        for turn in range(beam):
            node = beams[team, turn]
            if present and node >= 0:
                for slot in range(bounds[node] * BLOCK_ROWS + member, bounds[node + 1] * BLOCK_ROWS, TEAM):
                    if terms[1, slot] < _INFINITY:
                        product = _product(codes[row], centroids[:, slot]) * terms[0, slot]
                        _insert(own_scores, own_slots, product * (np.float32(-2) * scales[row]) + terms[1, slot], slot)
        cuda.syncthreads()
        if present and member == 0:
            for other in range(1, TEAM):
                for place in range(_KEPT):
                    _insert(own_scores, own_slots, scores[team, other, place], slots[team, other, place])
            if level + 1 < levels:
                for turn in range(beam):
                    beams[team, turn] = children[own_slots[turn]] if own_slots[turn] >= 0 else -1
    if present and member == 0:
        labels[row, table] = table << BUCKET_BITS | children[max(own_slots[0], 0)] - table * buckets
        if labels.shape[1] > tables:
            length = norms[row] - residuals[row] * residuals[row]
            labels[row, 1] = 1 << BUCKET_BITS | children[_second(own_scores, own_slots, length, centroids, terms)]


@inline
def _product(one: DeviceArray, other: DeviceArray) -> np.float32:
    """Products of sketches stay far below 2^24, so they are exact in float32."""
    total = np.float32(0)
    for column in range(len(one)):
        total += np.float32(one[column]) * np.float32(other[column])
    return total


@inline
def _insert(scores: DeviceArray, slots: DeviceArray, score: np.float32, slot: int) -> None:
    place = _KEPT
    while place and (score < scores[place - 1] or (score == scores[place - 1] and slot < slots[place - 1])):
        place -= 1
        if place + 1 < _KEPT:
            scores[place + 1], slots[place + 1] = scores[place], slots[place]
    if place < _KEPT:
        scores[place], slots[place] = score, slot


@inline
def _second(
    scores: DeviceArray, slots: DeviceArray, length: np.float32, centroids: DeviceArray, terms: DeviceArray
) -> int:
    first = second = max(slots[0], 0)
    first_side, least = max(scores[0] + length, np.float32(1e-30)), _INFINITY
    for turn in range(1, SPILL_CHOICES):
        slot = slots[turn]
        if slot >= 0:
            product = _product(centroids[:, first], centroids[:, slot]) * terms[0, first] * terms[0, slot]
            between, side = terms[1, first] + terms[1, slot] - np.float32(2) * product, scores[turn] + length
            along = np.float32(0.5) * (first_side + side - between)
            loss = side + np.float32(SPILL_WEIGHT) * along * (along / first_side)
            if loss < least or turn == 1:
                least, second = loss, slot
    return second
