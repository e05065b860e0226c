"""Drives the kernels that compare and expand CP and tensor-train tensors."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from fastidx._util.threads import spans
from fastidx.arrays import Nearest, Runs
from fastidx.kernels.cpu.runtime.compiler import formula_address
from fastidx.kernels.cpu.runtime.memory import address_of, aligned_empty, aligned_zeros
from fastidx.kernels.cpu.search.heap import push_pairs
from fastidx.kernels.cpu.search.rerank import from_products, measure_pairs
from fastidx.kernels.cpu.structured import factored_products as kernels
from fastidx.kernels.cpu.structured.expansion import OVERRUN, expand
from fastidx.metrics import Metric
from fastidx.vectors.factored import Factored
from fastidx.vectors.nested import offsets_of
from fastidx.vectors.tt import TTTensors

_TILE_VALUES = 1 << 15  # of the loaded or expanded rows that stay in the second-level cache
_BLOCK_VALUES = 1 << 20


def runs_of(batches: Sequence[Factored]) -> Runs:
    addresses = [
        [rows.dtype.itemsize, *(n for part in rows.parts for n in (address_of(part), *(1, *part.shape[1:])[-3:]))]
        for rows in batches
    ]
    return Runs(offsets_of(np.array([len(rows) for rows in batches])), np.array(addresses, np.int64))


def expanded(rows: Factored, dtype: DTypeLike) -> np.ndarray:
    """(n, d). Sums run in the `dtype`."""
    modes, dimension = runs_of([rows]).addresses[0, 1:].reshape(-1, 4), math.prod(rows.shape[1:])
    room = aligned_zeros((2, int(modes[:, 3].max()) * dimension // rows.shape[1] + OVERRUN), dtype)
    out = aligned_empty((len(rows) * dimension + OVERRUN,), dtype)
    expand(modes, rows.form == "tt", np.empty(0, rows.dtype), len(rows), room, out)
    return out[:-OVERRUN].reshape(len(rows), dimension)


def in_one_form(one: Factored, other: Factored) -> tuple[Factored, Factored]:
    return (one, other) if one.form == other.form else (_as_train(one), _as_train(other))


def _as_train(rows: Factored) -> Factored:
    if rows.form == "tt":
        return rows
    cores = [part[:, None] * np.eye(part.shape[2], dtype=part.dtype)[:, None] for part in rows.parts]
    cores[0] = cores[0].sum(axis=1, keepdims=True)
    cores[-1] = cores[-1].sum(axis=3, keepdims=True, dtype=np.float64 if len(cores) == 1 else None)
    return TTTensors(cores)


def squared_norms(rows: Factored) -> np.ndarray:
    return _products(rows, runs_of([rows]), np.tile(np.arange(len(rows)), (2, 1)))


def measure(
    metric: Metric, queries: Factored, rows: Runs, pairs: tuple[np.ndarray, np.ndarray], row_norms: np.ndarray
) -> np.ndarray:
    """`row_norms` are those of the pairs' rows."""
    return from_products(metric, _products(queries, rows, np.stack(pairs)), row_norms, squared_norms(queries)[pairs[0]])


def _products(queries: Factored, rows: Runs, pairs: np.ndarray) -> np.ndarray:
    out, sides = np.empty(pairs.shape[1]), (runs_of([queries]), rows)
    room = _Room(queries, None, *sides)
    kernels.multiply_pairs(sides, pairs, room.loaded(2), room.work, out)
    return out


def measure_dense(
    metric: Metric, queries: np.ndarray, rows: Factored, pairs: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    (numbers, places), out = pairs, np.empty(len(pairs[0]))
    for span in spans(len(out), 4 * _TILE_VALUES // queries.shape[1]):
        first, stop = numbers[span].min(), numbers[span].max() + 1
        own, dense = queries[first:stop].astype(np.float64), expanded(rows[places[span]], np.float64)
        addresses = address_of(dense) + np.arange(len(dense)) * dense.strides[0]
        out[span] = measure_pairs(own, numbers[span] - first, addresses, dense.dtype, metric)
    return out


def push_all(
    metric: Metric, queries: np.ndarray | Factored, rows: Factored, positions: np.ndarray, out: Nearest
) -> None:
    """Push every row, which is at its place in `positions`, to every query."""
    if isinstance(queries, np.ndarray):
        _push_expanded(metric, queries, rows, positions, out)
        return
    queries, rows = in_one_form(queries, rows)
    room = _Room(queries, metric, runs_of([queries]), runs_of([rows]))
    for asked in spans(len(queries), _BLOCK_VALUES // room.values):
        own = room.with_tails(queries[asked])
        for span in spans(len(rows), max(32, _TILE_VALUES // room.values)):
            kernels.push_factored(own, room.with_tails(rows[span]), positions[span], room.work, out.pick(asked))


def _push_expanded(metric: Metric, queries: np.ndarray, rows: Factored, positions: np.ndarray, out: Nearest) -> None:
    """A dense query is as large as an expanded row, and one expansion serves all queries."""
    wide = queries.astype(np.float64, copy=False)
    norms = np.einsum("ij,ij->i", wide, wide)[:, None]
    for span in spans(len(rows), _BLOCK_VALUES // queries.shape[1]):
        dense = expanded(rows[span], np.float64)
        distances = from_products(metric, wide @ dense.T, np.einsum("ij,ij->i", dense, dense), norms)
        useful = np.flatnonzero(distances <= out.distances[:, :1])
        push_pairs(out, useful // len(dense), distances.reshape(-1)[useful], positions[span][useful % len(dense)])


class _Room:
    """Working arrays for tensors like the example, with ranks up to the greatest in some runs."""

    def __init__(self, example: Factored, metric: Metric | None, *runs: Runs) -> None:
        train, step = example.form == "tt", kernels.RANK_STEP
        _, left, size, right = np.vstack([own.addresses[:, 1:] for own in runs]).max(axis=0).reshape(-1, 4).T
        padded = -(-right // step) * step
        cores, self._order, self._rank = left * size * padded, len(left), int(padded.max())
        self.values = int(cores.sum()) + 2 * OVERRUN
        state, partial = (aligned_zeros((size + OVERRUN,), np.float64) for size in (self._rank**2, int(cores.max())))
        formula = 0 if metric is None else formula_address(metric.from_products)
        self.work = kernels.Workspace(train, formula, state, partial)

    def loaded(self, count: int) -> kernels.Loaded:
        modes, tails = np.empty((count, self._order, 4), np.int64), np.empty((count, self._order, self._rank))
        return kernels.Loaded(aligned_zeros((count, self.values), np.float64), modes, tails, np.empty(count))

    def with_tails(self, rows: Factored) -> kernels.Loaded:
        loaded = self.loaded(len(rows))._replace(norms=squared_norms(rows))
        kernels.load_with_tails(runs_of([rows]), loaded, self.work)
        return loaded
