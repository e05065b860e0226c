"""The stored rows and columns that a call names: by ids, by a filter, or by a value that new rows share."""

from typing import Any

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError
from fastidx.sources.matching import positions_of
from fastidx.sources.opening import names_in
from fastidx.sources.options import listing, spell
from fastidx.store.snapshot import Snapshot
from fastidx.views.view import IndexView


def selected(view: IndexView, ids: Any, where: Any, missing_ok: bool) -> np.ndarray:
    """The positions of the rows that have these ids and pass the filter, in the order of the ids or else as stored."""
    if where is None:
        if ids is None:
            raise InputError("name the rows: give their ids, or a filter in where=")
        return positions_of(ids, view.snapshot, missing_ok)
    from fastidx.search.filters import filtered

    passing = filtered(view, where).all_positions()
    if ids is None:
        return passing
    positions = positions_of(ids, view.snapshot, missing_ok)
    return positions[np.isin(positions, passing)]


def named_columns(snapshot: Snapshot, columns: Any) -> list[str]:
    """`id`, and then those that are asked for. The ids and the vectors also answer to the names that they had."""
    known, built = [*snapshot.schema.names, "vector"], snapshot.manifest.columns
    aliases = {
        built[role]: role for role in ("id", "vector") if isinstance(built[role], str) and built[role] not in known
    }
    names = list(dict.fromkeys(["id", *(aliases.get(name, name) for name in names_in(columns))]))
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"the index has no column {unknown[0]!r}: choose {spell('columns')} among {listing(known)}")
    return names


def sharing_values(snapshot: Snapshot, name: str, first: int, source_name: str) -> np.ndarray:
    """The live rows before position `first` whose value in a column occurs from there on. A null matches nothing."""
    import pyarrow.compute as pc

    from fastidx.search.filter_terms import Terms, as_mask

    option = spell("replace_by")
    if not isinstance(name, str):
        raise InputError(f"{option} takes the name of one kept column, not {name!r:.60}")
    try:
        values = Terms(snapshot).column(name).values
    except InputError as error:
        raise InputError(f"{option} needs a kept column, and {error}") from None
    if isinstance(values.type, pa.BaseExtensionType):
        values = values.cast(values.type.storage_type)
    if pa.types.is_nested(values.type):
        raise InputError(f"{option} needs one value in each row, and {name!r} holds {values.type}: name another column")
    if not len(new := values[first:]):
        return np.empty(0, np.int64)
    if new.null_count == len(new):
        raise InputError(f"{source_name} has no values for {name!r}, which {option} needs: give the rows that column")
    sharing = np.flatnonzero(as_mask(pc.is_in(values[:first], pc.unique(new.drop_null()))))
    return IndexView(snapshot).only(sharing).all_positions()
