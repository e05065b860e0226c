"""Words and shingles by their definition, without the product. The truth and the peers both use them.

A word is a run of letters, marks and digits, after NFKC and case folding. In scripts that are written without spaces,
each character is a word. A shingle is a run of five words, or all the words of a shorter text.
"""

from __future__ import annotations

import functools
import sys
import unicodedata

import numpy as np
import regex
from xxhash import xxh3_64_intdigest

SHINGLE_WORDS = 5
UNSPACED = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]")
_SPACE = ord(" ")
_ASCII_SPACING = bytes(ord(chr(byte).lower()) if bytes([byte]).isalnum() else _SPACE for byte in range(256))
_PLACE_WEIGHTS = np.random.default_rng(0).integers(2**64, size=SHINGLE_WORDS, dtype=np.uint64) | np.uint64(1)


@functools.cache
def character_tables() -> tuple[np.ndarray, np.ndarray]:
    """For each code point: itself, or a space if it is no part of a word; and whether it is a word alone."""
    spaced, alone = np.full(sys.maxunicode + 1, _SPACE, np.uint32), np.zeros(sys.maxunicode + 1, bool)
    for point in range(len(spaced)):
        if unicodedata.category(chr(point))[0] in "LMN":
            spaced[point], alone[point] = point, bool(UNSPACED.match(chr(point)))
    return spaced, alone


def words(text: str) -> list[bytes]:
    """By tables, which are several times as quick as a regular expression. The peers' times include this."""
    if text.isascii():
        return text.encode().translate(_ASCII_SPACING).split()
    spaced, alone = character_tables()
    points = spaced.take(np.frombuffer(unicodedata.normalize("NFKC", text).casefold().encode("utf-32-le"), np.uint32))
    if (is_alone := alone.take(points)).any():
        points = points.repeat(1 + 2 * is_alone)  # each becomes three, of which the outer two turn into spaces
        firsts = np.flatnonzero(is_alone) + 2 * np.arange(is_alone.sum())
        points[firsts] = points[firsts + 2] = _SPACE
    return points.tobytes().decode("utf-32-le").encode().split()


def _terms(text: str) -> list[bytes]:
    """A text with no word stands for itself, and so matches only the same text."""
    return words(text) or [b"\0" + text.encode()]


def shingle_strings(text: str) -> list[bytes]:
    terms = _terms(text)
    runs = zip(*(terms[place:] for place in range(min(SHINGLE_WORDS, len(terms)))), strict=False)
    return list(map(b" ".join, runs))


def shingle_hashes(text: str) -> np.ndarray:
    """uint64, with repeats: each is a weighted sum of the hashes of its words."""
    terms = _terms(text)
    hashes = np.fromiter(map(xxh3_64_intdigest, terms), np.uint64, len(terms))
    return np.correlate(hashes, _PLACE_WEIGHTS[: len(terms)])
