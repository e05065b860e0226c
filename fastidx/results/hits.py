"""The answer to a search."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pyarrow as pa

from fastidx.arrays import Nearest
from fastidx.results.tables import hit_table
from fastidx.store.columns import Columns


class Hits:
    """The nearest rows of each query, nearest first, as returned by `Index.search`.

    Attributes
    ----------
    ids : numpy.ndarray, shape (queries, k)
        int64, or objects for string ids. An unused slot holds -1 or None.
    distances : numpy.ndarray, shape (queries, k)
        float64. An unused slot holds infinity.
    """

    def __init__(self, nearest: Nearest, k: int, columns: Columns) -> None:
        self._nearest, self._columns = nearest, columns
        self.ids, self.distances = columns.ids(nearest.positions), nearest.distances
        if unused := k - self.ids.shape[1]:
            filler = np.full((len(self.ids), unused), None if columns.has_text_ids else -1)
            self.ids = np.hstack([self.ids, filler])
            self.distances = np.hstack([self.distances, np.full(filler.shape, np.inf)])

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of used slots of each query, of shape (queries,)."""
        return np.full(len(self.ids), self._nearest.positions.shape[1])

    def __len__(self) -> int:
        return len(self.ids)

    def to_arrow(self) -> pa.Table:
        """List the hits, one to a row.

        Returns
        -------
        pyarrow.Table
            The columns `query` and `rank`, which count from 0, then `id`, `distance` and the kept columns.
        """
        return self._table

    @cached_property
    def _table(self) -> pa.Table:
        return hit_table(self._columns, self._nearest, 0)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("ids", "distances", "counts", "_table")}

    def __repr__(self) -> str:
        return f"Hits({len(self)} queries, k={self.ids.shape[1]})"
