"""Opens what must match an index: rows to add, queries and ids."""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources import Source, open_source
from fastidx.sources.chunk import Chunk
from fastidx.sources.coercion import coerced, require_usable
from fastidx.sources.ids import id_array
from fastidx.sources.options import NoColumnsError, spell
from fastidx.sources.sampling import sample_of
from fastidx.sources.tabular.types import is_text
from fastidx.store.manifest import Manifest
from fastidx.store.snapshot import Snapshot
from fastidx.vectors.base import Vectors

QUERY_CHUNK_BYTES = 1 << 27
_MOST_SAMPLED = 2000


def open_matching(
    source: Any, snapshot: Snapshot, column: Any, id_column: str | None, ids: Any, metadata: Any
) -> Source:
    """Rows to add: with the index's kept columns, and with its id column unless ids are given."""
    manifest = snapshot.manifest
    id_column = manifest.columns["id"] if id_column is ids is None else id_column
    keep = snapshot.schema.names[1:]
    types = dict(zip([id_column, *keep], snapshot.schema.types, strict=True))
    texts = tuple(str(name) for name, kind in types.items() if name is not None and is_text(kind))
    try:
        return _open(source, manifest, column, id_column=id_column, ids=ids, keep=keep, texts=texts, metadata=metadata)
    except NoColumnsError:
        if column is not None or not (keep or id_column):
            raise
        needed = ", ".join(map(repr, [*filter(None, [id_column]), *keep]))
        remedy = f"add a table that has them, or name one in {spell('metadata')}" + ("" if keep else ", or give ids=")
        raise InputError(f"the index needs the columns {needed}, and the new rows have none: {remedy}") from None


def _open(source: Any, manifest: Manifest, column: Any, **options: Any) -> Source:
    """With no `column`, those that the build took are looked for by name."""
    vector, identity, ignored = (manifest.columns[role] for role in ("vector", "id", "ignored"))
    usual = (vector,) if isinstance(vector, str) else tuple(vector or ())
    unusual = (*ignored, *filter(None, [identity]))
    options["bits"] = manifest.coerced_form == "bits"
    return open_source(source, column=column, shape=manifest.shape, usual=usual, unusual=unusual, **options)


def matching_ids(ids: Any, snapshot: Snapshot) -> pa.Array:
    """One id or many, in the index's type."""
    ids = list(ids) if isinstance(ids, (set, frozenset)) else ids
    array = id_array([ids] if np.isscalar(ids) or isinstance(ids, uuid.UUID) else ids)
    kind = snapshot.schema.field("id").type
    if array.null_count or (len(array) and array.type != kind):
        raise InputError(f"the ids of this index are {'integers' if kind == pa.int64() else 'strings'}: give such ids")
    return array.cast(kind)


def open_queries(
    queries: Any, manifest: Manifest, column: Any = None, query_id: str | None = None, keys: Sequence[pa.Field] = ()
) -> Source:
    """`keys` are the columns to compare with the index's, each with the type that it has there."""
    if query_id is None and not keys:
        return _open(queries, manifest, column, queries=True)
    keep, texts = [key.name for key in keys], tuple(key.name for key in keys if is_text(key.type))
    try:
        return _open(queries, manifest, column, queries=True, id_column=query_id, keep=keep, texts=texts)
    except NoColumnsError:
        needed = ", ".join(map(repr, dict.fromkeys([*keep, *filter(None, [query_id])])))
        raise InputError(
            f"the queries have no columns, and {needed} is needed: give a table or a file that has it"
        ) from None


def query_batches(source: Source, form: str, chunk_bytes: int, threads: int = 1) -> Iterator[tuple[int, Chunk]]:
    """(the number of the first query, some queries), checked."""
    start = 0
    for chunk in coerced(source, form, chunk_bytes, queries=True):
        require_usable(chunk, threads)
        yield start, chunk
        start += len(chunk)
        chunk.release()


def some_queries(queries: Any, manifest: Manifest, column: Any) -> Vectors:
    """All the queries or, in bounded memory, a uniform sample of 2,000, in random order."""
    source = open_queries(queries, manifest, column)
    kept, _ = sample_of(source, manifest.coerced_form, _MOST_SAMPLED, QUERY_CHUNK_BYTES // 8)
    if kept is None:
        raise InputError(f"{source.name} holds no queries: give at least one")
    return kept
