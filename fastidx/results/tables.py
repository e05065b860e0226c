"""Positions to the Arrow tables that users get. docs/analytics.md gives their schemas."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from fastidx._util.threads import spans
from fastidx.arrays import NO_POSITION, Matches, Nearest
from fastidx.store.columns import Columns
from fastidx.store.files import as_arrow
from fastidx.views.reader import ViewReader

_GROUP_ROWS = 1 << 20


class QueryNames(NamedTuple):
    """What results call a batch of queries."""

    first: int = 0  # the number of its first
    ids: pa.Array | None = None

    def of(self, numbers: np.ndarray) -> pa.Array:
        return as_arrow(numbers + self.first) if self.ids is None else self.ids.take(as_arrow(numbers))

    def pick(self, queries: slice) -> Self:
        return type(self)(self.first + queries.start, None if self.ids is None else self.ids[queries])


def _listed(nearest: Nearest) -> tuple[Matches, pa.Array]:
    """The used slots, and their ranks."""
    count, k = nearest.positions.shape
    found = Matches(np.arange(count).repeat(k), nearest.positions.reshape(-1), nearest.distances.reshape(-1))
    ranks = np.tile(np.arange(k, dtype=np.int32), count)
    if nearest.positions.max(initial=0) == NO_POSITION:
        used = found.positions != NO_POSITION
        found, ranks = found.pick(used), ranks[used]
    return found, as_arrow(ranks)


def hit_table(columns: Columns, nearest: Nearest, names: QueryNames) -> pa.Table:
    found, ranks = _listed(nearest)
    rows = columns.take(found.positions)
    table = {"query": names.of(found.queries), "rank": ranks, "id": rows["id"], "distance": as_arrow(found.distances)}
    for name in rows.column_names[1:]:
        free = name
        while free in table or (free != name and free in rows.column_names):
            free += "_kept"
        table[free] = rows[name]
    return pa.table(table)


def range_table(columns: Columns, found: Matches, names: QueryNames) -> pa.Table:
    ids = columns.id_array(found.positions)
    return pa.table({"query": names.of(found.queries), "id": ids, "distance": as_arrow(found.distances)})


def graph_table(columns: Columns, positions: np.ndarray, nearest: Nearest) -> pa.Table:
    found, ranks = _listed(nearest)
    ids, neighbours = columns.id_array(positions[found.queries]), columns.id_array(found.positions)
    return pa.table({"id": ids, "neighbor": neighbours, "rank": ranks, "distance": as_arrow(found.distances)})


def pair_table(columns: Columns, pairs: Matches) -> pa.Table:
    left, right = columns.id_array(pairs.queries), columns.id_array(pairs.positions)
    return pa.table({"left": left, "right": right, "distance": as_arrow(pairs.distances)})


def group_tables(columns: Columns, roots: np.ndarray) -> Iterator[pa.Table]:
    """The members of groups of two or more, group by group. A group is named by the id of its root."""
    joined = np.flatnonzero(roots != np.arange(len(roots)))
    members = np.union1d(joined, roots[joined])
    members = members[np.argsort(roots[members], kind="stable")]
    for span in spans(len(members), _GROUP_ROWS) or [slice(0)]:
        yield pa.table({"id": columns.id_array(members[span]), "group": columns.id_array(roots[members[span]])})


def row_table(reader: ViewReader, positions: np.ndarray, names: list[str] | None = None) -> pa.Table:
    """The id, the kept columns and the vector, in the type that it was given in, of rows in any order."""
    snapshot, (distinct, places) = reader.view.snapshot, np.unique(positions, return_inverse=True)
    table, vectors = snapshot.columns.take(positions, names), reader.stored(distinct)[places]
    if not isinstance(vectors, np.ndarray):
        return table.append_column("vector", vectors.to_arrow())
    given = vectors.astype(snapshot.manifest.dtype, copy=False)
    return table.append_column("vector", as_arrow(given, math.prod(snapshot.manifest.shape)))
