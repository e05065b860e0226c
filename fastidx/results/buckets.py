"""Which live rows lie in which bucket."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastidx.ivf.slabs import Slab
from fastidx.store.mapped import loaded
from fastidx.store.segment import Segment
from fastidx.store.snapshot import Snapshot


def _slabs(snapshot: Snapshot) -> Iterator[tuple[Slab, Segment, int]]:
    for segment, base in zip(
        snapshot.segments if snapshot.manifest.is_sketched else (), snapshot.bases.tolist(), strict=False
    ):
        for slab in segment.slabs(snapshot.manifest.model["sketch_width"]):
            yield slab, segment, base
            segment.release_tables()


def _entry_rows(slab: Slab, segment: Segment) -> np.ndarray:
    with loaded([segment.files["sketches"]], slab.term_ranges):
        rows = slab.blocks.positions[slab.slots(np.arange(slab.bounds[-1]))]
    return np.minimum(rows, segment.rows - 1).astype(np.int64)


def _listed(snapshot: Snapshot) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for segment, base in zip(snapshot.segments, snapshot.bases.tolist(), strict=False):
        for postings, own in segment.postings:
            rows = np.minimum(postings.slots.astype(np.int64), len(own) - 1) + own.start
            live = slice(None) if segment.live is None else segment.live[rows]
            yield rows[live] + base, postings.columns.astype(np.int64).repeat(np.diff(postings.bounds))[live]
            segment.release_tables()


def entries(snapshot: Snapshot) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """(positions, keys): each live row once for every table. The second buckets count as a table.

    In an index of inverted lists alone, a bucket is a column, and a row is in one for each of its non-zeros.
    """
    if not snapshot.manifest.is_sketched:
        yield from _listed(snapshot)
    for slab, segment, base in _slabs(snapshot):
        rows = _entry_rows(slab, segment)
        live = slice(None) if segment.live is None else segment.live[rows]
        keys, bounds = slab.lists()
        yield rows[live] + base, keys.repeat(np.diff(bounds))[live]


def bucket_sizes(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """(ascending keys, live rows) of the buckets that hold any."""
    keys, sizes = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for _, columns in () if snapshot.manifest.is_sketched else _listed(snapshot):
        bounds = np.flatnonzero(np.diff(columns, prepend=-1, append=-2))
        keys.append(columns[bounds[:-1]])
        sizes.append(np.diff(bounds))
    for slab, segment, _ in _slabs(snapshot):
        listed, bounds = slab.lists()
        keys.append(listed.copy())
        if segment.live is None:
            sizes.append(np.diff(bounds))
        else:
            sizes.append(np.add.reduceat(segment.live[_entry_rows(slab, segment)], bounds[:-1], dtype=np.int64))
    distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
    totals = np.bincount(places, np.concatenate(sizes), len(distinct)).astype(np.int64)
    return distinct[totals > 0], totals[totals > 0]
