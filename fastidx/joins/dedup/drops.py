"""The rows that are dropped, and why: all that the writers know of how that was decided."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from fastidx.joins.dedup.ledger import Ledger

DUPLICATE, AGAINST, CONTAINS, SEEN = "duplicate", "against", "contains", "seen"


class Drops(NamedTuple):
    """The rows that are dropped for one reason. No row has two."""

    reason: str
    rows: np.ndarray  # their numbers in the source
    kept: pa.Array  # what each is near: for a DUPLICATE the number of a row, and otherwise the name for the report
    distances: np.ndarray

    @classmethod
    def none(cls, reason: str, ledger: Ledger) -> Self:
        return cls(reason, rows := np.empty(0, np.int64), ledger.ids(rows), np.empty(0))

    def pick(self, chosen: np.ndarray) -> Self:
        return type(self)(self.reason, self.rows[chosen], self.kept.filter(chosen), self.distances[chosen])


def dropped_rows(drops: Sequence[Drops]) -> np.ndarray:
    """Ascending numbers."""
    return np.sort(np.concatenate([np.empty(0, np.int64), *(own.rows for own in drops)]))


def report_of(drops: Sequence[Drops], ledger: Ledger, has_ids: bool) -> pa.Table:
    """In the order of the source. `reason` is also there without ids if `kept` may name the rows of several places."""
    rows = np.concatenate([own.rows for own in drops])
    kept = [ledger.ids(own.kept.to_numpy()) if own.reason == DUPLICATE else own.kept for own in drops]
    if len({names.type for names in kept}) > 1:
        kept = [names.cast(pa.large_string()) for names in kept]
    columns = {
        "dropped": ledger.ids(rows),
        "kept": pa.concat_arrays(kept),
        "distance": np.concatenate([own.distances for own in drops]),
    }
    if has_ids:
        columns["file"] = ledger.file_names(rows)
    if has_ids or len(drops) > 1:
        columns["reason"] = pa.concat_arrays([pa.repeat(own.reason, len(own.rows)) for own in drops])
    return pa.table(columns).take(rows.argsort())
