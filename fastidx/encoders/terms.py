"""The encoders that count a text's terms: shingles of words, letter triples, and words under BM25."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from fastidx._util.limits import MAX_SPARSE_DIMENSION
from fastidx.arrays import Ragged
from fastidx.encoders.base import TextEncoder
from fastidx.encoders.folding import folded
from fastidx.kernels.cpu.text import terms
from fastidx.kernels.cpu.text.vocabulary import look_up, tally
from fastidx.vectors.nested import offsets_of
from fastidx.vectors.sparse import SparseRows, ones
from fastidx.vectors.texts import TextRows

_K1, _B = 1.2, 0.75  # Lucene's
CONFIRMED_BELOW = 0.5  # the least distance from a set of one member to any other set
_MOST_COPIED = 1 << 20  # terms: a longer row is sorted in place
_SURE_HALF = 1e6  # beyond it float32 has lost the sum, and a text so far above the mean has some word only once


class Frequencies(NamedTuple):
    """In how many of some rows each term occurs."""

    columns: np.ndarray  # (terms,) int32, ascending
    holders: np.ndarray  # (terms,) int64
    rows: int
    length: float  # the terms of all the rows, with their repeats

    @classmethod
    def of(cls, counts: SparseRows) -> Self:
        columns = np.sort(counts.indices)
        return cls._summed(columns, np.ones(len(columns), np.int64), len(counts), float(counts.values.sum(dtype=float)))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        columns, holders = (np.concatenate([part[field] for part in parts]) for field in range(2))
        order = columns.argsort(kind="stable")
        return cls._summed(columns[order], holders[order], sum(p.rows for p in parts), sum(p.length for p in parts))

    @classmethod
    def _summed(cls, columns: np.ndarray, holders: np.ndarray, rows: int, length: float) -> Self:
        count = tally(columns, holders)
        return cls(columns[:count].copy(), holders[:count].copy(), rows, length)


class TermEncoder(TextEncoder):
    """Gives each term the column of its hash, which is a count sketch with one repetition."""

    form, shape = "sparse", (MAX_SPARSE_DIMENSION,)

    def _distinct(self, found: Ragged, counts: bool) -> SparseRows:
        sizes, values = np.diff(found.offsets), np.empty(counts * found.offsets[-1], np.float32)
        for row in np.flatnonzero(sizes > _MOST_COPIED):
            found.items[found.offsets[row] : found.offsets[row + 1]].sort()
        spare = np.empty(min(sizes.max(), _MOST_COPIED), np.uint32)
        terms.sort_distinct(found, np.empty(2 << terms.DIGIT_BITS, np.uint32), spare, values)
        kept = found.offsets[-1]
        columns = found.items[:kept].view(np.int32)
        return SparseRows(found.offsets, columns, values[:kept] if counts else ones(kept), MAX_SPARSE_DIMENSION)

    def _runs_of_words(self, texts: TextRows, width: int, names_wordless: bool, confirms: bool = False) -> Ragged:
        words = folded(texts.utf8, drops_accents=False)
        found = Ragged.empty(len(texts), int(words.offsets[-1]) // 2 + 3 * len(texts) + terms.SPARE_TERMS, np.uint32)
        terms.shingles(words, texts.utf8, width, names_wordless, confirms, found)
        return found


class Shingles(TermEncoder):
    """The set of a text's runs of so many words.

    If it `confirms`, a text of exactly one run gets further hashes, as a shorter text always does. That
    changes no distance below `CONFIRMED_BELOW`, but suits only an index that is not kept.
    """

    metric = "jaccard"

    def __init__(self, words: int = 5, confirms: bool = False) -> None:
        self.words, self.confirms = words, confirms

    @property
    def record(self) -> dict[str, Any]:
        return {"name": f"shingles:{self.words}"}

    def encode(self, texts: TextRows, queries: bool) -> SparseRows:
        return self._distinct(self._runs_of_words(texts, self.words, True, self.confirms), counts=False)


class WeighingEncoder(TermEncoder):
    """Weighs the count of each term by how rare it is. Without `frequencies`, the weights are the counts."""

    def __init__(self, frequencies: Frequencies | None = None) -> None:
        self.frequencies = frequencies
        if frequencies is not None:
            self._rarities = self._rarity(np.append(frequencies.holders, 0), frequencies.rows)
            # Hashes are spread evenly, so their first bits lead to within a few places of each.
            self._shift = 31 - len(frequencies.columns).bit_length()
            self._firsts = offsets_of(np.bincount(frequencies.columns >> self._shift, minlength=1 << 31 - self._shift))

    def encode(self, texts: TextRows, queries: bool) -> SparseRows:
        return self.weighed(self._distinct(self._terms(texts), counts=True))

    def weighed(self, counts: SparseRows) -> SparseRows:
        if self.frequencies is None:
            return counts
        return _with_values(counts, self._damped(counts) * self._rarities_of(counts))

    def counted(self, rows: SparseRows) -> SparseRows:
        """The reverse of `weighed`, which spares an index its texts."""
        if self.frequencies is None:
            return rows
        return _with_values(rows, np.rint(self._undamped(rows, rows.values / self._rarities_of(rows))))

    def adopted(self, rows: Any, maker: Self) -> SparseRows:
        return self.weighed(maker.counted(rows))

    def _rarities_of(self, rows: SparseRows) -> np.ndarray:
        assert self.frequencies is not None
        out = np.empty(len(rows.indices))
        look_up(self.frequencies.columns, self._firsts, self._shift, self._rarities, rows.indices, out)
        return out

    @abstractmethod
    def _terms(self, texts: TextRows) -> Ragged: ...

    @staticmethod
    @abstractmethod
    def _rarity(holders: np.ndarray, rows: int) -> np.ndarray: ...

    def _damped(self, counts: SparseRows) -> np.ndarray:
        return counts.values

    def _undamped(self, rows: SparseRows, damped: np.ndarray) -> np.ndarray:
        return damped


class Letters(WeighingEncoder):
    """TF-IDF of the letter triples within words, without their accents."""

    metric, record = "cosine", {"name": "letters"}

    def _terms(self, texts: TextRows) -> Ragged:
        words = folded(texts.utf8, drops_accents=True)
        found = Ragged.empty(len(texts), int(words.offsets[-1]) + 1, np.uint32)
        terms.letter_triples(words, found)
        return found

    @staticmethod
    def _rarity(holders: np.ndarray, rows: int) -> np.ndarray:
        return 1 + np.log((1 + rows) / (1 + holders))


class Bm25(WeighingEncoder):
    """A row holds each word's whole part of a score, and a query only its counts."""

    metric, record = "dot", {"name": "bm25"}

    def encode(self, texts: TextRows, queries: bool) -> SparseRows:
        return self._distinct(self._terms(texts), counts=True) if queries else super().encode(texts, queries)

    def _terms(self, texts: TextRows) -> Ragged:
        return self._runs_of_words(texts, 1, names_wordless=False)

    @staticmethod
    def _rarity(holders: np.ndarray, rows: int) -> np.ndarray:
        return np.log1p((rows - holders + 0.5) / (holders + 0.5))

    @property
    def _per_word(self) -> float:
        """What each word of a text adds to the count at which a term has half of its weight."""
        assert self.frequencies is not None
        return _K1 * _B * (self.frequencies.rows / self.frequencies.length if self.frequencies.length else 1.0)

    def _damped(self, counts: SparseRows) -> np.ndarray:
        halves = _K1 * (1 - _B) + self._per_word * _row_sums(counts, counts.values)
        return counts.values / (counts.values + halves.repeat(np.diff(counts.indptr)))

    def _undamped(self, rows: SparseRows, damped: np.ndarray) -> np.ndarray:
        """Each ratio is a count over its row's half, and the half follows from their sum.

        That sum loses digits in a long text, so it only serves to find the least count, which gives the others.
        """
        ratios, sizes = damped / (1 - damped), np.diff(rows.indptr)
        halves = _K1 * (1 - _B) / np.maximum(1 - self._per_word * _row_sums(rows, ratios), 1e-12)[sizes > 0]
        least = np.minimum.reduceat(ratios, rows.indptr[:-1][sizes > 0])
        counts = np.where(halves < _SURE_HALF, np.maximum(1, np.rint(halves * least)), 1)
        return ratios * (counts / least).repeat(sizes[sizes > 0])


def _row_sums(rows: SparseRows, values: np.ndarray) -> np.ndarray:
    sums, filled = np.zeros(len(rows)), np.diff(rows.indptr) > 0
    sums[filled] = np.add.reduceat(values, rows.indptr[:-1][filled], dtype=float)
    return sums


def _with_values(rows: SparseRows, values: np.ndarray) -> SparseRows:
    return SparseRows(rows.indptr, rows.indices, values.astype(np.float32), rows.dimension)
