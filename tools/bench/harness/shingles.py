"""Words and shingles by their definition, without the product. The truth and the peers both use them.

A word is a run of letters, marks and digits, after NFKC and case folding. In scripts that are written without spaces,
each character is a word. A shingle is a run of five words, or all the words of a shorter text.
"""

from __future__ import annotations

import re
import unicodedata

import numpy as np
import regex
from xxhash import xxh3_64_intdigest

SHINGLE_WORDS = 5
UNSPACED = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]+")
_ASCII_SPACING = bytes(ord(chr(byte).lower() if chr(byte).isalnum() else " ") for byte in range(128)) + bytes(
    range(128, 256)
)
_PLACE_WEIGHTS = np.random.default_rng(0).integers(2**64, size=SHINGLE_WORDS, dtype=np.uint64) | np.uint64(1)


class _Spacing(dict[int, str]):
    """A table for `str.translate`, after which spaces alone part the words. It fills as characters are met."""

    def __missing__(self, point: int) -> str:
        character = chr(point)
        if unicodedata.category(character)[0] not in "LMN":
            character = " "
        self[point] = f" {character} " if UNSPACED.match(character) else character
        return self[point]


_SPACING = _Spacing()


def words(text: str) -> list[bytes]:
    """By tables, which are several times as quick as one regular expression. The peers' times include this."""
    if not text.isascii():
        folded = unicodedata.normalize("NFKC", text).casefold()
        text = _BEYOND_ASCII.sub(lambda run: run[0].translate(_SPACING), folded)
    return text.encode().translate(_ASCII_SPACING).split()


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
