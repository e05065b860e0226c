"""Parquet, decoded a few pages at a time."""

import itertools
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from fastidx.io.files import open_bytes
from fastidx.io.places import Url
from fastidx.sources.base import Reader
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.table import TableReader, numbered

_BUFFER_BYTES, _REMOTE_BUFFER_BYTES, _MOST_PEEKED = 1 << 20, 1 << 23, 1024
_ALL_BUFFER_BYTES = 1 << 24  # every column has its own buffer


class ParquetReader(TableReader):
    """The reader of a Parquet file."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        self._path = path
        with _opened(path) as source, pq.ParquetFile(source) as file:
            self._metadata, schema = file.metadata, file.schema_arrow
        super().__init__(name, schema, self._metadata.num_rows, request)

    def _step(self, columns: list[str], chunk_bytes: int) -> int:
        """Fewer rows where long kept text, or sparse rows fuller than the first ones, outweigh the estimate."""
        group = next(group for group in map(self._metadata.row_group, itertools.count()) if group.num_rows)
        leaves, wanted = map(group.column, range(group.num_columns)), set(self._roots(columns))
        stored = sum(leaf.total_uncompressed_size for leaf in leaves if leaf.path_in_schema.split(".")[0] in wanted)
        return max(1, min(super()._step(columns, chunk_bytes), 4 * chunk_bytes * group.num_rows // max(1, stored)))

    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        group, first, groups = 0, 0, self._metadata.num_row_groups
        while group < groups and first + (size := self._metadata.row_group(group).num_rows) <= start:
            group, first = group + 1, first + size
        if group == groups:
            return
        # Without a buffer size, or with pre_buffer, Arrow holds whole row groups in memory.
        most = _REMOTE_BUFFER_BYTES if isinstance(self._path, Url) and rows > _MOST_PEEKED else _BUFFER_BYTES
        buffer_size = max(1 << 12, min(most, _ALL_BUFFER_BYTES // len(columns)))
        with (
            _opened(self._path) as source,
            pq.ParquetFile(
                source,
                metadata=self._metadata,
                pre_buffer=False,
                buffer_size=buffer_size,
                page_checksum_verification=True,
            ) as file,
        ):
            batches = file.iter_batches(min(rows, self._metadata.num_rows), range(group, groups), self._roots(columns))
            yield from numbered(batches, first)


def _opened(path: str) -> AbstractContextManager[Any]:
    """Arrow reads a local file without Python."""
    return open_bytes(path) if isinstance(path, Url) else nullcontext(path)


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return ParquetReader(path, name, request)
