"""CP and tensor-train maps on dense and sparse rows, from entries of the map that are made as they are needed.

Contracting each row mode by mode costs `rank` dense products. Making a tile of the map in cache, once for all the rows
of a batch, leaves one dense product whatever the rank and however short the last mode.
"""

from typing import Any, NamedTuple

import numpy as np

from fastidx.kernels.cpu.encode.matmul import REGISTER_ROWS, multiply_in_registers
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, store, store_first
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import fma, splat
from fastidx.kernels.cpu.runtime.target import PANEL

_DEPTH = 1024  # a tile this deep stays in the second-level cache


class Chain(NamedTuple):
    """One tensor for each output. Mode k fills the rows of `weights` from starts[k], in order (index, left, right)."""

    weights: np.ndarray  # (entries of one tensor's cores, outputs padded to whole panels)
    starts: np.ndarray
    modes: np.ndarray
    ranks: np.ndarray  # (order + 1,) the rank before each mode, and after the last
    diagonal: bool  # CP: a core keeps only the entries with left == right


def project_dense(rows: np.ndarray, chain: Chain, out: np.ndarray) -> None:
    """out (n, outputs) = rows (n, at most the product of the modes) times the map."""
    tile = aligned_empty((1, min(_DEPTH, rows.shape[1]), PANEL), np.float32)
    _project_dense(rows, chain, *_working_space(chain), tile, out)


def project_sparse(rows: tuple, chain: Chain, out: np.ndarray) -> None:
    """Add to out (n, outputs) the product of CSR rows (indptr, indices, values) and the map."""
    _project_sparse(rows, chain, *_working_space(chain), out)


def _working_space(chain: Chain) -> tuple[np.ndarray, np.ndarray]:
    """An index for each mode, and the product of the cores before each mode."""
    prefixes = aligned_empty((len(chain.modes), int(chain.ranks.max()), PANEL), np.float32)
    prefixes[0] = 1
    return np.empty(len(chain.modes), np.int64), prefixes


@kernel
def _project_dense(
    rows: np.ndarray, chain: Chain, index: np.ndarray, prefixes: np.ndarray, tile: np.ndarray, out: np.ndarray
) -> None:
    count, dimension = rows.shape
    outputs = out.shape[1]
    for start in range(0, dimension, _DEPTH):
        depth = min(_DEPTH, dimension - start)
        for output in range(0, outputs, PANEL):
            _fill_tile(chain, start, depth, output, index, prefixes, tile)
            width = outputs - output
            for row in range(0, count, REGISTER_ROWS):
                last = min(REGISTER_ROWS, count - row) - 1
                sums = multiply_in_registers(rows, row * dimension + start, last, tile, 0, depth)
                for offset in range(last + 1):
                    at = (row + offset) * outputs + output
                    store_first(out, at, sums[offset] + load_first(out, at, width if start else 0, PANEL), width)


@kernel
def _project_sparse(rows: tuple, chain: Chain, index: np.ndarray, prefixes: np.ndarray, out: np.ndarray) -> None:
    indptr, indices, values = rows
    count, outputs = out.shape
    for row in range(count):
        for entry in range(indptr[row], indptr[row + 1]):
            _unravel(indices[entry], chain.modes, index)
            for output in range(0, outputs, PANEL):
                at, width = row * outputs + output, outputs - output
                _update_prefixes(chain, index, 0, prefixes, output)
                weights = _entry(chain, index[-1], prefixes, output)
                store_first(out, at, fma(weights, values[entry], load_first(out, at, width, PANEL)), width)


@inline
def _unravel(column: int, modes: np.ndarray, index: np.ndarray) -> None:
    rest = np.uint32(column)  # a 32-bit division is several times as fast as a 64-bit one
    for mode in range(len(modes) - 1, 0, -1):
        index[mode] = rest % np.uint32(modes[mode])
        rest = np.uint32(rest // np.uint32(modes[mode]))
    index[0] = rest


@inline
def _fill_tile(
    chain: Chain, start: int, depth: int, output: int, index: np.ndarray, prefixes: np.ndarray, tile: np.ndarray
) -> None:
    """The map at `depth` columns from `start`, for a panel of outputs, one run of the last mode at a time."""
    _unravel(start, chain.modes, index)
    last, changed, step = len(index) - 1, 0, 0
    while step < depth:
        _update_prefixes(chain, index, changed, prefixes, output)
        for position in range(item(index, last), min(item(chain.modes, last), item(index, last) + depth - step)):
            store(tile, step * PANEL, _entry(chain, position, prefixes, output))
            step += 1
        index[last], changed = 0, max(last - 1, 0)
        while changed and item(index, changed) + 1 == item(chain.modes, changed):
            index[changed] = 0
            changed -= 1
        index[changed] += 1


@inline
def _update_prefixes(chain: Chain, index: np.ndarray, changed: int, prefixes: np.ndarray, output: int) -> None:
    """Multiply out the cores before the last, given that the index is as it was before mode `changed`."""
    weights, stride, last = chain.weights, chain.weights.shape[1], len(index) - 1
    span = prefixes.shape[1] * PANEL
    for mode in range(changed, last):
        left, right = item(chain.ranks, mode), item(chain.ranks, mode + 1)
        first = item(chain.starts, mode) + item(index, mode) * (right if chain.diagonal else left * right)
        for rank in range(right):
            at = (first + rank) * stride + output
            if chain.diagonal:
                product = load(prefixes, mode * span + rank * PANEL, PANEL) * load(weights, at, PANEL)
            else:
                product = _dot(prefixes, mode * span, weights, at, right * stride, left)
            store(prefixes, (mode + 1) * span + rank * PANEL, product)


@inline
def _entry(chain: Chain, position: int, prefixes: np.ndarray, output: int) -> Any:
    """The map at one position of the last mode, after the cores that the prefixes hold."""
    (order, rank, _), stride = prefixes.shape, chain.weights.shape[1]
    at = (item(chain.starts, order - 1) + position * rank) * stride + output
    return _dot(prefixes, (order - 1) * rank * PANEL, chain.weights, at, stride, rank)


@inline
def _dot(prefixes: np.ndarray, prefix: int, weights: np.ndarray, at: int, stride: int, count: int) -> Any:
    total = splat(np.float32(0), PANEL)
    for rank in range(count):
        total = fma(load(prefixes, prefix + rank * PANEL, PANEL), load(weights, at + rank * stride, PANEL), total)
    return total
