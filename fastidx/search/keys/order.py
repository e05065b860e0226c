"""Sorts a view's rows by their keys, so that those which a query may return are one range with a hole in it.

The hole serves one column of `different`. Each further one is a code that a row and a query must not share.
"""

from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.errors import InputError
from fastidx.search.options import Keys, stored_name
from fastidx.views.view import IndexView

_NULL = -1


class Unlike(NamedTuple):
    """A column in which a row must differ from its query."""

    rows: np.ndarray  # the code of every position
    queries: np.ndarray


class KeyRanges(NamedTuple):
    """The rows that each query may return: positions[start:stop], less positions[hole_start:hole_stop].

    Those that share a code of `unlike` with the query are left out too.
    """

    positions: np.ndarray
    edges: np.ndarray  # (queries, 4) int64: start, hole start, hole stop, stop
    unlike: tuple[Unlike, ...] = ()

    def pick(self, queries: np.ndarray | slice) -> "KeyRanges":
        unlike = tuple(Unlike(rows, own[queries]) for rows, own in self.unlike)
        return KeyRanges(self.positions, self.edges[queries], unlike)

    def only(self, kept: np.ndarray) -> "KeyRanges":
        """Without the `positions` where this mask is false."""
        return KeyRanges(self.positions[kept], np.append(0, kept.cumsum())[self.edges], self.unlike)

    def are_unlike(self, queries: np.ndarray, positions: np.ndarray) -> np.ndarray:
        passes = np.ones(positions.shape, np.bool_)
        for rows, own in self.unlike:
            passes &= rows[positions] != own[queries]
        return passes


class _Key(NamedTuple):
    """One column of `same` or `different`."""

    name: str
    codes: np.ndarray  # of every position: the place of its value among the distinct ones
    values: pa.Array


class KeyOrder:
    """The `positions` of a view's rows that have no null key, by `same` and then by `different`."""

    same: np.ndarray  # for every position, one code for all the columns of `same`
    different: np.ndarray  # that of the column which makes the holes

    def __init__(self, view: IndexView, keys: Keys) -> None:
        self._same_keys, self._different_keys = (
            [_Key(name, *view.snapshot.columns.codes(stored_name(view, option, name))) for name in names or ()]
            for option, names in keys._asdict().items()
        )
        self._different_keys.sort(key=lambda key: len(key.values))  # a hole is the cheapest way to hide many rows
        self._combinations: list[np.ndarray] = []  # for each further column of `same`, the pairs of codes that occur
        stored = int(view.snapshot.bases[-1])
        self.same = self._same_codes([key.codes for key in self._same_keys], stored)
        self.different = _first_codes([key.codes for key in self._different_keys], stored)
        # The last code is for a value that no row has.
        self._span = len(self._different_keys[0].values) + 1 if self._different_keys else 2
        positions = view.all_positions()
        positions = positions[(self.same[positions] != _NULL) & (self.different[positions] != _NULL)]
        combined = self.combined(positions)
        order = combined.argsort(kind="stable")
        self.positions, self._sorted = positions[order], combined[order]

    @classmethod
    def of(cls, view: IndexView, keys: Keys) -> Self:
        return view.remembered(keys, lambda: cls(view, keys))

    def combined(self, positions: np.ndarray) -> np.ndarray:
        """One code for `same` and `different`."""
        return self.same[positions].astype(np.int64) * self._span + self.different[positions]

    def columns(self) -> list[np.ndarray]:
        """Of codes, for every position. Rows that agree in all of them have the same keys."""
        return [self.same, *(key.codes for key in self._different_keys)]

    def allows(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """For pairs of `positions`."""
        allowed = self.same[left] == self.same[right]
        for key in self._different_keys:
            allowed &= key.codes[left] != key.codes[right]
        return allowed

    def for_rows(self, positions: np.ndarray) -> KeyRanges:
        return self._ranges(self.same[positions], [key.codes[positions] for key in self._different_keys])

    def for_queries(self, columns: pa.RecordBatch) -> KeyRanges:
        same, different = (
            [_codes(columns[key.name], key.values, key.name) for key in keys]
            for keys in (self._same_keys, self._different_keys)
        )
        return self._ranges(self._same_codes(same, len(columns)), different)

    def for_groups(self, columns: pa.RecordBatch | None, queries: np.ndarray, groups: np.ndarray) -> KeyRanges:
        """For the queries with these numbers. `groups` holds their codes in the last column of `same`."""
        same, different = (
            [_codes(columns[key.name], key.values, key.name)[queries] for key in keys] if columns is not None else []
            for keys in (self._same_keys[:-1], self._different_keys)
        )
        return self._ranges(self._same_codes([*same, groups], len(queries)), different)

    def _same_codes(self, columns: list[np.ndarray], count: int) -> np.ndarray:
        """The first call, which is for the stored rows, numbers the combinations. Any other matches nothing."""
        same = _first_codes(columns[:1], count)
        for step, (codes, key) in enumerate(zip(columns[1:], self._same_keys[1:], strict=True)):
            pairs = same.astype(np.int64) * (len(key.values) + 1) + codes
            pairs[(same == _NULL) | (codes == _NULL)] = _NULL
            if step == len(self._combinations):
                self._combinations.append(np.unique(pairs[pairs != _NULL]))
            known = self._combinations[step]
            places = known.searchsorted(pairs)
            same = np.where(known.searchsorted(pairs, "right") > places, places, _NULL).astype(np.int32)
        return same

    def _ranges(self, same: np.ndarray, columns: list[np.ndarray]) -> KeyRanges:
        first, different = same.astype(np.int64) * self._span, _first_codes(columns, len(same))
        hole = first + different, first + different + bool(columns)
        edges = self._sorted.searchsorted(np.stack([first, *hole, first + self._span], axis=1))
        edges[(same == _NULL) | (different == _NULL)] = 0
        unlike = tuple(Unlike(key.codes, own) for key, own in zip(self._different_keys[1:], columns[1:], strict=True))
        return KeyRanges(self.positions, edges, unlike)


def _first_codes(columns: list[np.ndarray], count: int) -> np.ndarray:
    """Those of the first column, but null where any column is. Without columns, all have one code."""
    first = columns[0] if columns else np.broadcast_to(np.int32(0), count)
    for codes in columns[1:]:
        first = np.where(codes == _NULL, _NULL, first)
    return first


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
