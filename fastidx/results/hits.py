"""The answer to a search."""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from fastidx._util.lazy import cached_property
from fastidx.arrays import NO_POSITION, Nearest, Work
from fastidx.results.tables import QueryNames, hit_table
from fastidx.store.columns import Columns


class Hits:
    """The nearest rows of each query, nearest first, as returned by `Index.search`.

    Attributes
    ----------
    ids : numpy.ndarray, shape (queries, k)
        int64, or objects for string ids. An unused slot holds -1 or None.
    distances : numpy.ndarray, shape (queries, k)
        float64. An unused slot holds infinity.

    Notes
    -----
    With `group_by`, both are `k * per_group` wide. Each group has `per_group` slots side by side, and one with fewer
    rows leaves its last slots unused.
    """

    _nearest: tuple[np.ndarray, np.ndarray]
    _query_ids: pa.Array | None = None
    _work: Any = None  # the fields of `Work`; a pickle from before `stats` has neither those nor a recall
    _measured_recall: float | None = None

    def __init__(
        self,
        nearest: Nearest,
        work: Work,
        k: int,
        columns: Columns,
        measured_recall: float | None = None,
        query_ids: pa.Array | None = None,
    ) -> None:
        self._nearest, self._work, self._columns, self._measured_recall = nearest, work, columns, measured_recall
        self._query_ids, self.distances, positions = query_ids, nearest.distances, nearest.positions
        if positions.size and positions.max() == NO_POSITION:  # as where a key or a group has few rows
            used = positions != NO_POSITION
            self.ids: np.ndarray = np.full(positions.shape, None if columns.has_text_ids else -1)
            self.ids[used] = columns.ids(positions[used])
        else:
            self.ids = columns.ids(positions)
        if unused := k - self.ids.shape[1]:
            filler = np.full((len(self.ids), unused), None if columns.has_text_ids else -1)
            self.ids = np.hstack([self.ids, filler])
            self.distances = np.hstack([self.distances, np.full(filler.shape, np.inf)])

    @classmethod
    def of_one(cls, distances: np.ndarray, positions: np.ndarray, work: np.ndarray, columns: Columns) -> Self:
        """For one query with every slot used. Named tuples would be much of its time."""
        hits = cls.__new__(cls)
        hits._nearest, hits._work, hits._columns = (distances, positions), work, columns
        hits.distances, hits.ids = distances, columns.ids(positions)
        return hits

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of used slots of each query, of shape (queries,)."""
        return np.count_nonzero(self._nearest[1] != NO_POSITION, axis=1)

    @cached_property
    def stats(self) -> dict[str, Any]:
        """What the search did.

        `probes`, `scanned` and `reranked` are the mean numbers of buckets visited, sketches scored and exact distances
        taken for a query. `exact` is the share of the queries that were answered exactly; such a query counts as
        scanning and re-ranking every row. `measured_recall` is the recall on a sample of the queries, or None if they
        were too few to be checked, or the effort was not chosen by `recall`. `method` says what answered most of
        the queries: "exact", "buckets", "graph", or "lists" for the posting lists of sparse rows. On the graph a query
        probes no bucket, and each node that it visits counts as scanned.
        """
        names, count = ("probes", "scanned", "reranked", "exact"), max(1, len(self))
        if self._work is None:
            return dict.fromkeys([*names, "measured_recall", "method"])
        work, exactly = (
            Work(*np.ravel(self._work)[: len(Work._fields)]),
            "lists" if self._columns.has_lists else "exact",
        )
        answered = {exactly: work.exact, "graph": work.walked, "buckets": len(self) - work.exact - work.walked}
        means = {name: float(getattr(work, name)) / count for name in names}
        return {**means, "measured_recall": self._measured_recall, "method": max(answered, key=answered.__getitem__)}

    def __len__(self) -> int:
        return len(self.ids)

    def to_arrow(self) -> pa.Table:
        """List the hits, one to a row.

        Returns
        -------
        pyarrow.Table
            The columns `query` and `rank`, which count from 0, then `id`, `distance` and the kept columns. With
            `query_id`, the column `query` holds those ids. A hit's rank is its slot, so that of its group is
            `rank // per_group`.
        """
        return self._table

    @cached_property
    def _table(self) -> pa.Table:
        return hit_table(self._columns, Nearest(*self._nearest), QueryNames(0, self._query_ids))

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("ids", "distances", "counts", "stats", "_table")}

    def __repr__(self) -> str:
        return f"Hits({len(self)} queries, k={self.ids.shape[1]})"
