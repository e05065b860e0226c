"""Lifts the text out of lines of JSON. What is left is short, and has all that could be wrong with a line."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Ragged
from fastidx.kernels.cpu.runtime.compiler import inline, kernel, subroutine
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits, count_bits, lowest_bit

PADDING = 128  # bytes that every array needs after its end
_STEP = 64
_NEWLINE, _QUOTE, _BACKSLASH, _COLON, _SPACE, _U = b'\n"\\: u'
_OPENING, _CLOSING = b"{}"  # the square brackets are these, but for one bit
_ESCAPED = np.zeros(256, np.uint8)
_ESCAPED[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX = np.full(256, -1 << 20, np.int32)
_HEX[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


class Lifted(NamedTuple):
    """Lines, each cut into its text and the rest."""

    texts: Ragged
    rests: Ragged  # with an empty string in place of the text
    found: np.ndarray  # (lines,) bool; any other line is all in `rests`


@kernel
def count_lines(data: np.ndarray, size: int) -> int:
    count = 0
    for at in range(0, size - size % _STEP, _STEP):
        count += count_bits(bits(load(data, at, _STEP) == _NEWLINE))
    for at in range(size - size % _STEP, size):
        count += item(data, at) == _NEWLINE
    return count


@kernel
def lift(data: np.ndarray, key: np.ndarray, out: Lifted) -> None:
    """For each of the first lines, the string at a key of its outermost object, without its escapes."""
    at = 0
    for line in range(len(out.found)):
        value, text, rest = _find_value(data, at, key), item(out.texts.offsets, line), item(out.rests.offsets, line)
        closing, stop = _unescape(data, value, out.texts.items, text) if value >= 0 else (-1, text)
        if closing >= 0:
            for place in range(0, value - at, _STEP):
                store(out.rests.items, rest + place, load(data, at + place, _STEP))
            rest, at, text = rest + value - at, closing, stop
        count = _STEP
        while count == _STEP:
            own = load(data, at, _STEP)
            store(out.rests.items, rest, own)
            count = lowest_bit(bits(own == _NEWLINE))
            at, rest = at + count, rest + count
        at += 1
        out.found[line], out.texts.offsets[line + 1], out.rests.offsets[line + 1] = closing >= 0, text, rest


@inline
def _plain_bytes(own: np.ndarray) -> int:
    """Of a string, before its next quote, escape or control character."""
    return lowest_bit(bits((own == _QUOTE) | (own == _BACKSLASH) | (own < _SPACE)))


@inline
def _find_value(data: np.ndarray, at: int, key: np.ndarray) -> int:
    """Where the key's string starts in this line, or -1."""
    depth = 0
    while item(data, at) != _NEWLINE:
        letter = item(data, at)
        at += 1
        depth += int(letter | 32 == _OPENING) - int(letter | 32 == _CLOSING)
        if letter == _QUOTE:
            first = at
            while item(data, at) != _QUOTE:
                if item(data, at) == _NEWLINE:
                    return -1
                at += 1 + (item(data, at) == _BACKSLASH and item(data, at + 1) != _NEWLINE)
                at += _plain_bytes(load(data, at, _STEP))
            is_key = depth == 1 and at - first == len(key)
            for place in range(len(key) if is_key else 0):
                is_key &= item(data, first + place) == item(key, place)
            at = _past_spaces(data, at + 1)
            if is_key and item(data, at) == _COLON:
                at = _past_spaces(data, at + 1)
                return at + 1 if item(data, at) == _QUOTE else -1
    return -1


@inline
def _past_spaces(data: np.ndarray, at: int) -> int:
    while item(data, at) == _SPACE:
        at += 1
    return at


@subroutine
def _unescape(data: np.ndarray, at: int, out: np.ndarray, put: int) -> tuple[int, int]:
    """(where the closing quote is, or -1 if the string is not valid; where the text ends in `out`)."""
    while True:
        own = load(data, at, _STEP)
        store(out, put, own)
        count = _plain_bytes(own)
        at, put = at + count, put + count
        if count == _STEP:
            continue
        if item(data, at) != _BACKSLASH:
            return at if item(data, at) == _QUOTE else -1, put
        letter = _ESCAPED[item(data, at + 1)]
        if letter:
            out[np.uint64(put)] = letter
            at, put = at + 2, put + 1
            continue
        point = _code_unit(data, at)
        at += 6
        if 0xD800 <= point < 0xE000:
            low = _code_unit(data, at)
            is_pair = point < 0xDC00 and 0xDC00 <= low < 0xE000
            point, at = 0x10000 + (point - 0xD800 << 10 | low - 0xDC00) if is_pair else -1, at + 6
        if point < 0:
            return -1, put
        put = _encode(point, out, put)


@inline
def _code_unit(data: np.ndarray, at: int) -> int:
    """Of an escape with four hex digits. It is negative for anything else."""
    unit = 0 if item(data, at) == _BACKSLASH and item(data, at + 1) == _U else -1
    for place in range(at + 2, at + 6):
        unit = unit << 4 | _HEX[item(data, place)]
    return unit


@inline
def _encode(point: int, out: np.ndarray, put: int) -> int:
    more = int(point >= 0x80) + int(point >= 0x800) + int(point >= 0x10000)
    out[np.uint64(put)] = (0xF80 >> more & 0xF0 if more else 0) | point >> 6 * more
    for place in range(1, more + 1):
        out[np.uint64(put + place)] = 0x80 | point >> 6 * (more - place) & 63
    return put + more + 1
