"""Copies text less some stretches of its lines."""

import numpy as np

from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, count_bits

_STEP = 64


@kernel
def copy_outside(
    units: np.ndarray, ends: np.ndarray, edges: np.ndarray, line: int, passed: int, out: np.ndarray
) -> tuple:
    """Returns (the units in `out`, the line that is reached, the edges that are passed).

    `ends` are the two code units that end a line. `edges` are the lines at which copying stops and goes on, in turn,
    and the last lies past all.
    """
    put, one, other = 0, item(ends, 0), item(ends, 1)
    for first in range(0, len(units), _STEP):
        if first + _STEP <= len(units):
            own = load(units, first, _STEP)
            reached = line + count_bits(bits((own == one) | (own == other)))
            if reached < item(edges, passed):
                store(out, put, own)
                put, line = put + _STEP * (1 - passed % 2), reached
                continue
        for at in range(first, min(first + _STEP, len(units))):
            out[np.uint64(put)] = item(units, at)
            put += 1 - passed % 2
            line += (item(units, at) == one) | (item(units, at) == other)
            while line >= item(edges, passed):
                passed += 1
    return put, line, passed
