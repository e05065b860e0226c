"""Which rows pass a `where` filter."""

import contextlib
import itertools
import logging
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.search.filter_terms import Terms, as_mask, stored_names
from fastidx.search.filter_text import RELATIONS, evaluated
from fastidx.store.snapshot import Snapshot
from fastidx.values.ordering import Column
from fastidx.views.view import IndexView


def filtered(view: IndexView, where: Any) -> IndexView:
    """The rows of the view for which an expression, or a text of comparisons, is true. It remembers the last."""
    last: list[tuple[Any, IndexView]] = view.remembered(filtered, list)
    for known, passing in last[:]:
        if type(known) is type(where) and (known == where if isinstance(where, str) else known.equals(where)):
            return passing
    last[:] = [(where, passing := _passing(view, where))]
    return passing


def _passing(view: IndexView, where: Any) -> IndexView:
    snapshot = view.snapshot
    if not isinstance(where, (str, pc.Expression)):
        raise InputError(
            "where must be text, such as \"lang = 'de'\", or a PyArrow expression, such as pc.field('lang') == 'de', "
            f"not a {type(where).__name__}"
        )
    mask = as_mask(evaluated(where, Terms(snapshot)) if isinstance(where, str) else _by_arrow(snapshot, where))
    passing = view.narrowed([mask[start:stop] for start, stop in itertools.pairwise(snapshot.bases)])
    passing.where = where
    return passing


def _by_arrow(snapshot: Snapshot, where: pc.Expression) -> pa.ChunkedArray:
    import pyarrow.dataset

    # An expression does not say which columns it reads, but it prints their names.
    stored, text = stored_names(snapshot), str(where)
    names = [name for name in stored if name in text or "FieldPath" in text or not name.isidentifier()] or ["id"]
    table = snapshot.columns.whole([stored[name] for name in names]).rename_columns(names)
    try:
        rows = pyarrow.dataset.InMemoryDataset(table)
        passes = rows.to_table(columns={"passes": where}, use_threads=False)["passes"]
    except pa.ArrowException as error:
        reason = str(error).splitlines()[0].split(f" in {names[0]}:")[0]
        raise InputError(
            f"{_shown(where)} cannot be used ({reason}): the columns are {', '.join(stored)}; keep= adds more"
        ) from error
    if passes.type != pa.bool_():
        raise InputError(f"{_shown(where)} gives {passes.type}, not true or false: make it a comparison")
    for name in names:
        for sign, word in re.findall(rf'\({re.escape(name)} ([<>]=?) "([^"\\]*)"\)', text):
            _warn_of_text_order(Terms(snapshot).column(name), sign, word)
    return passes


def _warn_of_text_order(column: Column, sign: str, word: str) -> None:
    """An expression means what Arrow says, and Arrow orders text letter by letter."""
    if not column.is_text or not column.has_own_order():
        return
    as_text = pc.call_function(RELATIONS[sign], [column.values, pa.scalar(word, column.values.type)])
    with contextlib.suppress(InputError):
        if np.array_equal(as_mask(column.compared(RELATIONS[sign], word)), as_mask(as_text)):
            return
    logging.getLogger("fastidx").warning(
        "fastidx: a PyArrow expression orders column %r letter by letter, and not by what its values mean: "
        "for that, write the filter as text, such as %r",
        column.name,
        f"{column.name} {sign} '{word}'",
    )


def _shown(where: pc.Expression) -> str:
    """Arrow prints the values of `isin` one to a line."""
    return f"where={' '.join(str(where).split()):.200}"
