"""Exact distances between CP tensors, or between tensor trains, from their factors in float64.

A tensor is first *loaded*: converted, less any ranks that are all zero, and padded to whole vectors. Copies of a
tensor are then the same however they were stored, so they are at distance 0.

The *state* of a pair holds the inner products of their terms over the modes so far. A *tail* is the length of a term
over the modes that are left. The state and the tails bound the whole product, so a far pair is given up early.
"""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Nearest, Runs
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, load_left, pointer, prefetch, store
from fastidx.kernels.cpu.runtime.memory import CACHE_LINE
from fastidx.kernels.cpu.runtime.simd import LANES, absolute, call_formula, convert, fma, lane_sum, splat
from fastidx.kernels.cpu.search.heap import push
from fastidx.kernels.cpu.search.scan import last_at_most
from fastidx.kernels.cpu.structured.expansion import combine

RANK_STEP = 4


class Loaded(NamedTuple):
    """A CP factor counts as a core of left rank 1. The last core of a train is (left rank, 1, its size)."""

    values: np.ndarray  # (tensors, room) float64
    modes: np.ndarray  # (tensors, order, 4) int64: start, left rank, size, padded right rank
    tails: np.ndarray  # (tensors, order, the greatest padded rank) float64: after each mode
    norms: np.ndarray  # (tensors,) float64, squared


class Workspace(NamedTuple):
    """The form, the metric and the working arrays for multiplying two factored rows."""

    train: bool
    formula: int  # the address of `Metric.from_products`
    state: np.ndarray
    partial: np.ndarray  # a core of one train times the state


# The addresses of a run are the size of a value and then, for each mode, its address, left rank, size and right rank.


@kernel
def multiply_pairs(sides: tuple[Runs, Runs], pairs: np.ndarray, room: Loaded, work: Workspace, out: np.ndarray) -> None:
    """out[i] = the product of row pairs[0, i] of the first side and row pairs[1, i] of the second."""
    for pair in range(len(out)):
        _prefetch(sides[1], pairs[1, min(pair + 1, len(out) - 1)])
        for side in range(2):
            if pair == 0 or pairs[side, pair] != pairs[side, pair - 1]:
                _load(sides[side], pairs[side, pair], room, side, work)
        out[pair] = _product(room, np.int64(0), room, np.int64(1), np.inf, work)


@kernel
def load_with_tails(rows: Runs, out: Loaded, work: Workspace) -> None:
    for row in range(len(out.norms)):
        _load(rows, row, out, row, work)
        _find_tails(out, row, work)


@kernel
def push_factored(queries: Loaded, rows: Loaded, positions: np.ndarray, work: Workspace, out: Nearest) -> None:
    for query in range(len(queries.norms)):
        distances, found = out.distances[query], out.positions[query]
        for row in range(len(positions)):
            product = _product(queries, query, rows, row, item(distances, 0), work)
            if product > -np.inf:
                distance = call_formula(work.formula, product, item(rows.norms, row), item(queries.norms, query))
                push(distances, found, distance, item(positions, row))


@inline
def _stored(rows: Runs, position: int, mode: int) -> tuple:
    """(a core's address, the size of its values, its left rank, size and right rank)."""
    run = last_at_most(rows.starts, np.int64(0), len(rows.addresses), position)
    at, width = run * rows.addresses.shape[1] + 4 * mode, item(rows.addresses, run * rows.addresses.shape[1])
    left, size, right = item(rows.addresses, at + 2), item(rows.addresses, at + 3), item(rows.addresses, at + 4)
    address = item(rows.addresses, at + 1) + (position - item(rows.starts, run)) * left * size * right * width
    return address, width, left, size, right


@inline
def _prefetch(rows: Runs, position: int) -> None:
    for mode in range(rows.addresses.shape[1] >> 2):
        address, width, left, size, right = _stored(rows, position, mode)
        for at in range(0, min(left * size * right * width, 4096) + CACHE_LINE - 1, CACHE_LINE):
            prefetch(pointer(address, np.uint8), at)


@inline
def _load(rows: Runs, position: int, out: Loaded, slot: int, work: Workspace) -> None:
    order, at, used = out.modes.shape[1], slot * out.values.shape[1], 1
    for mode in range(order):
        address, width, _, size, right = _stored(rows, position, mode)
        left = used if work.train else 1
        if work.train and mode == order - 1:
            size, right, used = 1, size, size
        elif work.train or not mode:
            used = right
            while used > 1 and _is_zero(address + (used - 1) * width, width, left * size, right):
                used -= 1
        padded = (used + RANK_STEP - 1) & -RANK_STEP
        if width == 4:
            _copy(pointer(address, np.float32), (left * size, right, used, padded), out.values, at)
        else:
            _copy(pointer(address, np.float64), (left * size, right, used, padded), out.values, at)
        shape = out.modes[slot, mode]
        shape[0], shape[1], shape[2], shape[3] = at, left, size, padded
        at += left * size * padded


@inline
def _is_zero(address: int, width: int, count: int, stride: int) -> bool:
    for at in range(0, count * stride, stride):
        if item(pointer(address, np.float32), at) if width == 4 else item(pointer(address, np.float64), at):
            return False
    return True


@inline
def _copy(source: np.ndarray, sizes: tuple, out: np.ndarray, start: int) -> None:
    rows, stride, used, padded = sizes
    if stride == used == padded:
        for at in range(0, rows * used, LANES):
            store(out, start + at, convert(load_left(source, at, rows * used - at), np.float64))
    else:
        for at in range(0, padded, RANK_STEP):
            for row in range(rows):
                values = load_first(source, row * stride + at, used - at, RANK_STEP)
                store(out, start + row * padded + at, convert(values, np.float64))


@inline
def _mode(tensors: Loaded, slot: int, mode: int) -> tuple:
    at, modes = 4 * (slot * tensors.modes.shape[1] + mode), tensors.modes
    return item(modes, at), item(modes, at + 1), item(modes, at + 2), item(modes, at + 3)


@inline
def _product(queries: Loaded, query: int, rows: Loaded, row: int, limit: float, work: Workspace) -> float:
    """-infinity if the pair proves to be further apart than the limit."""
    order, state, own, other = queries.modes.shape[1], work.state, queries.values[0], rows.values[0]
    state[0], stride, own_right = 1, 0, 0
    for mode in range(order):
        own_at, own_left, size, own_right = _mode(queries, query, mode)
        (at, left, _, right), source = _mode(rows, row, mode), other
        if work.train and (mode or order == 1):
            combine(state, (np.int64(0), stride, at, np.int64(0)), (own_left, left, size * right), other, work.partial)
            if mode == order - 1:
                return _dot(own, own_at, work.partial, 0, own_left * right)
            source, at = work.partial, 0
        _gram((own, own_at, own_right), (source, at, right), own_left * size, mode > 0 and not work.train, state)
        stride = right
        if limit < np.inf and mode < order - 1:
            most = _bound(state, queries.tails[query, mode], own_right, rows.tails[row, mode], right)
            if call_formula(work.formula, most, item(rows.norms, row), item(queries.norms, query)) > limit:
                return -np.inf
    total = splat(0.0)
    for at in range(0, own_right * stride, LANES):
        total += load(state, at)
    return lane_sum(total)


@inline
def _gram(one: tuple, other: tuple, depth: int, multiplies: bool, out: np.ndarray) -> None:
    """out = oneᵀ other, or out times that entry by entry. Each is (memory, start, columns) of a matrix `depth` deep."""
    (own, own_start, own_columns), (values, start, columns) = one, other
    zero = splat(0.0, RANK_STEP)
    for first in range(0, own_columns, RANK_STEP):
        for column in range(0, columns, RANK_STEP):
            own_at, at = own_start + first, start + column
            even = odd = (zero, zero, zero, zero)  # eight sums hide the latency of a multiply-add
            for _ in range(depth >> 1):
                even = _outer(own, own_at, load(values, at, RANK_STEP), even)
                odd = _outer(own, own_at + own_columns, load(values, at + columns, RANK_STEP), odd)
                own_at, at = own_at + 2 * own_columns, at + 2 * columns
            if depth & 1:
                even = _outer(own, own_at, load(values, at, RANK_STEP), even)
            at = first * columns + column
            _put(out, at, even[0] + odd[0], multiplies)
            _put(out, at + columns, even[1] + odd[1], multiplies)
            _put(out, at + 2 * columns, even[2] + odd[2], multiplies)
            _put(out, at + 3 * columns, even[3] + odd[3], multiplies)


@inline
def _outer(own: np.ndarray, at: int, values: np.ndarray, sums: tuple) -> tuple:
    return (
        fma(values, item(own, at), sums[0]),
        fma(values, item(own, at + 1), sums[1]),
        fma(values, item(own, at + 2), sums[2]),
        fma(values, item(own, at + 3), sums[3]),
    )


@inline
def _put(out: np.ndarray, at: int, values: np.ndarray, multiplies: bool) -> None:
    store(out, at, values * load(out, at, RANK_STEP) if multiplies else values)


@inline
def _dot(one: np.ndarray, one_at: int, other: np.ndarray, other_at: int, length: int) -> float:
    total = splat(0.0)
    for at in range(0, length, LANES):
        total = fma(load_left(one, one_at + at, length - at), load_left(other, other_at + at, length - at), total)
    return lane_sum(total)


@inline
def _bound(state: np.ndarray, own_tails: np.ndarray, own_rank: int, tails: np.ndarray, rank: int) -> float:
    total = splat(0.0, RANK_STEP)
    for column in range(0, rank, RANK_STEP):
        for term in range(own_rank):
            sizes = absolute(load(state, term * rank + column, RANK_STEP)) * load(tails, column, RANK_STEP)
            total = fma(sizes, item(own_tails, term), total)
    return lane_sum(total) * (1 + 1e-6)


@inline
def _find_tails(tensors: Loaded, slot: int, work: Workspace) -> None:
    """From the last mode back, the state holds the inner products of the tensor's own terms."""
    order, values, state, partial = tensors.modes.shape[1], tensors.values[0], work.state, work.partial
    for mode in range(order - 1, 0, -1):
        (at, left, size, right), rank = _mode(tensors, slot, mode), _mode(tensors, slot, mode - 1)[3]
        if not work.train:
            _gram((values, at, right), (values, at, right), size, mode < order - 1, state)
        else:
            length, source, start = size * right, values, at
            if mode < order - 1:
                combine(values, (at, right, np.int64(0), np.int64(0)), (left * size, right, right), state, partial)
                source, start = partial, 0
            for term in range(rank):
                for other in range(term + 1):
                    product = _dot(values, at + term * length, source, start + other * length, length * (term < left))
                    state[term * rank + other] = state[other * rank + term] = product
        for term in range(rank):
            tensors.tails[slot, mode - 1, term] = np.sqrt(abs(item(state, term * rank + term)))
