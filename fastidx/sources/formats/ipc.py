"""Arrow IPC files and streams (Feather version 2). A local one is memory-mapped."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx._util import memory_maps
from fastidx.errors import InputError
from fastidx.io.files import first_bytes, open_bytes
from fastidx.io.places import Url
from fastidx.sources.array import MappedSource
from fastidx.sources.base import Reader
from fastidx.sources.chunk import Chunk
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.table import TableReader, numbered


class IpcReader(TableReader):
    """Reads a record batch at a time."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        self._path, magic = path, first_bytes(path, 6)
        if magic.startswith(b"FEA1"):
            raise InputError(f"{name} is Feather version 1: write it again as version 2, or as Parquet")
        self._open = pa.ipc.open_file if magic == b"ARROW1" else pa.ipc.open_stream
        super().__init__(name, self._open(self._bytes()).schema, self._count_in_place(), request)

    def _bytes(self) -> Any:
        return pa.PythonFile(open_bytes(self._path), mode="r")

    def _count_in_place(self) -> int | None:
        return None

    def _stored(self) -> Iterator[pa.RecordBatch]:
        reader = self._open(self._bytes())
        if isinstance(reader, pa.RecordBatchFileReader):
            return map(reader.get_batch, range(reader.num_record_batches))
        return iter(reader)

    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        for first, batch in numbered(self._stored()):
            if first + len(batch) > start:
                for column in self._roots(columns):
                    batch.column(column).validate(full=True)  # Arrow trusts the offsets in a file
                yield first, batch


class MappedIpcReader(IpcReader):
    """The reader of an Arrow file that is mapped into memory."""

    def __init__(self, path: str, name: str, request: ReadOptions) -> None:
        self._file = MappedSource.open(path)
        super().__init__(path, name, request)
        memory_maps.release(self._file.buffer)

    def _bytes(self) -> Any:
        return self._file.buffer

    def _count_in_place(self) -> int | None:
        """None for a compressed file, whose batches have to be decoded to be counted."""
        rows = 0
        for batch in self._stored():
            if len(batch) and not any(self._mapped(column) for column in batch.columns):
                return None
            rows += len(batch)
            memory_maps.release(self._file.buffer)
        return rows

    def _mapped(self, column: pa.Array) -> list[pa.Buffer]:
        whole = self._file.buffer
        return [
            part for part in column.buffers() if part and 0 <= part.address - whole.address <= whole.size - part.size
        ]

    def _chunk(self, batch: pa.RecordBatch, first: int) -> Chunk:
        chunk = super()._chunk(batch, first)
        if not isinstance(chunk.vectors, np.ndarray) or (pages := self._file.pages(chunk.vectors)) is None:
            return replace(chunk, mapped=(self._file.buffer,))
        others = [
            part for column in self._roots(self._choice.other_names) for part in self._mapped(batch.column(column))
        ]
        return replace(chunk, location=self._file.location(chunk.vectors), mapped=(pages, *others))


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    return (IpcReader if isinstance(path, Url) else MappedIpcReader)(path, name, request)
