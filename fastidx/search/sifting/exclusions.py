"""The ids that each query must not return: from the caller's lists to a column of the queries, and on to positions."""

from __future__ import annotations

import contextlib
import json
import uuid
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.arrays import Exclusions
from fastidx.errors import InputError
from fastidx.search.options import LISTED_EXCLUSIONS
from fastidx.sources import Chunk, Source
from fastidx.sources.base import reading
from fastidx.sources.ids import exact_ids, id_array
from fastidx.store.lookup import find_live
from fastidx.store.snapshot import Snapshot
from fastidx.values.types import is_text, plain

_LIST_TYPES = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType
_NUMBER = r"(-?[0-9]+(\.0)?|null)"  # pandas writes integers as floats when one is missing
_STRING = r'("([^"\\\x00-\x1f]|\\["\\/bfnrtu])*"|null)'


class WithExclusions(Source):
    """Queries that gain a column from separate lists of ids."""

    def __init__(self, source: Source, lists: pa.Array) -> None:
        super().__init__(source.name)
        self._resemble(source)
        self.source, self.lists = source, lists
        self.rows, self.files, self.reads_once = source.rows, source.files, source.reads_once
        if self.rows is not None:
            self.check_length(self.rows)

    def chunks(self, chunk_bytes: int, start: int = 0, stop: int | None = None) -> Iterator[Chunk]:
        row = start
        for chunk in self.source.chunks(chunk_bytes, start, stop):
            own, row = self.lists[row : row + len(chunk)], row + len(chunk)
            if len(own) < len(chunk):
                raise self._mismatch("more")
            kept = pa.record_batch({LISTED_EXCLUSIONS: own})
            yield replace(chunk, kept=kept if chunk.kept is None else chunk.kept.append_column(LISTED_EXCLUSIONS, own))
        if stop is None:
            self.check_length(row)

    def check_length(self, rows: int) -> None:
        if rows != len(self.lists) and (rows or len(self.lists.flatten())):  # [] serves one query, or none
            raise self._mismatch(f"{rows:,}")

    def _mismatch(self, queries: str) -> InputError:
        lists = "1 list" if len(self.lists) == 1 else f"{len(self.lists):,} lists"
        return InputError(
            f"exclude has {lists}, but {self.name} has {queries} queries: give one list of ids for "
            "each query, or use where= to hide rows from all of them"
        )


def as_lists(given: Any) -> pa.Array:
    """One list of ids for each query. Bare ids are the list of a single query."""
    if isinstance(given, (bytes, Mapping)) or not isinstance(given, Iterable):
        raise InputError(
            f"exclude must be a column of the queries, or a list of ids for each query, not {given!r:.200}"
        )
    with reading("exclude", "it must hold a list for each query, and the ids must be all integers or all strings"):
        if isinstance(given, np.ndarray) and given.ndim == 2:
            return pa.LargeListArray.from_arrays(np.arange(len(given) + 1) * given.shape[1], id_array(given.ravel()))
        if hasattr(given, "__arrow_c_stream__"):
            given = pa.chunked_array(given).combine_chunks()
        elif not isinstance(given, pa.Array):
            given = _as_arrow(list(given))
        return given if isinstance(given.type, _LIST_TYPES) else pa.LargeListArray.from_arrays([0, len(given)], given)


def _as_arrow(items: list[Any]) -> pa.Array:
    if items and not isinstance(items[0], uuid.UUID):
        with contextlib.suppress(pa.ArrowException):
            lists = pa.array(items)
            return lists.cast(pa.list_(pa.null())) if pa.types.is_null(lists.type) else lists
    # Arrow takes neither ranges, nor arrays of several types, nor in all its versions UUIDs.
    return pa.array(list(map(_plain_ids, items)))


def _plain_ids(item: Any) -> Any:
    if isinstance(item, Iterable) and not isinstance(item, (str, bytes)):
        return list(map(_plain_ids, item.tolist() if isinstance(item, np.ndarray) else item))
    return str(item) if isinstance(item, uuid.UUID) else item


def exclusions_of(column: pa.Array, name: str, snapshot: Snapshot) -> Exclusions:
    """Nulls, and ids that no live row has, exclude nothing."""
    what = "exclude" if name == LISTED_EXCLUSIONS else f"the queries' column {name!r}"
    kind, count = snapshot.schema.field("id").type, len(column)
    if isinstance(column.type, _LIST_TYPES):
        ids, owners = _flattened(column)
    elif is_text((column := plain(column)).type):
        ids, owners = _parsed(column, what, kind)
    else:
        ids, owners = column, np.arange(count)
    if ids.null_count == len(ids):
        return Exclusions.none(count)
    ids = exact_ids(ids, what)
    if ids.type != kind:
        own, theirs = ("integers", "strings") if kind == pa.int64() else ("strings", "numbers")
        raise InputError(f"the ids of this index are {own}, and {what} holds {theirs}: give such ids")
    if ids.null_count:
        ids, owners = ids.drop_null(), owners[np.asarray(ids.is_valid())]
    distinct = ids.dictionary_encode()
    positions, stored = find_live(snapshot, distinct.dictionary)[distinct.indices.to_numpy()], snapshot.bases[-1]
    pairs = np.sort((owners * stored + positions)[positions >= 0])
    bounds = pairs.searchsorted(np.arange(count + 1) * stored)
    return Exclusions(bounds[:-1], bounds[1:], pairs % max(1, stored))


def _flattened(lists: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The items, and the number of the list that each is in."""
    return lists.flatten(), np.arange(len(lists)).repeat(pc.list_value_length(lists).fill_null(0).to_numpy())


def _parsed(cells: pa.Array, what: str, kind: pa.DataType) -> tuple[pa.Array, np.ndarray]:
    """`_flattened` for a CSV file, which has no lists. A cell of text holds a list in brackets, or else one id."""
    cells = cells.cast(pa.large_string()).fill_null("")
    trimmed = pc.ascii_trim_whitespace(cells)
    is_list = np.asarray(pc.and_(pc.starts_with(trimmed, "["), pc.ends_with(trimmed, "]")))
    is_quoted = is_list & is_text(kind) & np.asarray(pc.match_substring(cells, '"'))
    bare, quoted = np.flatnonzero(is_list & ~is_quoted), np.flatnonzero(is_quoted)
    single = np.flatnonzero(~is_list & np.asarray(pc.not_equal(cells if is_text(kind) else trimmed, "")))

    def check(own: np.ndarray, pattern: str) -> None:
        if len(bad := own[~np.asarray(pc.match_substring_regex(trimmed.take(own), f"^{pattern}$"))]):
            example, cell = '["a", "b"]' if is_text(kind) else "[1, 2]", cells[int(bad[0])].as_py()
            raise InputError(f"{what} holds {cell!r:.100}: write the ids as a JSON list, such as {example}")

    check(bare, rf"\[\s*({_NUMBER}([\s,]+{_NUMBER})*)?\s*\]")  # NumPy prints no commas
    check(quoted, rf"\[\s*{_STRING}(\s*,\s*{_STRING})*\s*\]")
    if not is_text(kind):
        check(single, _NUMBER)
        bare, single = np.concatenate([bare, single]), single[:0]
    spaced = pc.replace_substring(pc.replace_substring(trimmed.take(bare), ",", " "), "null", "")
    numbers, places = _flattened(pc.ascii_split_whitespace(pc.ascii_trim(pc.replace_substring(spaced, ".0", ""), "[]")))
    with reading(what, "its ids must be integers within int64, or valid text"):
        lists = json.loads(f"[{','.join(trimmed.take(quoted).to_pylist())}]")
        strings, owners = _flattened(pa.array(lists, pa.large_list(kind)))
        numbers = pc.if_else(pc.equal(numbers, ""), None, numbers)
        ids = pa.concat_arrays([own.cast(kind) for own in (numbers, strings, cells.take(single))])
    return ids, np.concatenate([bare[places], quoted[owners], single])
