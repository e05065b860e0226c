"""Hashes the terms of folded texts to columns, and counts them. docs/format.md states the hashes."""

import numpy as np

from fastidx._util.limits import MAX_SPARSE_DIMENSION
from fastidx.arrays import Ragged
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.hashes import mixed
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, count_bits, lowest_bit
from fastidx.kernels.cpu.runtime.simd import LANES, lane_min, minimum, reinterpret, splat
from fastidx.kernels.cpu.text.folding import decode

LONGEST_SHINGLE = 64  # words
SPARE_TERMS = LONGEST_SHINGLE + 2 * LANES  # places that an array of terms needs after its last
DIGIT_BITS = 14  # the most of one pass of the sort
_STIR, _LAST_COLUMN = np.uint32(0x9E3779B1), np.uint32(MAX_SPARSE_DIMENSION - 1)
_SELECTORS = 0xFE00  # the first of 16
_BLOCK, _USUAL_WORDS = 64, 12  # bytes, and the words that start in them
# Two numbers for each length of up to 16 bytes, which keep just those bytes.
_KEPT_BYTES = np.where(np.arange(16) < np.arange(17)[:, None], 255, 0).astype(np.uint8).view(np.uint64).ravel()


@kernel
def shingles(folded: Ragged, texts: Ragged, width: int, names_wordless: bool, confirms: bool, out: Ragged) -> None:
    """The runs of `width` words of each row, or its one shorter run. A row without words may be a term as a whole.

    One hash of 31 bits would make hundreds of a million short texts equal. So a row that is too short for a run gets
    two more of the same words, which changes no distance. If it `confirms`, so does any row of one distinct term.
    A row's places in `out`, which is uint32, hold the starts of its words, then their hashes, and then its terms.
    """
    terms, put = out.items, 0
    for row in range(len(folded.offsets) - 1):
        first = item(folded.offsets, row)
        words = _find_words(folded.items, first, item(folded.offsets, row + 1), terms, put)
        if names_wordless and _are_selectors(folded.items[first:], terms[put : put + words]):
            words = 0
        for at in range(put, put + words):
            terms[np.uint64(at)] = _word_hash(folded.items, first + item(terms, at))
        is_whole = names_wordless and not words
        if is_whole:
            terms[put], words = _text_hash(texts, row, 1), 1
        length = min(width, words)
        count = words - length + 1 if words else 0
        for at in range(put, put + count, LANES):
            value = splat(np.uint32(0))
            for word in range(length):
                value = (value + load(terms, at + word)) * _STIR
                value ^= value >> 15
            store(terms, at, minimum(value >> 1, _LAST_COLUMN))
        if count and (words < width or is_whole or (confirms and _are_equal(terms[put : put + count]))):
            for seed in 2, 3:
                more = (
                    _text_hash(texts, row, seed) if is_whole else _first_words_hash(folded.items, first, length, seed)
                )
                terms[put + count], count = min(more >> 1, _LAST_COLUMN), count + 1
        put += count
        out.offsets[row + 1] = put


@inline
def _find_words(data: np.ndarray, first: int, stop: int, starts: np.ndarray, put: int) -> int:
    """Returns their number. The usual count is written even where there are fewer, which spares a branch."""
    count, carry = put, 0
    for block in range(first, stop, _BLOCK):
        inside = bits(load(data, block, _BLOCK) != 0)
        if stop - block < _BLOCK:
            inside &= (1 << stop - block) - 1
        found, carry = inside & ~(inside << 1 | carry), inside >> 63 & 1
        at, count = count, count + count_bits(found)
        while True:
            for place in range(_USUAL_WORDS):
                starts[np.uint64(at + place)] = block - first + lowest_bit(found)
                found &= found - 1
            at += _USUAL_WORDS
            if not found:
                break
    return count - put


@inline
def _are_selectors(data: np.ndarray, starts: np.ndarray) -> bool:
    """The marks that follow an emoji to choose its glyph are words. Texts that have no others are not thereby alike."""
    count = 0
    while count < len(starts) and decode(data, np.int64(item(starts, count)))[0] >> 4 == _SELECTORS >> 4:
        count += 1
    return count == len(starts)


@inline
def _are_equal(terms: np.ndarray) -> bool:
    count = 1
    while count < len(terms) and item(terms, count) == item(terms, 0):
        count += 1
    return count == len(terms)


@subroutine
def _first_words_hash(data: np.ndarray, at: int, words: int, seed: int) -> np.uint32:
    """Of their bytes, since two words may have one hash too."""
    value, is_inside = np.uint64(seed), False
    while words:
        byte = item(data, at)
        if byte or is_inside:
            value, words = mixed(value + np.uint64(byte)), words - (byte == 0)
        at, is_inside = at + 1, byte != 0
    return np.uint32(value)


@inline
def _eight_bytes(data: np.ndarray, at: int) -> np.uint64:
    return lane_min(reinterpret(load(data, at, 8), np.uint64))


@inline
def _word_hash(data: np.ndarray, at: int) -> np.uint32:
    """Of the bytes up to the next zero, 16 at a time."""
    value, length = np.uint64(0), 16
    while length == 16:
        length = lowest_bit(bits(load(data, at) == 0) | 1 << 16)
        value = mixed(value + (_eight_bytes(data, at) & _KEPT_BYTES[np.uint64(2 * length)]))
        value = mixed(value + (_eight_bytes(data, at + 8) & _KEPT_BYTES[np.uint64(2 * length + 1)]))
        at += 16
    return np.uint32(value)


@subroutine
def _text_hash(texts: Ragged, row: int, seed: int) -> np.uint32:
    value = np.uint64(seed)
    for at in range(item(texts.offsets, row), item(texts.offsets, row + 1)):
        value = mixed(value + np.uint64(item(texts.items, at)))
    return np.uint32(value)


@kernel
def letter_triples(folded: Ragged, out: Ragged) -> None:
    """Of each word with a zero before and after it."""
    put = 0
    for row in range(len(folded.offsets) - 1):
        at, stop, triple = item(folded.offsets, row), item(folded.offsets, row + 1), 0
        while at < stop:
            point, size = decode(folded.items, at)
            triple = (triple & (1 << 42) - 1) << 21 | point
            out.items[np.uint64(put)] = min(np.uint32(mixed(mixed(np.uint64(triple)))) >> 1, _LAST_COLUMN)
            put += triple >> 21 & (1 << 21) - 1 != 0
            at += size
        out.offsets[row + 1] = put


@kernel
def sort_distinct(terms: Ragged, places: np.ndarray, spare: np.ndarray, counts: np.ndarray) -> None:
    """Leave each row's distinct terms in order, in place, and how often each occurs unless `counts` is empty.

    Terms are spread evenly. So two passes of a radix sort, on a few more of their first bits than it takes to count
    them, leave very few out of order. `places` has room for two digits, and `spare` for any row that is not in order.
    """
    items, first, put = terms.items, 0, 0
    for row in range(len(terms.offsets) - 1):
        stop, digit_bits = item(terms.offsets, row + 1), 4
        while digit_bits < DIGIT_BITS and 1 << 2 * digit_bits < 32 * (stop - first):
            digit_bits += 1
        if stop - first <= len(spare):
            _sort_by_first_bits(items, first, stop, digit_bits, places, spare)
        start, last, tally = put, np.int64(-1), np.float32(0)
        for at in range(first, stop):
            term = np.int64(item(items, at))
            if term < last:
                put = _insert(items, counts, start, put, term)
                continue
            put += term != last
            items[np.uint64(put - 1)] = term
            if len(counts):
                tally = tally * np.float32(term == last) + np.float32(1)
                counts[np.uint64(put - 1)] = tally
            last = term
        terms.offsets[row + 1], first = put, stop


@inline
def _sort_by_first_bits(
    items: np.ndarray, first: int, stop: int, digit_bits: int, places: np.ndarray, spare: np.ndarray
) -> None:
    digits, high, low = 1 << digit_bits, 31 - digit_bits, 31 - 2 * digit_bits
    for at in range(0, 2 * digits, LANES):
        store(places, at, splat(np.uint32(0)))
    for at in range(first, stop):
        term = np.int64(item(items, at))
        places[np.uint64(term >> low & digits - 1)] += 1
        places[np.uint64(digits + (term >> high))] += 1
    lower, upper = 0, 0
    for at in range(digits):
        places[np.uint64(at)], lower = lower, lower + item(places, at)
        places[np.uint64(digits + at)], upper = upper, upper + item(places, digits + at)
    for at in range(first, stop):
        term = np.int64(item(items, at))
        place = item(places, term >> low & digits - 1)
        spare[place], places[np.uint64(term >> low & digits - 1)] = term, place + 1
    for at in range(stop - first):
        term = np.int64(item(spare, at))
        place = item(places, digits + (term >> high))
        items[np.uint64(first + place)], places[np.uint64(digits + (term >> high))] = term, place + 1


@inline
def _insert(items: np.ndarray, counts: np.ndarray, start: int, stop: int, term: int) -> int:
    """Into some that are in order. Returns their new end."""
    place = stop
    while place > start and item(items, place - 1) > term:
        place -= 1
    if place > start and item(items, place - 1) == term:
        if len(counts):
            counts[place - 1] += 1
        return stop
    held, tally = np.uint32(term), np.float32(1)
    for at in range(place, stop + 1):
        items[np.uint64(at)], held = held, item(items, at)
        if len(counts):
            counts[np.uint64(at)], tally = tally, item(counts, at)
    return stop + 1
