"""CP and tensor-train rows as dense ones, from the last mode to the first so that the long sums are vectors."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, pointer, store
from fastidx.kernels.cpu.runtime.shuffles import load_like
from fastidx.kernels.cpu.runtime.simd import fma, splat

OVERRUN = 32  # `combine` reads and writes up to this many values past the end
_NARROW = 8


@inline
def combine(weights: np.ndarray, first: tuple, sizes: tuple, source: np.ndarray, out: np.ndarray) -> None:
    """out (rows, length) = weights (rows, depth) times source (depth, length), where `sizes` are those three.

    `first` is (where the weights start, how far apart their rows are, where the source starts, where `out` starts).
    """
    if sizes[2] <= _NARROW:
        _combine(weights, first, sizes, source, splat(out.dtype.type(0), _NARROW), _NARROW, out)
    else:
        _combine(weights, first, sizes, source, splat(out.dtype.type(0), OVERRUN), OVERRUN, out)


@inline
def _combine(
    weights: np.ndarray, first: tuple, sizes: tuple, source: np.ndarray, zero: np.ndarray, lanes: int, out: np.ndarray
) -> None:
    (weights_at, stride, source_at, out_at), (rows, depth, length) = first, sizes
    for row in range(rows):
        for at in range(0, length, lanes):
            total = zero
            for step in range(depth):
                values = load_like(source, source_at + step * length + at, zero)
                total = fma(values, item(weights, weights_at + row * stride + step), total)
            store(out, out_at + row * length + at, total)


@kernel
def expand(modes: np.ndarray, train: bool, like: np.ndarray, count: int, room: np.ndarray, out: np.ndarray) -> None:
    """Fill the flat `out` with `count` rows. `modes` is (order, 4): address, left rank, size, right rank.

    `room` is (2, enough for all modes but the first, times their rank). A CP factor has a left rank of 1.
    """
    for row in range(count):
        suffix, longer, length = room[0], room[1], 1
        for rank in range(modes[-1, 3]):
            suffix[rank] = 1
        for mode in range(len(modes) - 1, -1, -1):
            left, size, right = modes[mode, 1], modes[mode, 2], modes[mode, 3]
            core, at = pointer(modes[mode, 0], like.dtype.type), row * left * size * right
            target, start = (longer, 0) if mode else (out, row * size * length)
            terms = 1 if train or not mode else right  # each term of a CP tensor stays apart until the end
            for term in range(terms):
                first = at + term, right, term * length, start + term * size * length
                combine(core, first, (left * size, right // terms, length), suffix, target)
            suffix, longer, length = longer, suffix, length * size
