"""Plain text in which each line is a row, a blank one too."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fastidx.sources.chunk import Chunk
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.table import TableReader, numbered
from fastidx.sources.tabular.texts import Strings
from fastidx.sources.text.records import TextFile


class LinesReader(TableReader):
    """The reader of lines as a table of one column, which takes the name that is asked for."""

    reusable = True

    def __init__(self, file: TextFile, request: ReadOptions) -> None:
        self._file, self._schema = file, pa.schema({str(request.text): pa.large_string()})
        super().__init__(file.name, self._schema, None, request)

    def _batches(self, columns: list[str], rows: int, start: int) -> Iterator[tuple[int, pa.RecordBatch]]:
        blocks = self._file.lines(4 * rows * Strings.stored_bytes)
        return numbered(pa.record_batch([texts], schema=self._schema) for texts, _ in blocks)

    def _chunk(self, batch: pa.RecordBatch, first: int) -> Chunk:
        return replace(super()._chunk(batch, first), lines=np.arange(len(batch)) + first + 1)
