"""Dense rows to sketches in one call, a tile at a time so that each step finds its input in the cache."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Sketches
from fastidx.kernels.cpu.encode import prepare
from fastidx.kernels.cpu.encode.matmul import multiply
from fastidx.kernels.cpu.encode.quantize import quantize
from fastidx.kernels.cpu.runtime.compiler import kernel


class Sketching(NamedTuple):
    """A quantizer, and room for a tile of rows on their way through."""

    mean: np.ndarray
    gain: float
    normalises: bool
    weights: np.ndarray  # of a block count sketch, or empty
    slots: np.ndarray
    basis: np.ndarray  # packed
    factors: np.ndarray  # (tile,), in the type of the mean
    reduced: np.ndarray  # (tile, depth) float32
    projected: np.ndarray  # (tile, width) float32
    norms: np.ndarray  # (tile,) float32


@kernel
def sketch_rows(rows: np.ndarray, how: Sketching, out: Sketches) -> None:
    tile = len(how.factors)
    for first in range(0, len(rows), tile):
        stop = min(first + tile, len(rows))
        part, reduced, projected = rows[first:stop], how.reduced[: stop - first], how.projected[: stop - first]
        if how.normalises:
            prepare.unit_factors(part, how.factors)
        if len(how.slots):
            prepare.fold(part, how.factors, how.mean, how.weights, how.slots, reduced)
        else:
            prepare.centre(part, how.factors, how.mean, how.gain, reduced)
        multiply(reduced, how.basis, projected)
        prepare.squared_lengths(reduced, how.norms)
        own = Sketches(out.codes[first:stop], out.scales[first:stop], out.norms[first:stop], out.residuals[first:stop])
        quantize(projected, how.norms, own)
        for row in range(stop - first):
            if how.factors[row] == 0:  # under cosine, a zero row is as far away as one at right angles
                own.norms[row] += np.float32(how.gain**2)
