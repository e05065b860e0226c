"""Picks, from a float32 product of rows and queries, the pairs that deserve an exact distance."""

from __future__ import annotations

import numpy as np

from fastidx.kernels.cpu.compiler import kernel
from fastidx.kernels.cpu.simd import bits, fma, item, load, lowest_bit

SCREEN_LANES = 64


@kernel
def screen(
    products: np.ndarray,
    terms: np.ndarray,
    bounds: np.ndarray,
    places: np.ndarray,
    positions: np.ndarray,
    counts: np.ndarray,
) -> None:
    """List row i's place for each query j with terms[i] - 2 * products[i, j] <= bounds[j].

    The queries are padded to a multiple of SCREEN_LANES, with a NaN bound.
    """
    rows, queries = products.shape
    for row in range(rows):
        for first in range(0, queries, SCREEN_LANES):
            scores = fma(load(products, row * queries + first, SCREEN_LANES), -2, item(terms, row))
            chosen = bits(scores <= load(bounds, first, SCREEN_LANES))
            while chosen:
                query = first + lowest_bit(chosen)
                positions[query, counts[query]] = item(places, row)
                counts[query] += 1
                chosen &= chosen - 1
