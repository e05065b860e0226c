"""Drives the kernels for inner products of CP and tensor-train tensors."""

from __future__ import annotations

import math

import numpy as np

from fastidx._util.threads import spans
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.structured.factored_products import Layout, Workspace, contract, interleave
from fastidx.vectors.factored import Factored

_TILE_VALUES = 1 << 18  # float64 values of the rows that are interleaved at a time
_BLOCK_VALUES = 1 << 20  # of the queries that are flattened, or the rows that are expanded, at a time


def squared_norms(rows: Factored) -> np.ndarray:
    numbers = _in_tiles(len(rows))
    out = np.empty(numbers.shape)
    contraction = _Contraction(rows, rows, len(numbers))
    for span in spans(len(numbers), len(contraction.tiles)):
        tiles = contraction.load(numbers[span])
        out[span] = contraction.run(tiles, np.arange(len(tiles)), np.arange(len(tiles)))
    return out.reshape(-1)[: len(rows)]


def pair_products(queries: Factored, rows: Factored, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    query_numbers, row_numbers = pairs
    # The lanes of a tile share a query, so each query's pairs start a new tile.
    starts = np.flatnonzero(np.diff(query_numbers, prepend=-1))
    lengths = np.diff(starts, append=len(query_numbers))
    tile_counts = -(-lengths // LANES)
    places = np.arange(len(query_numbers)) + np.repeat((np.cumsum(tile_counts) - tile_counts) * LANES - starts, lengths)
    tile_queries = np.repeat(query_numbers[starts], tile_counts)
    numbers = np.zeros((len(tile_queries), LANES), np.int64)
    numbers.reshape(-1)[places] = row_numbers

    out = np.empty(numbers.shape)
    contraction = _Contraction(queries, rows, len(numbers))
    for block in spans(len(numbers), _BLOCK_VALUES // _values(queries)):
        flat = _flatten(queries, tile_queries[block])
        for span in spans(len(flat), len(contraction.tiles)):
            tiles = contraction.load(numbers[block][span])
            out[block][span] = contraction.run(flat[span], np.arange(len(tiles)), np.arange(len(tiles)))
    return out.reshape(-1)[places]


def all_products(queries: Factored, rows: Factored) -> np.ndarray:
    out = np.empty((len(queries), len(rows)))
    numbers = _in_tiles(len(rows))
    contraction = _Contraction(queries, rows, len(numbers))
    for asked in spans(len(queries), min(_BLOCK_VALUES // _values(queries), 512)):
        flat = _flatten(queries, asked)
        for span in spans(len(numbers), min(len(contraction.tiles), 64)):
            tiles = contraction.load(numbers[span])
            # Tile by tile, so that a tile stays in the cache for all queries.
            tile_numbers, query_numbers = np.indices((len(tiles), len(flat))).reshape(2, -1)
            products = contraction.run(flat, query_numbers, tile_numbers).reshape(len(tiles), len(flat), LANES)
            block = out[asked, span.start * LANES : span.stop * LANES]
            block[:] = products.transpose(1, 0, 2).reshape(len(flat), -1)[:, : block.shape[1]]
    return out


def dense_pair_products(queries: np.ndarray, rows: Factored, pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    query_numbers, row_numbers = pairs
    out = np.empty(len(query_numbers))
    for span in spans(len(out), _BLOCK_VALUES // queries.shape[1]):
        out[span] = np.einsum("ij,ij->i", queries[query_numbers[span]], _expand(rows[row_numbers[span]]))
    return out


def dense_all_products(queries: np.ndarray, rows: Factored) -> np.ndarray:
    """A dense query is as large as an expanded row, and one expansion serves all queries."""
    out = np.empty((len(queries), len(rows)))
    wide = np.asarray(queries, np.float64)
    for span in spans(len(rows), _BLOCK_VALUES // queries.shape[1]):
        out[:, span] = wide @ _expand(rows[span]).T
    return out


class _Contraction:
    """The buffers for products of one batch with another, a few tiles of rows at a time."""

    def __init__(self, left: Factored, rows: Factored, tile_count: int) -> None:
        self.rows, self.left_layout, self.layout = rows, _layout(left), _layout(rows)
        at_once = max(1, min(tile_count, _TILE_VALUES // (_values(rows) * LANES)))
        self.tiles = aligned_empty((at_once, _values(rows), LANES), np.float64)
        self.square = aligned_empty((LANES, LANES), np.float32)
        ranks = int(self.left_layout.modes[:, 3].max() * self.layout.modes[:, 3].max())
        partial = ranks * (max(rows.shape[1:]) if self.left_layout.train and self.layout.train else 1)
        self.work = Workspace(*(aligned_empty((1, size, LANES), np.float64) for size in (ranks, ranks, partial)))

    def load(self, numbers: np.ndarray) -> np.ndarray:
        """Interleave the rows of (tiles, LANES) numbers."""
        for part, start in zip(self.rows.parts, self.layout.modes[:, 0], strict=True):
            words = part.reshape(len(part), -1).view(np.float32)
            interleave(words, part.dtype == np.float64, numbers, start, self.square, self.tiles)
        return self.tiles[: len(numbers)]

    def run(self, left: np.ndarray, left_numbers: np.ndarray, tile_numbers: np.ndarray) -> np.ndarray:
        """(jobs, LANES) products with the loaded tiles."""
        jobs, out = np.stack([left_numbers, tile_numbers], axis=1), np.empty((len(left_numbers), LANES))
        contract(left, self.left_layout, self.tiles, self.layout, jobs, self.work, out)
        return out


def _layout(tensors: Factored) -> Layout:
    shapes = np.array([(1, *part.shape[1:])[-3:] for part in tensors.parts])
    sizes = shapes.prod(axis=1)
    return Layout(np.column_stack([np.cumsum(sizes) - sizes, shapes]), tensors.form == "tt")


def _values(tensors: Factored) -> int:
    """The numbers that one tensor is stored as."""
    return sum(math.prod(part.shape[1:]) for part in tensors.parts)


def _in_tiles(count: int) -> np.ndarray:
    """(tiles, LANES) row numbers in order; the last one fills its tile."""
    return np.minimum(np.arange(-(-count // LANES) * LANES), count - 1).reshape(-1, LANES)


def _flatten(tensors: Factored, rows: slice | np.ndarray) -> np.ndarray:
    return np.concatenate([part.reshape(len(part), -1)[rows] for part in tensors.parts], axis=1, dtype=np.float64)


def _expand(tensors: Factored) -> np.ndarray:
    return type(tensors)([part.astype(np.float64) for part in tensors.parts]).to_dense().reshape(len(tensors), -1)
