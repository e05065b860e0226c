"""A source that is read twice: once for its vectors, and once with all its columns."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx._util.lazy import cached_property
from fastidx.context import Context
from fastidx.errors import InputError
from fastidx.sources import Chunk, Source, open_source
from fastidx.sources.base import Reader
from fastidx.sources.described import described_like
from fastidx.sources.options import NoColumnsError
from fastidx.sources.rereading import rereadable
from fastidx.sources.tabular.nesting import resolve
from fastidx.store.files import as_arrow
from fastidx.values.conversion import converted
from fastidx.values.types import plain, plain_type, stored_type

_RESERVED = "id", "vector"  # an index cannot keep a column of such a name


class Rows:
    """A source, whose `vectors` are a source to build or query with. Those keep the needed columns, by `kept_name`."""

    def __init__(
        self, stack: contextlib.ExitStack, source: Any, needed: list[str], context: Context, **options: Any
    ) -> None:
        entries = source if isinstance(source, (list, tuple)) else [source]
        are_files = bool(entries) and all(isinstance(entry, (str, os.PathLike)) for entry in entries)
        self._source, self._options = source, {"keep": needed, **options}
        self.chunk_bytes = context.chunk_bytes
        try:
            self.vectors = open_source(source, keeps_all=not are_files, **self._options)
        except NoColumnsError:
            if not needed:
                raise
            raise InputError(
                f"the rows have no columns, and {needed[0]!r} is needed: give a table that has it"
            ) from None
        self.is_on_disk = are_files and self.vectors.id_type is None and not set(needed) & set(_RESERVED)
        if not are_files:
            self.vectors = self._whole = stack.enter_context(rereadable(self.vectors, self.chunk_bytes))
        if not self.is_on_disk:
            self.vectors = _Narrowed(self.vectors, needed)

    @cached_property
    def _whole(self) -> Source:
        return open_source(self._source, keeps_all=True, **self._options)

    def vector_columns(self) -> list[str]:
        vector = self._whole.columns["vector"] or "vector"
        return [vector] if isinstance(vector, str) else vector

    def tables(self) -> Iterator[pa.Table]:
        """All the rows, with all their columns and their metadata. The first table is empty."""
        whole, schema = self._whole, self._whole.kept_schema
        paths = [name for name in self._options["keep"] if resolve([f for f in schema if f.name != name], name)]
        own = [field for field in schema if field.name not in paths]
        has_vectors = any(resolve(own, name) for name in self.vector_columns())
        is_one = len(whole.files) == 1 or isinstance(whole, Reader)

        def table(chunk: Chunk | None) -> pa.Table:
            if chunk is not None and chunk.faults:
                raise InputError(
                    f"{chunk.describe(min(chunk.faults))}: {chunk.faults[min(chunk.faults)]}; mend the row"
                )
            columns = {}
            if whole.id_type is not None and whole.columns["id"] not in schema.names:
                columns[whole.columns["id"]] = pa.array([], whole.id_type) if chunk is None else chunk.ids
            for field in own:
                values = pa.nulls(0, field.type) if chunk is None or chunk.kept is None else chunk.kept[field.name]
                columns[field.name] = (
                    values if pa.types.is_floating(field.type) else converted(values, stored_type(field.type))
                )
            if not has_vectors:
                columns["vector"] = _vector_column(whole, chunk)
            bare = pa.table(columns)
            return pa.Table.from_arrays(bare.columns, schema=described_like(bare.schema, whole.original_schema, is_one))

        chunks = whole.chunks(self.chunk_bytes)
        first = next(chunks, None)
        yield table(first)[:0]
        if first is not None:
            yield table(first)
        for chunk in chunks:
            yield table(chunk)
            chunk.release()


def kept_name(name: str) -> str:
    return f"{name} (kept)" if name in _RESERVED else name


def _vector_column(source: Source, chunk: Chunk | None) -> pa.Array:
    if chunk is None:
        return pa.array([], pa.list_(pa.from_numpy_dtype(source.dtype)))
    vectors = chunk.vectors
    return as_arrow(vectors, vectors.shape[1]) if isinstance(vectors, np.ndarray) else vectors.to_arrow()


class _Narrowed(Source):
    """A source with no ids, and only some of the kept columns."""

    def __init__(self, source: Source, names: list[str]) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self._source, self._names, self.rows, self.files = source, names, source.rows, source.files
        self.id_type, self.columns = None, source.columns | {"id": None}
        self.kept_schema = pa.schema(
            [(kept_name(name), plain_type(source.kept_schema.field(name).type)) for name in names]
        )

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        for chunk in self._source.chunks(chunk_bytes, start, stop):
            columns = [plain(chunk.kept[name]) for name in self._names if chunk.kept is not None]
            yield replace(chunk, ids=None, kept=pa.record_batch(columns, schema=self.kept_schema) if columns else None)
