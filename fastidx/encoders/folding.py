"""The words of texts in any script. Python's Unicode data fills the kernel's tables, for the characters that occur."""

import functools
import mmap
import os
import re
import threading
import unicodedata

import numpy as np

from fastidx.arrays import Ragged
from fastidx.kernels.cpu.text import folding
from fastidx.kernels.cpu.text.folding import BLOCK_BITS, CLASS_SHIFT, LENGTH_SHIFT, POINT_BITS, START_SHIFT, Tables

_POINTS = 0x110000
_LAST_COMPOSITE = 0x1D000  # those after it are all excluded from composition
_HAN, _SYLLABLES = range(0x4E00, 0xA000), range(0xAC00, 0xD7A4)
# Thai and Lao, Myanmar, Khmer; then kana and Han
_UNSPACED = re.compile(
    r"[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"
    r"\u3005-\u30ff\u31f0-\u31ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]"
)
_SPELLING_CLASSES = range(6, 10), range(36, 200)  # marks of Indic scripts, Thai and kana, which are no accents
_LEADS, _VOWELS, _TAILS = range(0x1100, 0x1113), range(0x1161, 0x1176), range(0x11A8, 0x11C3)


def folded(texts: Ragged, drops_accents: bool) -> Ragged:
    """Valid UTF-8 with zero bytes between its words and after each row. The array goes on for some vectors more."""
    known, rows = _known(drops_accents), len(texts.offsets) - 1
    room = int(texts.offsets[-1] - texts.offsets[0]) * 7 // 4 + rows + 2 * folding.MARGIN
    while True:
        (tables, size), wanted = known.now(), np.zeros(_POINTS >> BLOCK_BITS, np.bool_)
        out = Ragged.empty(rows, room, np.uint8)
        fitted = folding.fold(texts, tables, wanted, np.empty(folding.CLUSTER_ROOM, np.int32), out)
        if wanted.any():
            known.learn(np.flatnonzero(wanted).tolist())
        elif not fitted:
            room *= 2
        elif known.now()[1] == size:  # or the kernel may have read a block that another thread was writing
            return out


class _Known:
    """The tables so far. They only grow, so every entry always leads to somewhere within them."""

    def __init__(self, drops_accents: bool) -> None:
        self._drops_accents, self._lock, self._spelled, self._parted = drops_accents, threading.Lock(), 1, 0
        entries, none = [_untouched(_POINTS, np.uint32) for _ in range(2)], np.zeros(1, np.int32)
        spellings, parts = _untouched(8 * _POINTS, np.uint8), _untouched(2 * _POINTS, np.int32)
        self.tables = Tables(entries[0], spellings, entries[1], parts, np.zeros(1, np.int64), none)
        self._learn(0)

    def now(self) -> tuple[Tables, int]:
        """(the tables, a number that rises whenever they grow)."""
        with self._lock:
            return self.tables, self._parted

    def learn(self, blocks: list[int]) -> None:
        with self._lock:
            pairs, composites = _compositions()  # ASCII needs none
            self.tables = self.tables._replace(pairs=pairs, composites=composites)
            for block in blocks:
                if not self.tables.foldings[block << BLOCK_BITS]:
                    self._learn(block)

    def _learn(self, block: int) -> None:
        spellings, lengths, combines, parts, counts = self._block(block)
        tables, own = self.tables, slice(block << BLOCK_BITS, block + 1 << BLOCK_BITS)
        tables.spellings[self._spelled :][: len(spellings)], tables.parts[self._parted :][: len(parts)] = (
            spellings,
            parts,
        )
        tables.decompositions[own] = self._parted + counts.cumsum() - counts << START_SHIFT | counts << LENGTH_SHIFT
        tables.foldings[own] = (
            self._spelled + lengths.cumsum() - lengths << START_SHIFT | lengths << LENGTH_SHIFT | combines
        )
        self._spelled, self._parted = self._spelled + len(spellings), self._parted + len(parts)

    def _block(self, block: int) -> tuple[np.ndarray, ...]:
        points = np.arange(block << BLOCK_BITS, block + 1 << BLOCK_BITS)
        characters = list(map(chr, points.tolist()))
        if any(int(points[0]) in script and int(points[-1]) in script for script in (_HAN, _SYLLABLES)):
            edge = "\0" * (int(points[0]) in _HAN)  # these are very many, and each stays as it is
            spellings = np.frombuffer((edge + (2 * edge).join(characters) + edge).encode(), np.uint8)
            ones = np.ones_like(points)
            return spellings, ones * (len(spellings) >> BLOCK_BITS), ones == 0, points.astype(np.int32), ones
        spelled = [self._spelling(character) for character in characters]
        parts = [unicodedata.normalize("NFKD", character) for character in characters]
        seconds = _seconds() if block else ()
        return (
            np.frombuffer(b"".join(spelled), np.uint8),
            np.array(list(map(len, spelled))),
            np.array([bool(unicodedata.combining(own[0])) or ord(own[0]) in seconds for own in parts]),
            np.array([unicodedata.combining(part) << CLASS_SHIFT | ord(part) for part in "".join(parts)], np.int32),
            np.array(list(map(len, parts))),
        )

    def _spelling(self, character: str) -> bytes:
        text = unicodedata.normalize("NFKC", character).casefold()
        return "".join(map(self._in_word, text)).encode()

    def _in_word(self, character: str) -> str:
        category = unicodedata.category(character)
        if _UNSPACED.match(character):  # some of them are newer than this Python
            return f"\0{character}\0" if category[0] in "LMN" or category == "Cn" else "\0"
        if category[0] not in "LMN":
            return "\0"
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
    syllables = np.arange(len(_SYLLABLES))
    opened, tails = np.divmod(syllables, len(_TAILS) + 1)
    firsts = np.where(tails, _SYLLABLES.start + syllables - tails, _LEADS.start + opened // len(_VOWELS))
    seconds = np.where(tails, _TAILS.start + tails - 1, _VOWELS.start + opened % len(_VOWELS))
    firsts, seconds, composites = np.hstack([np.array(found).T, [firsts, seconds, _SYLLABLES.start + syllables]])
    pairs, places = np.unique(firsts.astype(np.int64) << POINT_BITS | seconds, return_index=True)
    return pairs, composites[places].astype(np.int32)


@functools.cache
def _seconds() -> frozenset[int]:
    return frozenset((_compositions()[0][1:] & (1 << POINT_BITS) - 1).tolist())


def _untouched(count: int, dtype: type) -> np.ndarray:
    """Zeros that take memory only where they are written. NumPy's would come in large pages."""
    private = {"flags": mmap.MAP_PRIVATE} if hasattr(mmap, "MAP_PRIVATE") else {}
    return np.frombuffer(mmap.mmap(-1, count * np.dtype(dtype).itemsize, **private), dtype)


_known = functools.cache(_Known)
if hasattr(os, "register_at_fork"):  # another thread may hold the lock
    os.register_at_fork(after_in_child=_known.cache_clear)
