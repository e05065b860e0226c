"""Picks, by a float32 product of rows and queries, the pairs that deserve an exact distance."""

import numpy as np

from fastidx.kernels.cpu.encode.matmul import DEPTH, REGISTER_ROWS, TILE_ROWS, multiply_in_registers
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.runtime.simd import fma
from fastidx.kernels.cpu.runtime.target import PANEL


@kernel
def screen(
    rows: np.ndarray,
    terms: np.ndarray,
    places: np.ndarray,
    packed: np.ndarray,
    bounds: np.ndarray,
    partial: np.ndarray,
    positions: np.ndarray,
    counts: np.ndarray,
) -> None:
    """List row i's place for each packed query j with terms[i] - 2 * (row i · query j) <= bounds[j].

    The queries that pad the last panel have a NaN bound. A product is tested while it is in registers: `partial`,
    (TILE_ROWS, bounds), is only touched by rows too long for one pass.
    """
    count, depth = rows.shape
    for tile in range(0, count, TILE_ROWS):
        for start in range(0, depth, DEPTH):
            for panel in range(len(packed)):
                for row in range(tile, min(tile + TILE_ROWS, count), REGISTER_ROWS):
                    last = min(REGISTER_ROWS, count - row) - 1
                    sums = multiply_in_registers(
                        rows, row * depth + start, last, packed, panel * depth + start, min(DEPTH, depth - start)
                    )
                    for offset in range(last + 1):
                        at = (row + offset - tile) * len(bounds) + panel * PANEL
                        products = sums[offset] + load(partial, at, PANEL) if start else sums[offset]
                        if start + DEPTH < depth:
                            store(partial, at, products)
                            continue
                        scores = fma(products, -2, item(terms, row + offset))
                        chosen = bits(scores <= load(bounds, panel * PANEL, PANEL))
                        while chosen:
                            query = panel * PANEL + lowest_bit(chosen)
                            positions[query, counts[query]] = item(places, row + offset)
                            counts[query] += 1
                            chosen &= chosen - 1
