"""FPS, the text format of chemical fingerprints: lines that begin with `#`, then hexadecimal, a tab and an id."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx._util.limits import MAX_PACKED_BYTES
from fastidx.errors import InputError
from fastidx.sources.base import NoRows, Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.ids import without_nulls
from fastidx.sources.options import ReadOptions, spell
from fastidx.sources.tabular.hashes import Spelled
from fastidx.sources.text.cells import empty_as_null
from fastidx.sources.text.records import Records, TextFile, decoded

_ID = "id"
_FIELDS = r"^(?P<bits>[^\t]*)\t?(?P<id>[^\t]*)"


class FpsReader(Reader):
    """The reader of an FPS file, whose rows have `size` bytes."""

    reusable = True

    def __init__(self, file: TextFile, size: int, request: ReadOptions) -> None:
        super().__init__(file.name)
        if not request.bits:
            raise InputError(f"{file.name} holds packed bits: give {spell('metric')} as 'jaccard' or 'hamming'")
        for column in *request.column, *filter(None, [request.id_column]), *(() if request.optional else request.keep):
            if column not in (_ID, *request.partition_keys):
                raise InputError(f"{file.name} has no column {column!r}: it has only an {_ID!r} and its fingerprint")
        self._file, self.dtype = file, np.dtype(np.uint8)
        self._layout = Spelled(file.name, pa.array(["\\x" + "00" * size]), request)
        self.id_type, self.columns = pa.large_string(), {"vector": None, "id": _ID, "ignored": []}
        kept = [_ID, "vector"] if request.keeps_all else {_ID} & {*request.keep}
        self.kept_schema = pa.schema(dict.fromkeys(kept, pa.large_string()))
        self._set_shape((size,), request)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        first = 0
        for records in self._file.records(chunk_bytes):
            texts, lines = _rows(records)
            if len(lines) and first + len(lines) > start:
                bits, names = pc.extract_regex(self._file.checked(texts, lines), _FIELDS).flatten()
                faults: Faults = {}
                vectors, ids = self._layout.rows(bits, faults), without_nulls(empty_as_null(names), faults)
                kept = (
                    pa.record_batch([ids, bits][: len(self.kept_schema)], schema=self.kept_schema)
                    if self.kept_schema.names
                    else None
                )
                yield Chunk(vectors, self.name, first, ids, kept, lines=lines).with_faults(faults)
            first += len(lines)


def _rows(records: Records) -> Records:
    return records.where(~np.asarray(pc.starts_with(records.texts, "#")))


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    file = TextFile(path, name)
    size = None
    for line in (line for records in file.records(0) for line in decoded(records.texts)):
        if stated := re.fullmatch(r"#num_bits=([0-9]{1,9})\s*", line):
            size = -(-int(stated[1]) // 8)
        elif not line.startswith("#"):
            size = len(line.partition("\t")[0]) // 2 if size is None else size
            if not 0 < size <= MAX_PACKED_BYTES:
                raise InputError(
                    f"{name} has fingerprints of {size:,} bytes, but they must have 1 to {MAX_PACKED_BYTES:,}"
                )
            return FpsReader(file, size, request)
    return NoRows(name)
