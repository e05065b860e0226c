"""A *node* is one run of bytes with all that a hop reads: a row's sketch, and a sign code for each of its edges.

With e = target - row, the product of e with any v is close to slope * (v · signs of e), where the slope is |e|² over
the sum of e's absolute values. A sketch is rotated at random, so this is a sign random projection of e. It is the
estimate of Gao and Long's RaBitQ, kept on edges as in Gou, Gao, Xu and Long's SymphonyQG.
docs/format.md has the layout.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import CODE_BIAS
from fastidx.kernels.cpu.join.records import NORM, RESIDUAL, SCALE, TERMS, prefetch_record
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, pointer, store
from fastidx.kernels.cpu.runtime.masks import bits, select
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE, aligned_zeros, round_up
from fastidx.kernels.cpu.runtime.simd import (
    LANES,
    absolute,
    convert,
    fma,
    lane_max,
    lane_sum,
    reinterpret,
    rint,
    splat,
    sqrt,
)

DEGREE = 32
POSITION, SLOPE_UNIT = 3, 4  # words after the codes, where a record has its terms
SLOPES, BIASES, TARGETS, SIGNS = 32, 64, 128, 256  # bytes after the codes
NO_POSITION_WORD = 0xFFFFFFFF  # of an entry node, which stands for no row


class Nodes(NamedTuple):
    """Where the nodes of a graph lie. The last is the root, at which every walk starts."""

    batches: np.ndarray  # int64: the address of each record batch
    batch_bits: int  # a batch has two to this power nodes
    total: int
    width: int  # of the codes, padded to whole cache lines


@inline
def node_address(nodes: Nodes, number: int) -> int:
    inside = number & ((1 << nodes.batch_bits) - 1)
    return item(nodes.batches, number >> nodes.batch_bits) + inside * (5 * nodes.width + SIGNS)


@inline
def usual_edge(nodes: Nodes, number: int, values: int) -> np.float32:
    """About the mean squared length of a node's edges, where a sketch has so many values and those are normal."""
    terms = node_address(nodes, number) + nodes.width
    roots = convert(load(pointer(terms + SLOPES, np.uint8), 0, DEGREE), np.float32)
    slopes = roots * roots * pointer(terms, np.float32)[SLOPE_UNIT]
    return lane_sum(slopes * slopes) * np.float32(values / (2 * np.pi * DEGREE))


def node_bytes(width: int) -> int:
    return 5 * round_up(width, CACHE_LINE) + SIGNS


class NodeRoom(NamedTuple):
    """A thread's room for making one node."""

    own: np.ndarray  # (width,) float32: the row's sketch
    masks: np.ndarray  # (padded width / 16, DEGREE) int32: the signs of 16 values of each edge
    sums: np.ndarray  # (4, DEGREE) float32: of each edge's squares, absolute values and signed row; its residual

    @classmethod
    def empty(cls, width: int) -> "NodeRoom":
        masks = aligned_zeros((round_up(width, CACHE_LINE) // LANES, DEGREE), np.int32)
        return cls(aligned_zeros((width,), np.float32), masks, aligned_zeros((4, DEGREE), np.float32))


@kernel
def make_nodes(
    records: np.ndarray,
    places: np.ndarray,
    targets: np.ndarray,
    positions: np.ndarray,
    residual_cosine: float,
    room: NodeRoom,
    out: np.ndarray,
) -> None:
    """Node i has the record at places[i, 0], and edges to the nodes targets[i], whose records are at places[i, 1:]."""
    width, padded, stride = len(room.own), LANES * len(room.masks), records.shape[1]
    for row in range(len(out)):
        node, own = np.int64(out.ctypes.data) + row * out.shape[1], np.int64(places[row, 0])
        codes, terms = pointer(node, np.uint8), pointer(node + padded, np.float32)
        record = np.int64(records.ctypes.data) + 4 * own * stride
        for at in range(0, padded, LANES):
            store(codes, at, load(pointer(record, np.uint8), at) if at < width else splat(np.uint8(CODE_BIAS)))
        store(terms, 0, splat(np.float32(0)))
        for term in SCALE, NORM, RESIDUAL:
            terms[term] = item(records, (own + 1) * stride - TERMS + term)
        pointer(node + padded, np.uint32)[POSITION] = item(positions, row)
        for at in range(0, width, LANES):
            store(room.own, at, _values(record, at) * terms[SCALE])
        for edge in range(DEGREE):
            prefetch_record(records, np.int64(places[min(row + 1, len(out) - 1), edge + 1]))
            _sum_edge(records, np.int64(places[row, edge + 1]), edge, room)
        _store_edges(node + padded, np.float32(residual_cosine), room)
        store(pointer(node + padded + TARGETS, np.uint32), 0, load(targets, row * DEGREE, DEGREE))


@inline
def _values(record: int, at: int) -> np.ndarray:
    return convert(convert(load(pointer(record, np.uint8), at), np.int32) - CODE_BIAS, np.float32)


@inline
def _sum_edge(records: np.ndarray, place: int, edge: int, room: NodeRoom) -> None:
    stride = records.shape[1]
    record, terms = np.int64(records.ctypes.data) + 4 * place * stride, (place + 1) * stride - TERMS
    scale, slot = item(records, terms + SCALE), edge & 16 | (edge & 7) << 1 | edge >> 3 & 1  # as `walk` sums them
    squares = lengths = signed = splat(np.float32(0))
    for at in range(0, len(room.own), LANES):
        own = load(room.own, at)
        step = fma(_values(record, at), scale, 0 - own)
        squares, lengths = fma(step, step, squares), lengths + absolute(step)
        signed += select(step > 0, own, 0 - own)
        room.masks[at >> 4, slot] = bits(step > 0)
    room.sums[0, edge], room.sums[1, edge] = lane_sum(squares), lane_sum(lengths)
    room.sums[2, edge], room.sums[3, edge] = lane_sum(signed), item(records, terms + RESIDUAL)


@inline
def _store_edges(after_codes: int, residual_cosine: np.float32, room: NodeRoom) -> None:
    """A target's squared distance is about the row's, plus a bias, less a slope times query · signs.

    The query's residual is taken to be as long as the row's. A slope is a unit times the square of a byte.
    """
    terms, squares = pointer(after_codes, np.float32), load(room.sums, 0, DEGREE)
    slopes = 2 * squares / (load(room.sums, DEGREE, DEGREE) + np.float32(1e-30))
    unit = terms[SLOPE_UNIT] = max(lane_max(slopes) / np.float32(255**2), np.float32(1e-37))
    roots, own, others = rint(sqrt(slopes / unit)), terms[RESIDUAL], load(room.sums, 3 * DEGREE, DEGREE)
    left_out = (others - own) * fma(splat(own, DEGREE), 1 - 2 * residual_cosine, others)
    biases = fma(roots * roots * unit, load(room.sums, 2 * DEGREE, DEGREE), squares) + left_out
    store(pointer(after_codes + SLOPES, np.uint8), 0, convert(convert(roots, np.int32), np.uint8))
    store(pointer(after_codes + BIASES, np.int16), 0, convert((reinterpret(biases, np.int32) + 0x8000) >> 16, np.int16))
    signs = pointer(after_codes + SIGNS, np.uint8)
    for group in range(len(room.masks)):
        low, high = load(room.masks, group * DEGREE), load(room.masks, group * DEGREE + LANES)
        for four in range(4):
            nibbles = (low >> 4 * four) & 15 | ((high >> 4 * four) & 15) << 4
            store(signs, (4 * group + four) * LANES, convert(nibbles, np.uint8))
