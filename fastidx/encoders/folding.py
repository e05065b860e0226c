"""The words of texts in any script. Python's Unicode data fills the kernel's tables, for the characters that occur."""

import functools
import unicodedata

import numpy as np

from fastidx.arrays import Ragged
from fastidx.kernels.cpu.text import folding
from fastidx.kernels.cpu.text.folding import BLOCK_BITS, CLASS_SHIFT, LENGTH_SHIFT, POINT_BITS, START_SHIFT, Tables

_POINTS = 0x110000
_LAST_COMPOSITE = 0x1D000  # those after it are all excluded from composition
_UNSPACED = (
    range(0x0E00, 0x0F00),  # Thai and Lao
    range(0x1000, 0x10A0),  # Myanmar
    range(0x1780, 0x1800),  # Khmer
    range(0x3005, 0x3100),  # Han's signs, hiragana and katakana
    range(0x31F0, 0x3200),
    range(0x3400, 0xA000),  # Han
    range(0xF900, 0xFB00),
    range(0x20000, 0x40000),
)
# They only choose a glyph. As marks they would be the one word of every text that is a single emoji.
_SELECTORS = range(0xFE00, 0xFE10), range(0xE0100, 0xE01F0)
_SPELLING_CLASSES = range(6, 10), range(36, 200)  # marks of Indic scripts, Thai and kana, which are no accents
_HANGUL, _LEADS, _VOWELS, _TAILS = 0xAC00, range(0x1100, 0x1113), range(0x1161, 0x1176), range(0x11A8, 0x11C3)


def folded(texts: Ragged, drops_accents: bool) -> Ragged:
    """Valid UTF-8 with zero bytes between its words and after each row. The array goes on for some vectors more."""
    known, rows = _known[drops_accents], len(texts.offsets) - 1
    room = int(texts.offsets[-1] - texts.offsets[0]) * 7 // 4 + rows + 2 * folding.MARGIN
    while True:
        tables, wanted = known.tables, np.zeros(_POINTS >> BLOCK_BITS, np.bool_)
        out = Ragged.empty(rows, room, np.uint8)
        fitted = folding.fold(texts, tables, wanted, np.empty(folding.CLUSTER_ROOM, np.int32), out)
        if wanted.any():
            known.learn(np.flatnonzero(wanted).tolist())
        elif fitted:
            return out
        else:
            room *= 2


class _Known:
    """The tables so far. They are replaced and never changed, so threads need no lock."""

    def __init__(self, drops_accents: bool) -> None:
        self._drops_accents = drops_accents
        entries, none = np.zeros(_POINTS, np.uint32), np.zeros(1, np.int32)
        self.tables = Tables(entries, np.zeros(64, np.uint8), entries, none, np.zeros(1, np.int64), none)
        self._arrays: dict[int, tuple[np.ndarray, ...]] = {}

    def learn(self, blocks: list[int]) -> None:
        for block in {0, *blocks} - self._arrays.keys():
            self._arrays[block] = self._block(block)
        blocks, arrays = zip(*self._arrays.copy().items(), strict=True)  # type: ignore[assignment]
        spellings, lengths, combines, parts, counts = map(np.concatenate, zip(*arrays, strict=True))
        points = ((np.array(blocks) << BLOCK_BITS)[:, None] + np.arange(1 << BLOCK_BITS)).ravel()
        foldings, decompositions = np.zeros((2, _POINTS), np.uint32)
        foldings[points] = 1 + lengths.cumsum() - lengths << START_SHIFT | lengths << LENGTH_SHIFT | combines
        decompositions[points] = counts.cumsum() - counts << START_SHIFT | counts << LENGTH_SHIFT
        pairs = _compositions() if len(blocks) > 1 else self.tables[-2:]
        self.tables = Tables(foldings, np.pad(spellings, (1, 64)), decompositions, parts, *pairs)

    def _block(self, block: int) -> tuple[np.ndarray, ...]:
        characters = list(map(chr, range(block << BLOCK_BITS, block + 1 << BLOCK_BITS)))
        spellings = [self._spelling(character) for character in characters]
        parts = [unicodedata.normalize("NFKD", character) for character in characters]
        seconds = _seconds() if block else ()
        return (
            np.frombuffer(b"".join(spellings), np.uint8),
            np.array(list(map(len, spellings))),
            np.array([bool(unicodedata.combining(own[0])) or ord(own[0]) in seconds for own in parts]),
            np.array([unicodedata.combining(part) << CLASS_SHIFT | ord(part) for part in "".join(parts)], np.int32),
            np.array(list(map(len, parts))),
        )

    def _spelling(self, character: str) -> bytes:
        text = unicodedata.normalize("NFKC", character).casefold()
        return "".join(map(self._in_word, text)).encode()

    def _in_word(self, character: str) -> str:
        point, category = ord(character), unicodedata.category(character)
        is_unspaced = point >= _UNSPACED[0].start and any(point in script for script in _UNSPACED)
        if category[0] not in "LMN" and not (
            category == "Cn" and point in _UNSPACED[-1]
        ):  # Han that is newer than Python
            return "\0"
        if category == "Mn" and any(point in selectors for selectors in _SELECTORS):
            return ""
        if is_unspaced:
            return f"\0{character}\0"
        return _without_accents(character) if self._drops_accents else character


def _without_accents(character: str) -> str:
    classes = ((part, unicodedata.combining(part)) for part in unicodedata.normalize("NFD", character))
    kept = [part for part, own in classes if not own or any(own in spelling for spelling in _SPELLING_CLASSES)]
    return unicodedata.normalize("NFC", "".join(kept))


@functools.cache
def _compositions() -> tuple[np.ndarray, np.ndarray]:
    """(pairs, composites), as `Tables` has them."""
    found = [(0, 0, 0)]
    for character in filter(unicodedata.decomposition, map(chr, range(_LAST_COMPOSITE))):
        parts = unicodedata.decomposition(character).split()
        if len(parts) == 2 and parts[0][0] != "<" and unicodedata.is_normalized("NFC", character):
            found.append((int(parts[0], 16), int(parts[1], 16), ord(character)))
    syllables = np.arange(len(_LEADS) * len(_VOWELS) * (len(_TAILS) + 1))
    opened, tails = np.divmod(syllables, len(_TAILS) + 1)
    firsts = np.where(tails, _HANGUL + syllables - tails, _LEADS.start + opened // len(_VOWELS))
    seconds = np.where(tails, _TAILS.start + tails - 1, _VOWELS.start + opened % len(_VOWELS))
    firsts, seconds, composites = np.hstack([np.array(found).T, [firsts, seconds, _HANGUL + syllables]])
    pairs, places = np.unique(firsts.astype(np.int64) << POINT_BITS | seconds, return_index=True)
    return pairs, composites[places].astype(np.int32)


@functools.cache
def _seconds() -> frozenset[int]:
    return frozenset((_compositions()[0][1:] & (1 << POINT_BITS) - 1).tolist())


_known = {drops_accents: _Known(drops_accents) for drops_accents in (False, True)}
