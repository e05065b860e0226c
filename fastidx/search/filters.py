"""Which rows pass a `where` filter."""

import itertools
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset

from fastidx.errors import InputError
from fastidx.search.filter_text import parse_comparisons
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
    """Null does not pass."""
    snapshot = view.snapshot
    schema, alias = snapshot.schema, snapshot.manifest.columns["id"]
    if alias is not None and alias not in schema.names:
        schema = schema.append(schema.field("id").with_name(alias))
    if isinstance(where, str):
        where = parse_comparisons(where, schema)
    elif not isinstance(where, pc.Expression):
        raise InputError(
            f"where must be a PyArrow expression, such as pc.field('lang') == 'de', not a {type(where).__name__}"
        )
    # An expression does not say which columns it reads, but it prints their names.
    text = str(where)
    names = [name for name in schema.names if name in text or "FieldPath" in text or not name.isidentifier()] or ["id"]
    stored = [name if name in snapshot.schema.names else "id" for name in names]
    table = snapshot.columns.whole(stored).rename_columns(names)
    try:
        rows = pyarrow.dataset.InMemoryDataset(table)
        passes = rows.to_table(columns={"passes": where}, use_threads=False)["passes"]
    except pa.ArrowException as error:
        reason = str(error).splitlines()[0].split(f" in {names[0]}:")[0]
        raise InputError(
            f"{_shown(where)} cannot be used ({reason}): the columns are {', '.join(schema.names)}; keep= adds more"
        ) from error
    if passes.type != pa.bool_():
        raise InputError(f"{_shown(where)} gives {passes.type}, not true or false: make it a comparison")
    mask = passes.fill_null(False).to_numpy() if len(passes) else np.empty(0, np.bool_)
    passing = view.narrowed([mask[start:stop] for start, stop in itertools.pairwise(snapshot.bases)])
    passing.where = where
    return passing


def _shown(where: pc.Expression) -> str:
    """Arrow prints the values of `isin` one to a line."""
    return f"where={' '.join(str(where).split()):.200}"
