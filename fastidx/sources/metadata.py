"""Vectors whose ids and kept columns come from a table with the same rows in the same order."""

from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
import xxhash

from fastidx.errors import InputError
from fastidx.sources.base import Source
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.joining import harmonised

_TABLE_CHUNK_BYTES = 1 << 18


class WithMetadata(Source):
    """A source of vectors, read in step with a table."""

    def __init__(self, source: Source, table: Source) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self.source, self.table = source, table
        self.rows, self.files, self.kept_schema = source.rows, source.files, table.kept_schema
        self.reads_once = source.reads_once or table.reads_once
        if table.id_type is not None:
            self.id_type, self.columns = table.id_type, {**source.columns, "id": table.columns["id"]}
        if "categories" in table.columns:
            self.columns = self.columns | {"categories": table.columns["categories"]}
        if source.rows is not None and table.rows is not None:
            self.check_lengths(source.rows, table.rows)

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        described, spare, row = self.table.chunks(_TABLE_CHUNK_BYTES, start, stop), None, start
        for chunk in self.source.chunks(chunk_bytes, start, stop):
            parts: list[Chunk] = []
            while missing := len(chunk) - sum(map(len, parts)):
                if (part := spare or next(described, None)) is None:
                    raise self._mismatch(f"{row + len(chunk) - missing:,} rows", "more")
                parts.append(part.part(0, missing))
                spare = part.part(missing, len(part)) if missing < len(part) else None
            self.kept_schema = self.table.kept_schema  # that of a stream grows
            yield _described(chunk, [harmonised(part, self.table, {}) for part in parts])
            row += len(chunk)
        if spare or next(described, None):
            raise self._mismatch("more rows", f"{row:,}")

    def fingerprint(self) -> str | None:
        ours, theirs = self.source.fingerprint(), self.table.fingerprint()
        return xxhash.xxh3_128_hexdigest(f"{ours}{theirs}".encode()) if ours and theirs else None

    def count_rows(self) -> int:
        self.check_lengths(self.source.count_rows(), self.table.count_rows())
        return self.source.count_rows()

    def check_lengths(self, vectors: int, described: int) -> None:
        if vectors != described:
            raise self._mismatch(f"{described:,} rows", f"{vectors:,}")

    def _mismatch(self, described: str, vectors: str) -> InputError:
        return InputError(
            f"the metadata in {self.table.name} has {described}, but {self.name} has {vectors}: "
            "give one row of metadata for each vector, in the same order"
        )


def _described(chunk: Chunk, parts: list[Chunk]) -> Chunk:
    faults: Faults = {}
    first = 0
    for part in parts:
        faults |= {first + row: f"in {part.describe(row)}, {why}" for row, why in part.faults.items()}
        first += len(part)
        part.release()
    ids = chunk.ids if parts[0].ids is None else pa.concat_arrays([part.ids for part in parts])
    kept = None if parts[0].kept is None else pa.concat_batches([part.kept for part in parts])
    return replace(chunk, ids=ids, kept=kept).with_faults(faults)
