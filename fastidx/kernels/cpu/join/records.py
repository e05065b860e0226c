"""Sketches one after another, for reading in any order, and tiles of them for scoring against each other.

A *record* is a row's codes, as unsigned bytes, and then its scale, norm and residual. It is held as float32 words, so
that one kind of load and shuffle moves all of it.
"""

from typing import NamedTuple, Self

import numpy as np

from fastidx.arrays import BLOCK_ROWS, CODE_BIAS, Blocks, Sketches
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, load_first, prefetch, store, store_first
from fastidx.kernels.cpu.runtime.memory import aligned_empty, aligned_zeros
from fastidx.kernels.cpu.runtime.shuffles import load_columns, store_square
from fastidx.kernels.cpu.runtime.simd import LANES, reinterpret
from fastidx.kernels.cpu.search.score import TILE_ROWS, Queries, fill_queries

SCALE, NORM, RESIDUAL, TERMS = 0, 1, 2, 4  # words after the codes
BIAS_WORD = np.full(4, CODE_BIAS, np.uint8).view(np.int32)[0]
PIECE_ROWS = 1024  # a larger bucket is cut into pieces, which are joined two at a time
_AHEAD = 12  # records


class Tile(NamedTuple):
    """Up to two pieces' rows, both as queries and as blocks."""

    sketches: Sketches
    queries: Queries
    blocks: Blocks
    block_words: np.ndarray  # the blocks' codes as float32
    square: np.ndarray  # room for the records of one block
    scores: np.ndarray  # (4, TILE_ROWS) float32
    residual_cosine: float

    @classmethod
    def empty(cls, width: int, residual_cosine: float) -> Self:
        rows = 2 * PIECE_ROWS + TILE_ROWS  # vector loads run past the last row
        sketches = Sketches(aligned_zeros((rows, width), np.int8), *aligned_zeros((3, rows), np.float32))
        codes = aligned_zeros((rows * width,), np.uint8)
        blocks = Blocks(codes, sketches.scales, sketches.norms, sketches.residuals, np.empty(0, np.uint32))
        room = codes.view(np.float32), _square(width // 4), aligned_zeros((4, TILE_ROWS), np.float32)
        return cls(sketches, Queries.empty(sketches.codes), blocks, *room, float(residual_cosine))


def as_sketches(records: np.ndarray) -> Sketches:
    words = records.shape[1] - TERMS
    codes = (records[:, :words].view(np.int32) ^ BIAS_WORD).view(np.int8)
    return Sketches(codes, *(records[:, words + term].copy() for term in (SCALE, NORM, RESIDUAL)))


def as_records(sketches: Sketches) -> np.ndarray:
    words = (sketches.codes.view(np.int32) ^ BIAS_WORD).view(np.float32)
    return np.column_stack([words, *sketches[1:], np.zeros_like(sketches.scales)])


def records_in(blocks: Blocks, slots: np.ndarray) -> np.ndarray:
    out = aligned_empty((len(slots), len(blocks.codes) // len(blocks.scales) // 4 + TERMS), np.float32)
    copy_records(blocks, slots, np.arange(len(slots)), out)
    return out


def copy_records(blocks: Blocks, slots: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """out[places] = the rows in the slots. It is quickest if they ascend."""
    _copy_records(blocks, blocks.codes.view(np.float32), slots, places, _square(out.shape[1] - TERMS), out)


def _square(words: int) -> np.ndarray:
    return aligned_empty((BLOCK_ROWS, (words + LANES - 1) & -LANES), np.float32)


@kernel
def _copy_records(
    blocks: Blocks, codes: np.ndarray, slots: np.ndarray, places: np.ndarray, square: np.ndarray, out: np.ndarray
) -> None:
    stride, pitch, held = out.shape[1], square.shape[1], -1
    words = stride - TERMS
    for number in range(len(slots)):
        slot, at = item(slots, number), item(places, number) * stride
        prefetch_record(out, item(places, min(number + _AHEAD, len(slots) - 1)))
        if slot >> 4 != held:
            held = slot >> 4
            for word in range(0, words & -LANES, LANES):
                store_square(square, word, pitch, load_columns(codes, (held * words + word) * BLOCK_ROWS, BLOCK_ROWS))
            for word in range(words & -LANES, words):
                for lane in range(BLOCK_ROWS):
                    square[lane, word] = item(codes, (held * words + word) * BLOCK_ROWS + lane)
        for word in range(0, words, LANES):
            store_first(out, at + word, load(square, (slot & 15) * pitch + word), words - word)
        record = out[item(places, number)]
        record[words + SCALE], record[words + NORM] = item(blocks.scales, slot), item(blocks.biases, slot)
        record[words + RESIDUAL] = item(blocks.residuals, slot)


@inline
def prefetch_record(records: np.ndarray, number: int) -> None:
    stride = records.shape[1]
    for word in range(0, stride, LANES):
        prefetch(records, number * stride + word)
    prefetch(records, number * stride + stride - 1)


@subroutine
def load_tile(records: np.ndarray, members: np.ndarray, tile: Tile) -> None:
    """Make the tile's rows the records with these numbers."""
    stride, pitch, count, own = records.shape[1], tile.square.shape[1], len(members), tile.sketches
    words = stride - TERMS
    for first in range(0, count, BLOCK_ROWS):
        for row in range(first, min(first + BLOCK_ROWS, count)):
            at = np.int64(item(members, row)) * stride
            prefetch_record(records, np.int64(item(members, min(row + _AHEAD, count - 1))))
            for word in range(0, words, LANES):
                codes = load_first(records, at + word, words - word)
                store(tile.square, (row - first) * pitch + word, codes)
                store(tile.queries.words, row * words + word, reinterpret(codes, np.int32) ^ BIAS_WORD)
            own.scales[row], own.norms[row] = item(records, at + words + SCALE), item(records, at + words + NORM)
            own.residuals[row] = item(records, at + words + RESIDUAL)
        # What runs past a row or a block is written over by the next.
        for word in range(0, words, LANES):
            columns = load_columns(tile.square, word, pitch)
            store_square(tile.block_words, first * words + word * BLOCK_ROWS, BLOCK_ROWS, columns)
    loaded = Sketches(own.codes[:count], own.scales, own.norms, own.residuals)
    fill_queries(loaded, tile.residual_cosine, np.bool_(True), tile.queries)
