"""Opens what must match an index: rows to add, queries and ids."""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources import Source, open_source
from fastidx.sources.every_column import Survey
from fastidx.sources.ids import id_array
from fastidx.sources.indexes import Indexes
from fastidx.sources.options import NoColumnsError, ReadOptions, TextColumn, listing, spell
from fastidx.store.growing import empty_columns
from fastidx.store.lookup import find_live
from fastidx.store.manifest import Manifest
from fastidx.store.snapshot import Snapshot
from fastidx.values.types import is_text


def open_matching(
    source: Any, snapshot: Snapshot, column: Any, id_column: str | None, ids: Any, metadata: Any
) -> Source:
    """Rows to add: with the index's kept columns, and with its id column unless ids are given."""
    manifest = snapshot.manifest
    if isinstance(source, Indexes):  # they bring their own ids and columns
        return _open(source, manifest, column, id_column=id_column, ids=ids, metadata=metadata)
    id_column = manifest.columns["id"] if id_column is ids is None else id_column
    keep = snapshot.schema.names[1:]
    known = {"keep": keep, "optional": True, **_typing(snapshot, id_column)}
    try:
        return _open(source, manifest, column, id_column=id_column, ids=ids, metadata=metadata, **known)
    except NoColumnsError:
        if column is not None or not (keep or id_column):
            raise
        needed = ", ".join(map(repr, [*filter(None, [id_column]), *keep]))
        remedy = f"add a table that has them, or name one in {spell('metadata')}" + ("" if keep else ", or give ids=")
        raise InputError(f"the index needs the columns {needed}, and the new rows have none: {remedy}") from None


def open_values(rows: Any, snapshot: Snapshot, id_column: str | None, columns: tuple[str, ...]) -> Source:
    """A table of ids and of values to set: the named columns, or all.

    The ids go by the name that the build took them from, or by `id`, as they do in results.
    """
    built = snapshot.manifest.columns["id"] or "id"
    usual = ["id", built] if built in snapshot.schema.names else [built, "id"]
    id_names = list(dict.fromkeys(usual)) if id_column is None else [str(id_column)]
    request = ReadOptions(without_vectors=True, **_typing(snapshot, *id_names))
    try:
        survey = Survey(_as_table(rows, id_names), None, request)
    except NoColumnsError:
        raise InputError(
            "update takes a table or a file of ids and columns: for new vectors, use add with replace=True (--replace)"
        ) from None
    found = survey.names
    identity = next((name for name in id_names if name in found), None)
    if found and identity is None:
        raise InputError(
            f"the rows have no column {' or '.join(map(repr, id_names))}, only {listing(found)}: "
            f"name the one with the ids in {spell('id_column')}"
        )
    keep = tuple(name for name in dict.fromkeys(columns or found) if name != identity)
    return survey.opened(replace(request, id_column=identity, keep=keep), takes_all=not columns)


def _as_table(rows: Any, id_names: list[str]) -> Any:
    """One record is one row. In a table of records, a key that one of them lacks would clear that row's value."""
    if isinstance(rows, Mapping) and any(_is_one_id(rows.get(name)) for name in id_names):
        return [rows]
    if not isinstance(rows, (list, tuple)):
        return rows
    if rows and isinstance(rows[0], Mapping):
        for number, row in enumerate(rows):
            if isinstance(row, Mapping) and (odd := row.keys() ^ rows[0].keys()):
                raise InputError(
                    f"only one of the rows 0 and {number} has {min(map(str, odd))!r}: give all rows the same keys, "
                    "with None for a value to clear, or call update for each set of keys"
                )
    return rows or iter(())


def _is_one_id(value: Any) -> bool:
    return np.isscalar(value) or isinstance(value, uuid.UUID)


def _typing(snapshot: Snapshot, *id_names: str | None) -> dict[str, Any]:
    """The options under which text is read as the index has it."""
    empty, (identity, *kept) = empty_columns(snapshot), snapshot.schema
    types = dict.fromkeys(id_names, identity.type) | {field.name: field.type for field in kept}
    texts = tuple(str(name) for name, kind in types.items() if name is not None and name not in empty and is_text(kind))
    return {"texts": texts, "verbatim": tuple(sorted(empty))}


def _open(source: Any, manifest: Manifest, column: Any, **options: Any) -> Source:
    """With no `column`, those that the build took are looked for by name. An index of texts also takes bare vectors."""
    if column is None and manifest.encoder is not None and not isinstance(source, Indexes):
        try:
            return open_source(source, column=TextColumn(manifest.columns["text"]), **options)
        except NoColumnsError:
            if isinstance(source, Iterator) or manifest.form != "dense":
                raise
    if isinstance(column, TextColumn):
        if manifest.encoder is None:
            raise InputError(f"the index was built from vectors, so texts have no encoder: leave out {spell('text')}")
        return open_source(source, column=column, **options)
    vector, identity, ignored = (manifest.columns[role] for role in ("vector", "id", "ignored"))
    usual = (vector,) if isinstance(vector, str) else tuple(vector or ())
    unusual = (*ignored, *filter(None, [identity]))
    options |= {"bits": manifest.coerced_form == "bits", "sets": manifest.coerced_form == "sets"}
    options["sparse"] = manifest.form == "sparse"
    return open_source(source, column=column, shape=manifest.shape, usual=usual, unusual=unusual, **options)


def positions_of(ids: Any, snapshot: Snapshot, missing_ok: bool) -> np.ndarray:
    """Of the live rows with one id or many, in their order."""
    ids = list(ids) if isinstance(ids, (set, frozenset)) else ids
    positions = find_ids(id_array([ids] if _is_one_id(ids) else ids), snapshot, missing_ok)
    return positions[positions >= 0]


def find_ids(array: pa.Array, snapshot: Snapshot, missing_ok: bool) -> np.ndarray:
    """(n,) the position of each id's live row, or -1."""
    kind = snapshot.schema.field("id").type
    if array.null_count or (len(array) and array.type != kind):
        raise InputError(f"the ids of this index are {'integers' if kind == pa.int64() else 'strings'}: give such ids")
    positions = find_live(snapshot, array.cast(kind))
    if not missing_ok and (positions < 0).any():
        identity = array[int(positions.argmin())].as_py()
        raise InputError(f"the id {identity!r} is not in the index: check it, or pass missing_ok=True (--missing-ok)")
    return positions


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
            f"the queries have no columns, and {needed} is needed: "
            f"give a table or a file that has it, or name one in {spell('metadata')}"
        ) from None
