"""word2vec's binary format: a line with the counts, then each word, a space and its float32 values."""

import math
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.limits import MAX_LINE_BYTES
from fastidx.errors import InputError
from fastidx.sources.base import SCAN_BYTES, Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.options import ReadOptions
from fastidx.sources.unpacking import open_unpacked
from fastidx.sources.vocabulary import Vocabulary, WordReader

_HEADER = re.compile(rb"([0-9]{1,18}) ([0-9]{1,18}) *\r?\n")


class Word2vecReader(WordReader):
    """The reader of a binary word2vec file."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        super().__init__(name, request)
        with open_unpacked(path) as stream:
            header = _HEADER.match(stream.read(64))
        if header is None:
            raise InputError(
                f"{name} is not in a known format: a .bin file must be word2vec's, which begins with the number of "
                "words and the dimension; give another file the suffix of its format, such as .fbin"
            )
        self._path, self._skip, self.rows = path, header.end(), int(header[1])
        self._set_shape((int(header[2]),), request)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        size, vocabulary = math.prod(self.shape) * 4, Vocabulary()
        entry, pending, first = re.compile(rb"\n?([^ ]*+) (.{%d})" % size, re.DOTALL), b"", 0
        with open_unpacked(self._path) as stream:
            stream.read(self._skip)
            while len(pending) <= size + MAX_LINE_BYTES and (
                block := stream.read(max(min(chunk_bytes, SCAN_BYTES), size))
            ):
                data, end, entries = pending + block, 0, []
                while found := entry.match(data, end):
                    entries.append(found.groups())
                    end = found.end()
                pending = data[end:]
                if entries:
                    yield self._chunk(entries, first, vocabulary)
                first += len(entries)
        if first != self.rows or pending.strip():
            raise InputError(f"{self.name} is cut off or damaged: it holds {first:,} whole words, not {self.rows:,}")

    def _chunk(self, entries: list[tuple[bytes, ...]], first: int, vocabulary: Vocabulary) -> Chunk:
        texts = [word.decode(errors="replace") for word, _ in entries]
        # word2vec cuts long words at a number of bytes, even within a character.
        garbled = (row for row, text in enumerate(texts) if "\ufffd" in text and text.encode() != entries[row][0])
        faults: Faults = dict.fromkeys(garbled, "the word is not UTF-8")
        words = pa.array(texts, pa.large_string())
        vectors = np.frombuffer(b"".join(values for _, values in entries), "<f4").reshape(len(entries), -1)
        chunk = Chunk(vectors, self.name, first, words, self._kept(words))
        return chunk.with_faults(self._repeats(words, vocabulary) | faults)


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return Word2vecReader(path, name, request)
