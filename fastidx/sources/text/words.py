"""word2vec and GloVe text: a word, which becomes the id, and its values on each line."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.lists import to_numpy
from fastidx.sources.text import delimited, libsvm
from fastidx.sources.text.cells import number_rows
from fastidx.sources.text.dialect import dialect_of_stored_forms
from fastidx.sources.text.lines import LinesReader
from fastidx.sources.text.records import Records, TextFile, decoded
from fastidx.sources.vocabulary import WORD, Vocabulary, WordReader
from fastidx.values.written import NUMBER

_NUMBER = re.compile(NUMBER)


class WordsReader(WordReader):
    """The reader of word vectors as text."""

    def __init__(self, file: TextFile, lines: np.ndarray, rows: list[list[str]], request: ReadOptions) -> None:
        super().__init__(file.name, request)
        self._file, self._first_line, self._declared = file, 1, None
        self.dtype = np.dtype(np.float64)
        if _has_counts(rows):
            self._first_line = int(lines[0]) + 1
            self._declared, self._dimension = map(int, rows[0])
            self.rows = 0 if self._declared == 0 and len(rows) == 1 else None
        else:
            self._dimension = Counter(map(len, rows)).most_common(1)[0][0] - 1
        self._set_shape((self._dimension,), request)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        first, vocabulary = 0, Vocabulary()
        for records in self._file.records(chunk_bytes, first_line=self._first_line):
            if first + len(records.lines) > start or self._are_ids:
                tokens = self._tokens(records)
                words = self._file.checked(tokens.values.take(to_numpy(tokens.offsets)[:-1]), records.lines)
                repeats = self._repeats(words, vocabulary)
                if first + len(records.lines) > start:
                    yield self._chunk(tokens, words, records, first).with_faults(repeats)
            first += len(records.lines)
        if self._declared not in (None, first):
            raise InputError(
                f"{self.name} holds {first:,} words, but its first line says {self._declared:,}: "
                "if it was cut on purpose, correct or remove that line"
            )

    def _tokens(self, records: Records) -> pa.Array:
        tokens = _tokens(records.texts)
        counts = to_numpy(tokens.value_lengths())
        if (long := np.flatnonzero(counts > self._dimension + 1)).size:
            mended = [self._with_spaced_word(decoded(tokens[row].values)) for row in long.tolist()]
            self._file.checked(records.texts.take(long), records.lines[long])
            order = np.arange(len(tokens))
            order[long] = len(tokens) + np.arange(len(long))
            tokens = pa.concat_arrays([tokens, pa.array(mended, tokens.type)]).take(order)
        return tokens

    def _chunk(self, tokens: pa.Array, words: pa.Array, records: Records, first: int) -> Chunk:
        is_value = np.ones(len(tokens.values), bool)
        is_value[to_numpy(tokens.offsets)[:-1]] = False
        offsets = to_numpy(tokens.offsets) - np.arange(len(tokens) + 1)
        faults: Faults = {}
        vectors = number_rows(
            pa.LargeListArray.from_arrays(offsets, tokens.values.filter(is_value)), self._dimension, faults
        )
        return Chunk(vectors, self.name, first, words, self._kept(words), faults, lines=records.lines)

    def _with_spaced_word(self, tokens: list[str]) -> list[str]:
        """GloVe has words such as `. . .`. A number too many is a fault, not part of the word."""
        word, values = tokens[: -self._dimension], tokens[-self._dimension :]
        return tokens if _NUMBER.fullmatch(word[-1]) else [" ".join(word), *values]


def _tokens(texts: pa.Array) -> pa.Array:
    return pc.ascii_split_whitespace(pc.ascii_trim_whitespace(texts))


def _has_counts(rows: list[list[str]]) -> bool:
    """Whether the first line is word2vec's number of words and dimension."""
    if len(rows[0]) != 2 or not all(token.isascii() and token.isdigit() for token in rows[0]):
        return False
    if len(rows) == 1:
        return rows[0][0] == "0"
    return any(len(row) > 2 or not _NUMBER.fullmatch(row[0]) for row in rows[1:]) and (
        any(len(row) == int(rows[0][1]) + 1 for row in rows[1:]) or _starts_with_words(rows[1:])
    )


def _starts_with_words(rows: list[list[str]]) -> bool:
    """Whether most lines are a word and numbers, with no header of column names."""
    worded = [
        len(row) > 1
        and not re.fullmatch(rf"(?:.*[,;|][\[\"]*)?{NUMBER}", row[0])
        and all(map(_NUMBER.fullmatch, row[1:]))
        for row in rows
    ]
    names = rows[0][1:]
    numbered = len(names) > 1 and names == [str(place) for place in range(len(names))]
    header = numbered or (len(rows[0]) == len(rows[-1]) and not any(map(_NUMBER.fullmatch, names)))
    return 2 * sum(worded) >= len(rows) and not header


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    """A .txt file may also be LIBSVM, or a plain table as numpy.savetxt writes it, or texts."""
    if request.text:
        return LinesReader(TextFile(path, name, holds_texts=True), request)
    file = TextFile(path, name)
    texts, lines = file.sample()
    rows = [decoded(tokens.values) for tokens in _tokens(texts)]
    by_position = request.column or request.id_column not in (None, WORD) or request.without_vectors
    if libsvm.holds_pairs(texts):
        return libsvm.LibsvmReader(file, request)
    if request.bits and (dialect := dialect_of_stored_forms(file, request)):
        return delimited.DelimitedReader(file, dialect, request)
    if rows and (_has_counts(rows) or (_starts_with_words(rows) and not by_position)):
        return WordsReader(file, lines, rows, request)
    return delimited.open_file(path, name, request)
