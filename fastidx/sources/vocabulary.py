"""What files of word vectors share: the word is the id, and published ones repeat a few."""

import numpy as np
import pyarrow as pa
import xxhash

from fastidx.errors import InputError
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Faults
from fastidx.sources.options import ReadOptions

WORD = "word"


class Vocabulary:
    """The words so far, as 64-bit digests in sorted runs, each at least twice as long as the next."""

    def __init__(self) -> None:
        self._runs: list[np.ndarray] = []

    def add(self, words: pa.Array) -> list[int]:
        """The places of the words that came before."""
        written = words.view(pa.large_binary()).to_pylist()
        digests, firsts = np.unique(np.fromiter(map(xxhash.xxh3_64_intdigest, written), np.uint64), return_index=True)
        repeated = np.ones(len(words), bool)
        repeated[firsts] = False
        for run in self._runs:
            repeated[firsts] |= run.take(run.searchsorted(digests), mode="clip") == digests
        while self._runs and len(self._runs[-1]) < 2 * len(digests):
            digests = np.sort(np.concatenate([self._runs.pop(), digests]))
        self._runs.append(digests)
        return np.flatnonzero(repeated).tolist()


class WordReader(Reader):
    """The common part of the readers of word vectors."""

    reusable = True

    def __init__(self, name: str, request: ReadOptions) -> None:
        super().__init__(name)
        for column in *request.column, *request.others:
            if column not in (WORD, *request.partition_keys):
                raise InputError(f"{name} has no column {column!r}: it has only a {WORD!r} and its vector")
        self.id_type, self._are_ids = pa.large_string(), request.own_ids
        self.columns = {"vector": None, "id": WORD, "ignored": []}
        self.kept_schema = pa.schema([(WORD, pa.large_string())] if WORD in request.keep else [])

    def _kept(self, words: pa.Array) -> pa.RecordBatch | None:
        return pa.record_batch([words], schema=self.kept_schema) if self.kept_schema.names else None

    def _repeats(self, words: pa.Array, vocabulary: Vocabulary) -> Faults:
        rows = vocabulary.add(words) if self._are_ids else []
        return {row: f"the id {words[row].as_py()!r} is there more than once" for row in rows}
