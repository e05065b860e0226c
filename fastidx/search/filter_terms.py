"""What the names in a text filter stand for, and which rows pass each kind of term."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.store.snapshot import Snapshot
from fastidx.values.ordering import Column, Meaning
from fastidx.values.spellings import may_spell

_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType


class Word(NamedTuple):
    """A name or a value in a filter."""

    text: str
    is_bare: bool  # it has no quotes


def stored_names(snapshot: Snapshot) -> dict[str, str]:
    """The column that each name stands for. The id column also answers to the name that it had."""
    names, alias = {name: name for name in snapshot.schema.names}, snapshot.manifest.columns["id"]
    return names if alias is None or alias in names else names | {alias: "id"}


class Terms:
    """The terms of a filter on one snapshot. Each gives true, false or null for every stored row."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, self._stored = snapshot, stored_names(snapshot)
        self._known: dict[str, Meaning | None] = snapshot.remembered(Meaning, dict)
        self._live: np.ndarray | None = None
        if any(segment.live is not None for segment in snapshot.segments):
            masks = [np.ones(own.rows, np.bool_) if own.live is None else own.live for own in snapshot.segments]
            self._live = np.concatenate(masks)

    def column(self, name: str) -> Column:
        if (column := self._found(name)) is None:
            records = [field for field in self._snapshot.schema if pa.types.is_struct(field.type)]
            paths = [own.name for field in records if name.startswith(field.name) for own in field.flatten()]
            raise InputError(f"there is no column {name!r}, only {', '.join([*self._stored, *paths]):.400}")
        return column

    def compared(self, column: Column, relation: str, word: Word) -> pa.ChunkedArray:
        other = self._named(word, column)
        return column.compared(relation, word.text) if other is None else column.against(relation, other)

    def among(self, column: Column, words: Sequence[Word]) -> pa.ChunkedArray:
        others = [self._named(word, column) for word in words]
        found = [column.against("equal", other) for other in others if other is not None]
        texts = [word.text for word, other in zip(words, others, strict=True) if other is None]
        return functools.reduce(pc.or_kleene, found + ([column.among(texts)] if texts else []))

    def like(self, column: Column, pattern: str) -> pa.ChunkedArray:
        if not (column.is_text or pa.types.is_null(column.values.type)):
            raise InputError(f"like needs text, and column {column.name!r} holds {column.values.type}: use between")
        text = pattern.encode(errors="replace").decode()
        return pc.match_like(column.values if column.is_text else column.values.cast(pa.string()), text)

    def held(self, word: Word, name: Word) -> pa.ChunkedArray:
        """Whether each list of a column holds the word."""
        column = self._found(name.text)
        if column is not None and pa.types.is_null(column.values.type):
            return column.values.cast(pa.bool_())
        if column is None or not isinstance(column.values.type, _LISTS) or pa.types.is_map(column.values.type):
            raise InputError(
                f"{name.text!r} is no column of lists: after 'in', name one, or put values in brackets. "
                "For a part of a text, use like '%part%'"
            )
        lists = column.values
        owners = np.arange(len(lists)).repeat(pc.list_value_length(lists).fill_null(0).to_numpy())
        live = None if self._live is None else self._live[owners]
        items = Column(f"{column.name}[]", pc.list_flatten(lists), None, self._known, live)
        if (other := self._named(word, items)) is None:
            equal = items.compared("equal", word.text)
        else:
            equal = items.against("equal", Column(other.name, other.values.take(owners), live=live))
        found = np.zeros(len(lists), np.bool_)
        found[owners[as_mask(equal)]] = True
        unknown = lists.is_null() if other is None else pc.or_(lists.is_null(), other.values.is_null())
        return pa.chunked_array([pa.array(found, mask=as_mask(unknown))])

    def _found(self, name: str) -> Column | None:
        """A column of that very name goes before a path into a record."""
        snapshot = self._snapshot
        if stored := self._stored.get(name):
            values = snapshot.columns.whole([stored])[stored]
        elif any(name.startswith((f"{own}.", f"{own}[")) for own in self._stored):
            from fastidx.sources.tabular.nesting import resolve, values_at

            if (path := resolve(snapshot.schema, name)) is None:
                return None
            batches = snapshot.columns.whole([str(path.steps[0])]).to_batches()
            values = pa.chunked_array([values_at(batch, path.steps) for batch in batches], path.type)
        else:
            return None
        return Column(name, values, snapshot.manifest.columns.get("categories", {}).get(name), self._known, self._live)

    def _named(self, word: Word, compared: Column) -> Column | None:
        """The other column that a bare word names, unless the word is a value of the compared one."""
        if not word.is_bare or word.text == compared.name or (other := self._found(word.text)) is None:
            return None
        # Every index has ids, and `lang = id` asks for Indonesian even where no row is.
        if word.text == "id" and not other.is_text and compared.holds_words():
            return None
        # The columns of a file without a header are called 0, 1 and so on, and yet 1 is a number.
        return None if may_spell(word.text) or compared.has_value(word.text) else other


def as_mask(passes: pa.ChunkedArray) -> np.ndarray:
    """Null does not pass."""
    return passes.fill_null(False).to_numpy() if len(passes) else np.empty(0, np.bool_)
