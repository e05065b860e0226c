"""Hashes the terms of folded texts to columns, and counts them. docs/format.md states the hashes."""

import numpy as np

from fastidx._util.limits import MAX_SPARSE_DIMENSION
from fastidx.arrays import Ragged
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.hashes import mixed
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit
from fastidx.kernels.cpu.runtime.simd import LANES, lane_min, reinterpret, splat
from fastidx.kernels.cpu.text.folding import decode

LONGEST_SHINGLE = 64  # words
NO_TERM = np.int32(MAX_SPARSE_DIMENSION)  # above every column
SLOTS_PER_TERM = 3  # fewer collide more often, and more take longer to look through [text]
_BASE, _SPREADER = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_HALF, _COLUMNS = np.uint64(32), np.uint64(MAX_SPARSE_DIMENSION)
_BLOCK = 64  # bytes
# Two words for each length of up to 16 bytes, which keep just those bytes.
_KEPT_BYTES = np.where(np.arange(16) < np.arange(17)[:, None], 255, 0).astype(np.uint8).view(np.uint64).ravel()


@inline
def _eight_bytes(data: np.ndarray, at: int) -> np.uint64:
    return lane_min(reinterpret(load(data, at, 8), np.uint64))


@inline
def _column(value: np.uint64) -> np.int32:
    return np.int32((value * _SPREADER >> _HALF) * _COLUMNS >> _HALF)


@inline
def _word_hash(data: np.ndarray, at: int) -> np.uint64:
    """Of the bytes up to the next zero, 16 at a time. Nearly every word takes one round, and so no branch."""
    value, length = np.uint64(0), 16
    while length == 16:
        length = lowest_bit(bits(load(data, at) == 0) | 1 << 16)
        value = mixed(value + (_eight_bytes(data, at) & _KEPT_BYTES[np.uint64(2 * length)]))
        value = mixed(value + (_eight_bytes(data, at + 8) & _KEPT_BYTES[np.uint64(2 * length + 1)]))
        at += 16
    return value


@kernel
def shingles(folded: Ragged, texts: Ragged, width: int, names_wordless: bool, recent: np.ndarray, out: Ragged) -> None:
    """The runs of `width` words of each row, or its one shorter run. A row without words may be a term as a whole.

    A run's hash is a polynomial in those of its words, so each follows from the one before.
    """
    data, put, leaving = folded.items, 0, np.uint64(1)
    for _ in range(width):
        leaving *= _BASE
    for row in range(len(folded.offsets) - 1):
        stop, rolling, words, carry = item(folded.offsets, row + 1), np.uint64(0), 0, 0
        for block in range(item(folded.offsets, row), stop, _BLOCK):
            inside = bits(load(data, block, _BLOCK) != 0)
            if stop - block < _BLOCK:
                inside &= (1 << stop - block) - 1
            starts, carry = inside & ~(inside << 1 | carry), inside >> 63 & 1
            while starts:
                value = _word_hash(data, block + lowest_bit(starts))
                starts &= starts - 1
                rolling = rolling * _BASE + value
                if words >= width:
                    rolling -= leaving * item(recent, words - width & LONGEST_SHINGLE - 1)
                recent[np.uint64(words & LONGEST_SHINGLE - 1)] = value
                words += 1
                out.items[np.uint64(put)] = _column(rolling)
                put += words >= width
        if not words and names_wordless:
            out.items[put] = _column(_text_hash(texts, row))
            put += 1
        put += 0 < words < width
        out.offsets[row + 1] = put


@subroutine
def _text_hash(texts: Ragged, row: int) -> np.uint64:
    value = _BASE
    for at in range(item(texts.offsets, row), item(texts.offsets, row + 1)):
        value = mixed(value + np.uint64(item(texts.items, at)))
    return value


@kernel
def letter_triples(folded: Ragged, out: Ragged) -> None:
    """Of each word with a zero before and after it."""
    put = 0
    for row in range(len(folded.offsets) - 1):
        at, stop, triple = item(folded.offsets, row), item(folded.offsets, row + 1), 0
        while at < stop:
            point, size = decode(folded.items, at)
            triple = (triple & (1 << 42) - 1) << 21 | point
            out.items[np.uint64(put)] = _column(mixed(np.uint64(triple)))
            put += triple >> 21 & (1 << 21) - 1 != 0
            at += size
        out.offsets[row + 1] = put


@kernel
def sort_distinct(terms: Ragged, table: np.ndarray, tallies: np.ndarray, out: Ragged, counts: np.ndarray) -> None:
    """Each row's distinct terms in order, and how often each occurs unless `counts` is empty.

    Terms are spread evenly, so a term's size is nearly its place. They go into a hash table in that order, which stays
    sorted where they collide (Amble and Knuth, "Ordered Hash Tables").
    """
    put, is_counted = 0, len(counts) > 0
    for row in range(len(terms.offsets) - 1):
        first, stop = item(terms.offsets, row), item(terms.offsets, row + 1)
        size = SLOTS_PER_TERM * (stop - first)
        cleared = size + 1
        for slot in range(0, cleared, LANES):
            store(table, slot, splat(NO_TERM))
        for at in range(first, stop):
            term, tally = item(terms.items, at), np.float32(1)
            slot = np.int64(term) * size >> 31
            held = item(table, slot)
            if min(np.uint32(held ^ term), np.uint32(held ^ NO_TERM)):
                while held != term and held != NO_TERM:
                    if held > term:
                        table[slot], term = term, held
                        if is_counted:
                            tallies[slot], tally = tally, item(tallies, slot)
                    slot += 1
                    if slot == cleared:
                        table[slot] = NO_TERM
                        cleared += 1
                    held = item(table, slot)
            table[np.uint64(slot)] = term
            if is_counted:
                tallies[np.uint64(slot)] = tally + (item(tallies, slot) if held == term else np.float32(0))
        for slot in range(cleared):
            out.items[np.uint64(put)] = item(table, slot)
            if is_counted:
                counts[np.uint64(put)] = item(tallies, slot)
            put += item(table, slot) != NO_TERM
        out.offsets[row + 1] = put
