"""`prefer=`: which of some duplicates is kept."""

import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastidx.errors import InputError
from fastidx.joins.dedup.rows import LENGTH, kept_name
from fastidx.sources import open_source
from fastidx.sources.strings import Texts
from fastidx.store.snapshot import Snapshot
from fastidx.values.ordering import Column


class Preference(NamedTuple):
    """The column whose greatest value wins, or whose least does."""

    column: str
    greatest: bool
    is_length: bool = False  # that of the texts, and no column of the source

    def ranks(self, snapshot: Snapshot) -> np.ndarray:
        """For every position. Equal values keep their order, and NaN and nulls come last."""
        name, categories = kept_name(self.column), snapshot.manifest.columns.get("categories", {})
        column = Column(self.column, snapshot.columns.whole([name])[name], categories.get(self.column))
        try:
            return column.ranks(descending=self.greatest)
        except InputError as error:
            raise InputError(f"prefer={self.column!r}{str(error).removeprefix(f'column {self.column!r}')}") from None


def preference_in(source: Any, prefer: str, are_texts: bool, **options: Any) -> tuple[Preference, Any]:
    """(the preference, the source with all its rows). A column's name counts before a minus, and before `length`."""
    preference = Preference(prefer, True)
    if prefer.startswith("-"):
        has_name, source = has_column(source, prefer, **options)
        preference = preference if has_name else Preference(prefer[1:], False)
    if are_texts and preference.column == LENGTH:
        has_name, source = has_column(source, LENGTH, **options)
        preference = preference._replace(is_length=not has_name)
    return preference, source


def has_column(source: Any, name: str, **options: Any) -> tuple[bool, Any]:
    """(whether it has, the source with all its rows). A stream must not lose the batch that shows its columns."""
    first = source
    if isinstance(source, Texts):
        return name == options.get("column"), source
    if hasattr(source, "__arrow_c_stream__") or hasattr(source, "column_names"):
        names = getattr(getattr(source, "schema", None), "names", None)
        if names is None or callable(names):
            names = source.column_names if hasattr(source, "column_names") else getattr(source, "columns", None)
        return names is not None and name in list(names), source
    is_whole = isinstance(source, (str, os.PathLike, list, tuple, Mapping)) or hasattr(source, "shape")
    if isinstance(source, Iterable) and not is_whole:
        first = list(itertools.islice(rest := iter(source), 1))
        source = itertools.chain(first, rest)
    try:
        open_source(first, keep=[name], **options)
    except InputError:
        return False, source
    return True, source
