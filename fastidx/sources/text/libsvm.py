"""LIBSVM and SVMlight: a label, then `index:value` pairs, on each line."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.sources.base import SCAN_BYTES, NoRows, Reader
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.ids import without_nulls
from fastidx.sources.options import ReadOptions, listing
from fastidx.sources.text import cells
from fastidx.sources.text.pairs import pair_rows, parse_pairs
from fastidx.sources.text.records import Records, TextFile, decoded
from fastidx.values.written import NUMBER, narrowest_type, typed, wider_type

_LABEL = "label"
# The file does not say where its indices start. An index records the column's name, so its queries follow the build.
_VECTOR_NAMES = "indices from 0", "indices from 1"
_LINE = re.compile(rf"\s*(?:[^\s:]+\s+)?(?:qid:\S+\s+)?(?:[0-9]+:{NUMBER}(?:\s+|$))+(?:#.*)?")


class LibsvmReader(Reader):
    """The reader of a LIBSVM file."""

    reusable = True

    def __init__(self, file: TextFile, request: ReadOptions) -> None:
        super().__init__(file.name)
        self._file, self.form, self.dtype = file, "sparse", np.dtype(np.float64)
        request = replace(request, keep=(_LABEL, *request.keep)) if request.keeps_all else request
        wrong = {*request.column} - {*_VECTOR_NAMES} | {*request.others} - {_LABEL, *request.partition_keys}
        if wrong:
            raise InputError(f"{file.name} has no column {min(wrong)!r}: it has {listing([_LABEL, *_VECTOR_NAMES])}")
        stated = [name for name in (*request.column, *request.usual) if name in _VECTOR_NAMES]
        self.rows, self._most, has_zero, label_type = 0, 0, False, pa.null()
        for records in self._records(SCAN_BYTES):
            labels, pairs = _split(records.texts)
            self.rows += len(labels)
            if _LABEL in request.others:
                label_type = wider_type(label_type, narrowest_type(labels))
            if not (stated and request.dimension):
                indices, _ = parse_pairs(pairs.flatten())
                self._most, has_zero = max(self._most, int(indices.max(initial=0))), has_zero or 0 in indices
        self._base = _VECTOR_NAMES.index(stated[0]) if stated else int(not has_zero)
        self._label_type = pa.large_string() if _LABEL in request.texts else label_type
        self.columns = {"vector": _VECTOR_NAMES[self._base], "id": request.id_column, "ignored": []}
        self.kept_schema = pa.schema([(_LABEL, self._label_type)] if _LABEL in request.keep else [])
        if request.id_column is not None:
            self.id_type = pa.int64() if self._label_type == pa.int64() else pa.large_string()
        self._dimension = request.dimension or self._most + 1 - self._base
        self._set_shape((self._dimension,), request)

    def options_for_parts(self, request: ReadOptions, others: Iterable[Reader]) -> ReadOptions:
        """One part may happen to lack the first index, or the last."""
        parts = [self, *(other for other in others if isinstance(other, LibsvmReader))]
        base, most = min(part._base for part in parts), max(part._most for part in parts)
        return replace(request, column=(_VECTOR_NAMES[base],), shape=request.shape or (most + 1 - base,))

    def _records(self, chunk_bytes: int) -> Iterator[Records]:
        for records in self._file.records(chunk_bytes):
            if len((rows := records.where(~np.asarray(pc.starts_with(records.texts, "#")))).lines):
                yield rows

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        first = 0
        for texts, lines in self._records(chunk_bytes):
            if first + len(lines) > start:
                labels, pairs = _split(self._file.checked(texts, lines))
                faults: Faults = {}
                ids = None if self.id_type is None else without_nulls(labels.cast(self.id_type), faults)
                rows = pair_rows(self.name, pairs, self._dimension, self._base, faults)
                columns = [typed(labels, field.type) for field in self.kept_schema]
                kept = pa.record_batch(columns, schema=self.kept_schema) if columns else None
                yield Chunk(rows, self.name, first, ids, kept, faults, lines=lines)
            first += len(lines)


def _split(texts: pa.Array) -> tuple[pa.Array, pa.Array]:
    """(labels, lists of pairs)."""
    if pc.any(pc.match_substring(texts, "#")).as_py():
        texts = pc.replace_substring_regex(texts, "#.*", "")
    heads = pc.extract_regex(texts, r"^\s*\+?(?P<label>[^\s:]*)(?:\s|$)").flatten()[0]
    rests = pc.replace_substring_regex(texts, r"^\s*(?:[^\s:]+(?:\s+|$))?(?:qid:\S+)?", "", max_replacements=1)
    return cells.empty_as_null(heads), pc.ascii_split_whitespace(cells.empty_as_null(pc.ascii_trim_whitespace(rests)))


def holds_pairs(texts: pa.Array) -> bool:
    """Whether most of these lines are LIBSVM's."""
    lines = [line for line in decoded(texts) if not line.startswith("#")]
    return 2 * sum(bool(_LINE.fullmatch(line)) for line in lines) >= len(lines) > 0


def open_file(path: str, name: str, request: ReadOptions) -> Reader:
    file = TextFile(path, name)
    return LibsvmReader(file, request) if len(file.sample().lines) else NoRows(name)
