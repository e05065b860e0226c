"""Positions to the Arrow tables that users get. docs/analytics.md gives their schemas."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from fastidx._util.threads import spans
from fastidx.arrays import Nearest
from fastidx.store.columns import Columns
from fastidx.store.files import as_arrow
from fastidx.store.snapshot import Snapshot

_GROUP_ROWS = 1 << 20


def hit_table(columns: Columns, nearest: Nearest, first_query: int) -> pa.Table:
    count, k = nearest.positions.shape
    rows = columns.take(nearest.positions.reshape(-1))
    table = {
        "query": as_arrow(np.arange(first_query, first_query + count).repeat(k)),
        "rank": as_arrow(np.tile(np.arange(k, dtype=np.int32), count)),
        "id": rows["id"],
        "distance": as_arrow(nearest.distances),
    }
    for name in rows.column_names[1:]:
        free = name
        while free in table or (free != name and free in rows.column_names):
            free += "_kept"
        table[free] = rows[name]
    return pa.table(table)


def range_table(columns: Columns, queries: np.ndarray, positions: np.ndarray, distances: np.ndarray) -> pa.Table:
    return pa.table({"query": as_arrow(queries), "id": columns.id_array(positions), "distance": as_arrow(distances)})


def graph_table(columns: Columns, positions: np.ndarray, nearest: Nearest) -> pa.Table:
    count, k = nearest.positions.shape
    return pa.table(
        {
            "id": columns.id_array(positions.repeat(k)),
            "neighbor": columns.id_array(nearest.positions.reshape(-1)),
            "rank": as_arrow(np.tile(np.arange(k, dtype=np.int32), count)),
            "distance": as_arrow(nearest.distances),
        }
    )


def pair_table(columns: Columns, left: np.ndarray, right: np.ndarray, distances: np.ndarray) -> pa.Table:
    return pa.table({"left": columns.id_array(left), "right": columns.id_array(right), "distance": as_arrow(distances)})


def group_tables(columns: Columns, roots: np.ndarray) -> Iterator[pa.Table]:
    """The members of groups of two or more, group by group. A group is named by its first row's id."""
    joined = np.flatnonzero(roots != np.arange(len(roots)))
    members = np.union1d(joined, roots[joined])
    members = members[np.argsort(roots[members], kind="stable")]
    for span in spans(len(members), _GROUP_ROWS) or [slice(0)]:
        yield pa.table({"id": columns.id_array(members[span]), "group": columns.id_array(roots[members[span]])})


def row_table(snapshot: Snapshot, positions: np.ndarray, with_vectors: bool, window: int | None = None) -> pa.Table:
    """The id, the kept columns and the vector, in the type that it was given in, of rows in any order."""
    table = snapshot.columns.take(positions)
    if not with_vectors:
        return table
    distinct, places = np.unique(positions, return_inverse=True)
    vectors = snapshot.vectors.take(distinct, window)[places]
    if not isinstance(vectors, np.ndarray):
        return table.append_column("vector", vectors.to_arrow())
    given = vectors.astype(snapshot.manifest.dtype, copy=False)
    return table.append_column("vector", as_arrow(given, math.prod(snapshot.manifest.shape)))
