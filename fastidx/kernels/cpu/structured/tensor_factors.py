"""Inner products of factored rows with CP and tensor-train maps, one mode at a time, with 16 outputs to a vector.

A state (blocks, n, row rank, map rank, 16) holds the inner products over the modes so far. The row's core and the
map's come as (n, d, pairs) and (blocks, d, pairs, 16), where a pair is a (left, right) of ranks.
"""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.shuffles import four_times, load_like
from fastidx.kernels.cpu.runtime.simd import LANES, fma, splat

TILE = 4  # four by four sums fill half of the AVX-512 registers
_WIDE = TILE * LANES


@kernel
def absorb_mode(
    state: np.ndarray, cores: np.ndarray, weights: np.ndarray, links: tuple, products: np.ndarray, out: np.ndarray
) -> None:
    """Contract the two cores over their index, then add state times product to the zeroed `out`.

    links holds, for the row and for the map, the (pairs, 2) left and right rank of each pair.
    products (TILE, map pairs, 16) is working space.
    """
    row_links, map_links = links
    blocks, length, map_pairs, _ = weights.shape
    count, _, row_pairs = cores.shape
    for block in range(blocks):
        for row in range(count):
            before, after = state[block, row], out[block, row]
            for pair in range(0, row_pairs, TILE):
                height = min(TILE, row_pairs - pair)
                _contract(cores, row * length * row_pairs + pair, height - 1, weights[block], products)
                for offset in range(height):
                    source = item(row_links, 2 * (pair + offset)) * state.shape[3]
                    target = item(row_links, 2 * (pair + offset) + 1) * out.shape[3]
                    for other in range(map_pairs):
                        at = (target + item(map_links, 2 * other + 1)) * LANES
                        so_far = load(before, (source + item(map_links, 2 * other)) * LANES)
                        product = load(products, (offset * map_pairs + other) * LANES)
                        store(after, at, fma(so_far, product, load(after, at)))


@inline
def _contract(cores: np.ndarray, first: int, last: int, weights: np.ndarray, products: np.ndarray) -> None:
    """Four pairs of a row (a short tile repeats its last) against every pair of the map."""
    width = weights.shape[1] * LANES
    whole = width - width % _WIDE
    for at in range(0, whole, _WIDE):
        _contract_tile(cores, first, last, weights, at, splat(np.float32(0), _WIDE), products)
    for at in range(whole, width, LANES):
        _contract_tile(cores, first, last, weights, at, splat(np.float32(0)), products)


@inline
def _contract_tile(
    cores: np.ndarray, first: int, last: int, weights: np.ndarray, at: int, zero: np.ndarray, products: np.ndarray
) -> None:
    width, second, third = weights.shape[1] * LANES, min(1, last), min(2, last)
    sum0 = sum1 = sum2 = sum3 = zero
    for index in range(len(weights)):
        vector, entry = load_like(weights, index * width + at, zero), first + index * cores.shape[2]
        sum0 = fma(vector, item(cores, entry), sum0)
        sum1 = fma(vector, item(cores, entry + second), sum1)
        sum2 = fma(vector, item(cores, entry + third), sum2)
        sum3 = fma(vector, item(cores, entry + last), sum3)
    store(products, at, sum0)
    store(products, width + at, sum1)
    store(products, 2 * width + at, sum2)
    store(products, 3 * width + at, sum3)


@kernel
def absorb_trains(state: np.ndarray, cores: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`absorb_mode` for the inner cores of two trains, in time cubic in the ranks instead of quartic.

    Here cores is (n, left, d, right), and the map's right rank is padded with zeros to whole tiles.
    """
    blocks, count, row_left, map_left, _ = state.shape
    length, row_right, width = cores.shape[2], out.shape[2], out.shape[3] * LANES
    for block in range(blocks):
        for row in range(count):
            before, after, core, map_core = state[block, row], out[block, row], cores[row], weights[block]
            for left in range(0, row_left, TILE):
                height = min(TILE, row_left - left)
                second, third, last = left + min(1, height - 1), left + min(2, height - 1), left + height - 1
                for at in range(0, width, _WIDE):
                    for index in range(length):
                        part0 = part1 = part2 = part3 = splat(np.float32(0), _WIDE)
                        for rank in range(map_left):
                            vector = load(map_core, (index * map_left + rank) * width + at, _WIDE)
                            part0 = fma(vector, four_times(load(before, (left * map_left + rank) * LANES)), part0)
                            part1 = fma(vector, four_times(load(before, (second * map_left + rank) * LANES)), part1)
                            part2 = fma(vector, four_times(load(before, (third * map_left + rank) * LANES)), part2)
                            part3 = fma(vector, four_times(load(before, (last * map_left + rank) * LANES)), part3)
                        for right in range(row_right):
                            entry, step = (left * length + index) * row_right + right, length * row_right
                            total = fma(part0, item(core, entry), load(after, right * width + at, _WIDE))
                            if height > 1:
                                total = fma(part1, item(core, entry + step), total)
                            if height > 2:
                                total = fma(part2, item(core, entry + 2 * step), total)
                            if height > 3:
                                total = fma(part3, item(core, entry + 3 * step), total)
                            store(after, right * width + at, total)
