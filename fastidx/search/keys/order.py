"""Sorts a view's rows by their keys, so that those which a query may return are one range with a hole in it."""

from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.search.options import Keys, stored_name
from fastidx.views.view import IndexView

_NULL = -1


class KeyRanges(NamedTuple):
    """The rows that each query may return: positions[start:stop], less positions[hole_start:hole_stop]."""

    positions: np.ndarray
    edges: np.ndarray  # (queries, 4) int64: start, hole start, hole stop, stop


class KeyOrder:
    """The `positions` of a view's rows that have no null key, by `same` and then by `different`."""

    same: np.ndarray  # the code of every position
    different: np.ndarray

    def __init__(self, view: IndexView, keys: Keys) -> None:
        self._keys, stored = keys, int(view.snapshot.bases[-1])
        no_key = np.broadcast_to(np.int32(0), stored), pa.array([0])
        (self.same, self._same_values), (self.different, self._different_values) = (
            no_key if name is None else view.snapshot.columns.codes(stored_name(view, option, name))
            for option, name in keys._asdict().items()
        )
        self._span = len(self._different_values) + 1  # the last code is for a value that no row has
        positions = view.all_positions()
        positions = positions[(self.same[positions] != _NULL) & (self.different[positions] != _NULL)]
        combined = self.combined(positions)
        order = combined.argsort(kind="stable")
        self.positions, self._sorted = positions[order], combined[order]

    @classmethod
    def of(cls, view: IndexView, keys: Keys) -> Self:
        return view.remembered(keys, lambda: cls(view, keys))

    def combined(self, positions: np.ndarray) -> np.ndarray:
        """One code for both keys."""
        return self.same[positions].astype(np.int64) * self._span + self.different[positions]

    def allows(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """For pairs of `positions`."""
        differ = self._keys.different is None or self.different[left] != self.different[right]
        return (self.same[left] == self.same[right]) & differ

    def for_rows(self, positions: np.ndarray) -> KeyRanges:
        return self._ranges(self.same[positions], self.different[positions])

    def for_queries(self, columns: pa.RecordBatch) -> KeyRanges:
        same, different = (
            np.zeros(len(columns), np.int64) if name is None else _codes(columns[name], values, name)
            for name, values in zip(self._keys, (self._same_values, self._different_values), strict=True)
        )
        return self._ranges(same, different)

    def _ranges(self, same: np.ndarray, different: np.ndarray) -> KeyRanges:
        first = same.astype(np.int64) * self._span
        hole = first + different, first + different + (self._keys.different is not None)
        edges = self._sorted.searchsorted(np.stack([first, *hole, first + self._span], axis=1))
        edges[(same == _NULL) | (different == _NULL)] = 0
        return KeyRanges(self.positions, edges)


def _codes(column: pa.Array, values: pa.Array, name: str) -> np.ndarray:
    """The place of each query's value among the `values`, or the place after the last."""
    places = pa.nulls(len(column), pa.int32())
    if len(values) and column.null_count < len(column):
        try:
            if pa.types.is_integer(values.type) and values.type != column.type:
                # 300 is no int8 and 2.5 no integer, and yet they are values that may be asked for.
                values = values.cast(pa.float64() if pa.types.is_floating(column.type) else pa.int64())
            places = pc.index_in(column.cast(values.type), values)
        except pa.ArrowException:
            raise InputError(
                f"the queries' column {name!r} holds {column.type}, and the index's {values.type}: give it that type"
            ) from None
    return np.where(column.is_null(), _NULL, places.fill_null(len(values)))
