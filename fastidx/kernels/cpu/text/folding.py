"""Brings UTF-8 into the form in which words are compared: NFKC, case folded, with a zero byte for all but words.

ASCII goes a vector at a time. Any other character is looked up, and only one that may combine with the character
before it goes the long way of Unicode Standard Annex 15: decompose, order the marks, compose.
"""

from typing import Any, NamedTuple

import numpy as np

from fastidx.arrays import Ragged
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, lowest_bit, select
from fastidx.kernels.cpu.search.scan import last_at_most

BLOCK_BITS = 7  # the tables are filled for so many characters at a time
COMBINES, LENGTH_SHIFT, START_SHIFT = 1, 1, 7  # the bits of an entry of the tables
CLASS_SHIFT, POINT_BITS = 21, 21
_LENGTH, _POINT = (1 << START_SHIFT - LENGTH_SHIFT) - 1, (1 << POINT_BITS) - 1
_STEP, _LONGEST = 32, 64  # bytes: of ASCII at once; of what one character becomes
_MOST_COMBINED, CLUSTER_ROOM = 32, 64  # code points; Unicode's stream-safe text has no longer run of marks
MARGIN = CLUSTER_ROOM * _LONGEST  # bytes that the output must have to spare


class Tables(NamedTuple):
    """What the kernel knows of Unicode. An entry has a start and a length, and is 0 while it is not known."""

    foldings: np.ndarray  # (code points,) uint32: entries of `spellings`, with the bit COMBINES
    spellings: np.ndarray  # uint8
    decompositions: np.ndarray  # (code points,) uint32: entries of `parts`
    parts: np.ndarray  # int32: code points, each with its combining class above it
    pairs: np.ndarray  # int64, ascending from 0: two code points that compose
    composites: np.ndarray  # int32: what each pair becomes


@kernel
def fold(texts: Ragged, tables: Tables, wanted: np.ndarray, cluster: np.ndarray, out: Ragged) -> bool:
    """Of valid UTF-8. Returns whether there was room. The result is wrong if any block has been marked as `wanted`."""
    data, put = texts.items, 0
    for row in range(len(texts.offsets) - 1):
        at, stop = item(texts.offsets, row), item(texts.offsets, row + 1)
        last_at, last_put = at, put
        while at < stop:
            if put + MARGIN > len(out.items):
                return False
            if item(data, at) < 128 and at + _STEP <= len(data):
                own = load(data, at, _STEP)
                lower = own | 32
                store(out.items, put, select(lower - 97 < 26, lower, select(own - 48 < 10, own, 0)))
                others = bits(own >= 128)
                if not others and at + _STEP < stop:  # as a branch, the next load need not wait for this one
                    at, put, last_at, last_put = at + _STEP, put + _STEP, at + _STEP - 1, put + _STEP - 1
                    continue
                count = min(lowest_bit(others | 1 << _STEP), stop - at)
                at, put = at + count, put + count
                last_at, last_put = at - 1, put - 1
                continue
            point, size = decode(data, at)
            entry = _entry(tables, point, wanted)
            if entry & COMBINES:
                at, count = _decompose(data, last_at, stop, tables, wanted, cluster)
                put = last_put
                for part in range(_compose(tables, cluster, count)):
                    put = _spell(tables, _entry(tables, item(cluster, part) & _POINT, wanted), out.items, put)
                last_at, last_put = at, put
            else:
                last_at, last_put = at, put
                at, put = at + size, _spell(tables, entry, out.items, put)
        out.items[put] = 0
        put += 1
        out.offsets[row + 1] = put
        if put + MARGIN > len(out.items):
            return False
    return True


@inline
def decode(data: np.ndarray, at: int) -> tuple[Any, int]:
    """(the code point, its bytes)."""
    first = np.int64(item(data, at))
    if first < 0x80:
        return first, 1
    second = np.int64(item(data, at + 1)) & 63
    if first < 0xE0:
        return (first & 31) << 6 | second, 2
    third = np.int64(item(data, at + 2)) & 63
    if first < 0xF0:
        return (first & 15) << 12 | second << 6 | third, 3
    return (first & 7) << 18 | second << 12 | third << 6 | np.int64(item(data, at + 3)) & 63, 4


@inline
def _entry(tables: Tables, point: int, wanted: np.ndarray) -> Any:
    entry = np.int64(item(tables.foldings, point))
    if not entry:
        wanted[point >> BLOCK_BITS] = True
    return entry


@inline
def _spell(tables: Tables, entry: int, out: np.ndarray, put: int) -> int:
    length = entry >> LENGTH_SHIFT & _LENGTH
    store(out, put, load(tables.spellings, entry >> START_SHIFT))
    if length > 16:
        store(out, put, load(tables.spellings, entry >> START_SHIFT, _LONGEST))
    return put + length


@subroutine
def _decompose(
    data: np.ndarray, at: int, stop: int, tables: Tables, wanted: np.ndarray, cluster: np.ndarray
) -> tuple[int, int]:
    """A character and those that may combine with it, with their marks in order. Returns (their end, their count)."""
    first, count = at, 0
    while at < stop and count < _MOST_COMBINED:
        point, size = decode(data, at)
        if not _entry(tables, point, wanted) & COMBINES and at > first:
            break
        entry = np.int64(item(tables.decompositions, point))
        for number in range(entry >> LENGTH_SHIFT & _LENGTH):
            part, place = item(tables.parts, (entry >> START_SHIFT) + number), count
            while place and 0 < part >> CLASS_SHIFT < item(cluster, place - 1) >> CLASS_SHIFT:
                cluster[place] = item(cluster, place - 1)
                place -= 1
            cluster[place] = part
            count += 1
        at += size
    return at, count


@subroutine
def _compose(tables: Tables, cluster: np.ndarray, count: int) -> int:
    """In place. A mark joins the last base unless one of its own class, or another base, lies between them."""
    base, kept = -1, 0
    for number in range(count):
        part = np.int64(item(cluster, number))
        if base >= 0 and (base == kept - 1 or item(cluster, kept - 1) >> CLASS_SHIFT < part >> CLASS_SHIFT):
            pair = np.int64(item(cluster, base)) << POINT_BITS | part & _POINT
            place = last_at_most(tables.pairs, np.int64(0), len(tables.pairs), pair)
            if place and item(tables.pairs, place) == pair:
                cluster[base] = item(tables.composites, place)
                continue
        if not part >> CLASS_SHIFT:
            base = kept
        cluster[kept] = part
        kept += 1
    return kept
