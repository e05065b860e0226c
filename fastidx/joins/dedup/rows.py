"""A source that is read twice: once for its vectors, and once with all its columns."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx._util.lazy import cached_property
from fastidx.context import Context
from fastidx.encoders.base import TextEncoder
from fastidx.encoders.encoded import Encoded
from fastidx.errors import InputError
from fastidx.joins.dedup.ledger import Ledger
from fastidx.sources import Chunk, Source, open_source
from fastidx.sources.base import Reader
from fastidx.sources.described import described_like
from fastidx.sources.metadata import WithMetadata
from fastidx.sources.options import NoColumnsError, spell
from fastidx.sources.paths import partition_of
from fastidx.sources.rereading import rereadable
from fastidx.sources.tabular.nesting import resolve
from fastidx.sources.tabular.texts import not_utf8
from fastidx.store.files import as_arrow
from fastidx.values.conversion import converted
from fastidx.values.types import plain, plain_type, stored_type

LENGTH = "length"  # of a text, in characters
_RESERVED = "id", "vector"  # an index cannot keep a column of such a name


class Rows:
    """A source and its metadata. `vectors` is a source to build or query with, of the needed columns by `kept_name`.

    For texts, `plain` is that source before its encoder. If it `measures`, it also has their lengths.
    """

    def __init__(
        self,
        stack: contextlib.ExitStack,
        source: Any,
        needed: list[str],
        context: Context,
        id_column: str | None = None,
        metadata: Any = None,
        encoder: TextEncoder | None = None,
        measures: bool = False,
        has_cluster: bool = False,
        **options: Any,
    ) -> None:
        self.chunk_bytes, columns = context.chunk_bytes, {"keep": needed, "id_column": id_column}
        self.metadata: Reread | None = None
        if metadata is None:
            self.own = Reread(stack, source, self.chunk_bytes, **columns, **options)
            whole: Source = self.own.ledger
        elif not needed and id_column is None:
            raise InputError(f"name the columns to take from the metadata, in {spell('id_column')}, same or prefer")
        else:
            texts = options.pop("texts", ())
            self.own = Reread(stack, source, self.chunk_bytes, keep=[], id_column=None, **options)
            self.metadata = Reread(stack, metadata, self.chunk_bytes, without_vectors=True, texts=texts, **columns)
            whole = WithMetadata(self.own.ledger, self.metadata.ledger)
        self.ledger = self.own.ledger if metadata is None else Ledger(whole, id_column is not None)
        self.plain: Source = _Narrowed(self.ledger, needed, measures)
        self.vectors: Source = self.plain
        self.on_disk: Source | None = None  # the same rows, as a cluster's workers can read them
        if self.own.entries and metadata is None and not {*needed} & {*_RESERVED} and not measures:
            bare = (
                self.own.opened if id_column is None or not has_cluster else open_source(source, keep=needed, **options)
            )
            self.on_disk = bare if bare.id_type is None else None
        if encoder is not None:
            self.vectors = Encoded(self.plain, encoder, context)
            self.on_disk = self.on_disk and Encoded(self.on_disk, encoder, context)

    def files(self) -> list[str]:
        return self.vectors.files + (self.metadata.ledger.files if self.metadata else [])

    def require_unchanged(self) -> None:
        for source in filter(None, [self.own, self.metadata]):
            source.ledger.require_unchanged()

    def vector_columns(self) -> list[str]:
        return self.own.vector_columns()

    def tables(self, may_lose: bool = False) -> Iterator[pa.Table]:
        """As `Reread.tables`, with the metadata's columns too."""
        own = self.own.tables(may_lose)
        return own if self.metadata is None else _side_by_side(own, self.metadata.tables(may_lose))


class Reread:
    """One input. Its `ledger` reads the columns that are asked for, and `tables` reads all."""

    def __init__(self, stack: contextlib.ExitStack, source: Any, chunk_bytes: int, **options: Any) -> None:
        entries = source if isinstance(source, (list, tuple)) else [source]
        are_files = bool(entries) and all(isinstance(entry, (str, os.PathLike)) for entry in entries)
        self.entries = [os.fsdecode(entry) for entry in entries] if are_files else []
        self._source, self._options, self._chunk_bytes = source, options, chunk_bytes
        try:
            self.opened = open_source(source, keeps_all=not are_files, **options)
        except NoColumnsError:
            needed = [*options["keep"], *filter(None, [options["id_column"]])]
            if not needed or options.get("without_vectors"):
                raise
            raise InputError(
                f"the rows have no columns, and {needed[0]!r} is needed: "
                f"give a table that has it, or name one in {spell('metadata')}"
            ) from None
        if not are_files:
            self.opened = self._whole = stack.enter_context(rereadable(self.opened, chunk_bytes))
        self.ledger = Ledger(self.opened, options["id_column"] is not None)

    @cached_property
    def _whole(self) -> Source:
        return open_source(self._source, keeps_all=True, **self._options)

    def vector_columns(self) -> list[str]:
        vector = self._whole.columns["vector"] or "vector"
        return [vector] if isinstance(vector, str) else vector

    def tables(self, may_lose: bool = False) -> Iterator[pa.Table]:
        """All the rows, with all their columns and their metadata. The first table is empty.

        Unless it `may_lose` their values, it refuses rows that could not be parsed.
        """
        whole, schema = self._whole, self._whole.kept_schema
        paths = [name for name in self._options["keep"] if resolve([f for f in schema if f.name != name], name)]
        own = [field for field in schema if field.name not in paths]
        has_vectors = self._options.get("without_vectors") or any(resolve(own, name) for name in self.vector_columns())
        is_one = len(whole.files) == 1 or isinstance(whole, Reader)

        def table(chunk: Chunk | None) -> pa.Table:
            if chunk is not None and not may_lose:
                _refuse_lost_rows(chunk, has_vectors)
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

        chunks = whole.chunks(self._chunk_bytes)
        first = next(chunks, None)
        yield table(first)[:0]
        if first is not None:
            yield table(first)
        for chunk in chunks:
            yield table(chunk)
            chunk.release()


def _refuse_lost_rows(chunk: Chunk, has_vectors: bool) -> None:
    """An unusable vector can be written again if a column holds it. A line that was not parsed cannot."""
    names = set(chunk.kept.schema.names if chunk.kept else ()) - set(partition_of(os.path.abspath(chunk.origin)))
    for row, why in sorted(chunk.faults.items()):
        cells = [chunk.kept[name][row : row + 1] for name in names if chunk.kept is not None]
        if not has_vectors or all(cell.null_count for cell in cells) or any([*not_utf8(cell)] for cell in cells):
            raise InputError(
                f"{chunk.describe(row)}: {why}, so it cannot be kept in another format: "
                "mend the row, or write to a folder, which keeps it as it is"
            )


def _side_by_side(tables: Iterator[pa.Table], others: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """With the columns of the same rows of the others. Where both have a name, the first keeps it."""
    waiting = next(others)
    for table in tables:
        while len(waiting) < len(table):
            if (more := next(others, None)) is None:
                raise InputError("the metadata has lost rows: run again once it has stopped changing")
            waiting = pa.concat_tables([waiting, more]) if len(waiting) else more
        for field, column in zip(waiting.schema, waiting[: len(table)].columns, strict=True):
            name = f"{field.name} (metadata)" if field.name in table.column_names else field.name
            table = table.append_column(field.with_name(name), column)
        yield table
        waiting = waiting[len(table) :]


def kept_name(name: str) -> str:
    return f"{name} (kept)" if name in _RESERVED else name


def _vector_column(source: Source, chunk: Chunk | None) -> pa.Array:
    if chunk is None:
        return pa.array([], pa.list_(pa.from_numpy_dtype(source.dtype)))
    vectors = chunk.vectors
    return as_arrow(vectors, vectors.shape[1]) if isinstance(vectors, np.ndarray) else vectors.to_arrow()


class _Narrowed(Source):
    """A source with no ids, and only some of the kept columns."""

    def __init__(self, source: Source, names: list[str], measures: bool) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self._source, self._names, self.rows, self.files = source, names, source.rows, source.files
        self.id_type, self.columns = None, source.columns | {"id": None}
        self.kept_schema = pa.schema(
            [(kept_name(name), plain_type(source.kept_schema.field(name).type)) for name in names]
            + [(LENGTH, pa.int64())] * measures
        )

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        for chunk in self._source.chunks(chunk_bytes, start, stop):
            columns = [plain(chunk.kept[name]) for name in self._names if chunk.kept is not None]
            if len(columns) < len(self.kept_schema):
                columns.append(pc.utf8_length(chunk.vectors.to_arrow()))  # type: ignore[union-attr]
            yield replace(chunk, ids=None, kept=pa.record_batch(columns, schema=self.kept_schema) if columns else None)
