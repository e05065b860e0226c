"""Lays chosen sketches out as blocks."""

import numpy as np

from fastidx.arrays import BLOCK_ROWS, CODE_BIAS, Blocks, Sketches
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load, prefetch, store
from fastidx.kernels.cpu.runtime.memory import aligned_empty, round_up
from fastidx.kernels.cpu.runtime.shuffles import gather
from fastidx.kernels.cpu.runtime.simd import LANES

_BIAS_WORD = np.full(4, CODE_BIAS, np.uint8).view(np.int32)[0]


def to_blocks(sketches: Sketches, order: np.ndarray, positions: np.ndarray) -> Blocks:
    """The sketches at `order`, with `norms` as their biases and `positions[i]` as the place of `order[i]`."""
    words = sketches.codes.shape[1] // 4
    codes = _gathered(sketches.codes.reshape(-1), order * words, 1, words, _BIAS_WORD)
    return _padded(codes, sketches.scales[order], sketches.norms[order], sketches.residuals[order], positions)


def from_blocks(blocks: Blocks) -> Sketches:
    """The sketches in every slot, padding included."""
    slots = len(blocks.scales)
    words = blocks.codes.view(np.int32).reshape(slots // BLOCK_ROWS, -1, BLOCK_ROWS).transpose(0, 2, 1)
    codes = np.ascontiguousarray(words ^ _BIAS_WORD).reshape(slots, -1).view(np.int8)
    return Sketches(codes, blocks.scales, blocks.biases, blocks.residuals)


def gather_blocks(blocks: Blocks, slots: np.ndarray) -> Blocks:
    """New blocks of the rows at `slots` of others."""
    words = len(blocks.codes) // len(blocks.scales) // 4
    lanes = slots & (BLOCK_ROWS - 1)
    codes = _gathered(blocks.codes, (slots - lanes) * words + lanes, BLOCK_ROWS, words, np.int32(0))
    return _padded(codes, *(field[slots] for field in blocks[1:]))


def _padded(codes: np.ndarray, *terms: np.ndarray) -> Blocks:
    fills = (np.float32(0), np.float32(np.inf), np.float32(0), np.uint32(0))
    fields = [aligned_empty((round_up(len(terms[0]), BLOCK_ROWS),), fill.dtype) for fill in fills]
    for field, term, fill in zip(fields, terms, fills, strict=True):
        field[: len(term)], field[len(term) :] = term, fill
    return Blocks(codes, *fields)


def _gathered(codes: np.ndarray, firsts: np.ndarray, step: int, words: int, flip: np.int32) -> np.ndarray:
    firsts = np.concatenate([firsts, firsts[-1:].repeat(-len(firsts) % BLOCK_ROWS)], dtype=np.int64)
    out = aligned_empty((len(firsts) * words,), np.int32)
    _interleave(codes.view(np.int32), firsts, step, words, flip, out)
    return out.view(np.uint8)


@kernel
def _interleave(source: np.ndarray, firsts: np.ndarray, step: int, words: int, flip: int, out: np.ndarray) -> None:
    for row in range(0, len(firsts), BLOCK_ROWS):
        if step == 1:
            for coming in range(row + BLOCK_ROWS, min(row + 2 * BLOCK_ROWS, len(firsts))):
                for word in range(0, words + LANES - 1, LANES):
                    prefetch(source, item(firsts, coming) + min(word, words - 1))
        indices = load(firsts, row)
        for word in range(words):
            store(out, row * words + word * BLOCK_ROWS, gather(source, indices + word * step) ^ flip)
