"""Which live rows lie in which bucket. An index of posting lists alone has a bucket for each column."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastidx.structures import structures_of
from fastidx.views.view import IndexView


def _lists(view: IndexView, with_rows: bool) -> Iterator[tuple[Any, ...]]:
    """(labels, bounds, positions, which of those are live). The last two are None where they are not needed."""
    structure = structures_of(view)[-1]
    for segment, base, mask in view.used_segments():
        for labels, bounds, rows in structure.entries(segment, with_rows or mask is not None):
            own: Any = None if rows is None else np.minimum(rows, segment.rows - 1).astype(np.int64)
            yield labels, bounds, own + base if with_rows else None, None if mask is None else mask[own]
            segment.release_structures()


def entries(view: IndexView) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(positions, labels): each live row once for every table."""
    for labels, bounds, positions, live in _lists(view, True):
        chosen = slice(None) if live is None else live
        yield positions[chosen], labels.repeat(np.diff(bounds))[chosen]


def bucket_sizes(view: IndexView) -> tuple[np.ndarray, np.ndarray]:
    """(ascending labels, live rows) of the buckets that hold any."""
    labels, sizes = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for own, bounds, _, live in _lists(view, False):
        labels.append(own.copy())
        sizes.append(np.diff(bounds if live is None else np.concatenate([[0], live.cumsum()])[bounds]))
    distinct, places = np.unique(np.concatenate(labels), return_inverse=True)
    totals = np.bincount(places, np.concatenate(sizes), len(distinct)).astype(np.int64)
    return distinct[totals > 0], totals[totals > 0]
