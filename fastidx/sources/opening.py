"""The way in: check the options, and open whatever the caller has."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.base import Source, Stored
from fastidx.sources.every_column import open_keeping
from fastidx.sources.ids import WithIds
from fastidx.sources.metadata import WithMetadata
from fastidx.sources.objects import open_object
from fastidx.sources.options import NoColumnsError, ReadOptions, TextColumn, spell
from fastidx.vectors.texts import TEXT


def open_source(
    source: Any,
    *,
    column: str | Sequence[str] | None = None,
    id_column: str | None = None,
    ids: Any = None,
    keep: str | Sequence[str] | None = (),
    metadata: Any = None,
    shape: Sequence[int] | None = None,
    queries: bool = False,
    **known: Any,
) -> Source:
    """Open paths, an array, a table or an iterable of batches. A source that is open is taken as it is.

    `shape` is the row shape that the caller expects. With it, one bare vector is one row, flattened rows are
    accepted, and an empty source takes that shape. `queries` picks the "test" array of a file that has one.
    `metadata` is a table that has the id and the kept columns in place of the source.
    `known` holds what an index says of the columns: see `ReadOptions`.
    """
    if isinstance(source, Source):
        return source
    if ids is not None and id_column is not None:
        raise InputError(f"give either ids= or {spell('id_column')}, not both")
    request = ReadOptions(
        column=(column,) if isinstance(column, TextColumn) else names_in(column),
        id_column=None if id_column is None else str(id_column),
        keep=tuple(dict.fromkeys(names_in(keep))),
        shape=None if shape is None else tuple(map(int, shape)),
        queries=queries,
        own_ids=not queries and ids is None,
        **known,
    )
    opened: Source
    if isinstance(source, Stored):
        if metadata is not None:
            raise InputError(
                f"an index brings its own columns: leave out {spell('metadata')}, and set more with update"
            )
        opened = source.open(request)
    else:
        opened = open_keeping(source, None, request) if metadata is None else _with_metadata(source, metadata, request)
    if request.text is not None and opened.form != TEXT:
        if opened.rows != 0:
            raise NoColumnsError(f"{opened.name} holds numbers, and no texts: leave out {spell('text')}")
        request, opened.form = replace(request, shape=(1,)), TEXT
    if not opened.shape:
        if request.shape is None:
            raise InputError(f"{opened.name} is empty, so the dimension of its vectors is unknown")
        opened.shape = request.shape
        if request.id_column is not None and opened.id_type is None:
            opened.id_type = pa.int64()
    return opened if ids is None else WithIds(opened, ids)


def _with_metadata(source: Any, metadata: Any, request: ReadOptions) -> Source:
    if not request.others:
        raise InputError(f"name the columns to take from the metadata, in {spell('id_column')} or {spell('keep')}")
    own_ids = request.own_ids and request.id_column is None
    vectors = open_object(source, None, replace(request, id_column=None, keep=(), own_ids=own_ids))
    typing = {name: getattr(request, name) for name in ("texts", "verbatim", "optional")}
    described = ReadOptions(id_column=request.id_column, keep=request.keep, without_vectors=True, **typing)
    return WithMetadata(vectors, open_keeping(metadata, "the metadata", described))


def names_in(names: Any) -> tuple[str, ...]:
    """Numbers are names too: pandas labels columns 0, 1, 2 and so on, as does a CSV file without a header."""
    if names is None:
        return ()
    return tuple(map(str, names if isinstance(names, Iterable) and not isinstance(names, str) else [names]))
