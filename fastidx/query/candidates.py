"""Finds each query's best rows by sketch, in the buckets that it probes or in all."""

from __future__ import annotations

import numpy as np

from fastidx.arrays import BUCKET_BITS, Candidates, Visits
from fastidx.kernels.cpu.encode.interleave import gather_blocks
from fastidx.kernels.cpu.search.scan import find_ranges, new_candidates, scan, settle
from fastidx.kernels.cpu.search.score import Queries
from fastidx.kernels.cpu.search.visits import group_visits
from fastidx.store.slabs import Slab
from fastidx.store.view import IndexView

_FIRST_ROUND_SHARE = 48  # one probe in this many
_GATHERED_ROWS = 4096  # a gathered piece stays in the second-level cache until it is scanned


def find_candidates(
    view: IndexView,
    queries: Queries,
    probes: np.ndarray | None,
    depth: int,
    window: int | None,
    limits: np.ndarray | None = None,
) -> Candidates:
    """The best `depth` rows for each query among its (n, probes) keys, or everywhere; none above its limit."""
    count = len(queries.words)
    found = new_candidates(count, depth, repeats=probes is not None and view.encoder.table_count > 1)
    if limits is not None:
        np.minimum(found.limits, limits, out=found.limits)
    for visits in [None] if probes is None else _rounds(view, probes):
        for slab, base, segment in view.slabs:
            if visits is None:
                scan(slab.blocks, base, np.array([[0, slab.rows, 0, count]]), np.arange(count), queries, found, depth)
            else:
                _visit(slab, base, visits, queries, found, depth)
            if window is not None:
                segment.release_tables()
    settle(found, depth)
    return found


def _rounds(view: IndexView, probes: np.ndarray) -> list[Visits]:
    """Every query scans its best buckets before the others, so that its limit is tight when most rows come."""
    count, width = probes.shape
    if count == 1:
        nowhere = np.zeros(width, np.int64)
        return [Visits(probes[0], nowhere, nowhere + 1, nowhere)]
    most_keys = view.encoder.partitioner.buckets or 1 << BUCKET_BITS
    first = min(width, 1 + width // _FIRST_ROUND_SHARE)
    bounds = [(0, first), (first, width)] if first < width else [(0, width)]
    return [group_visits(probes, *columns, most_keys * view.encoder.table_count) for columns in bounds]


def _visit(slab: Slab, base: int, visits: Visits, queries: Queries, found: Candidates, depth: int) -> None:
    ranges = np.empty((len(visits.keys), 4), np.int64)
    ranges = ranges[: find_ranges(visits, slab.keys, slab.bounds, ranges)]
    if len(slab.members):
        scattered = ranges[:, 0] >= slab.rows
        ranges, others = ranges[~scattered], ranges[scattered]
        pieces = (others[:, 1] - others[:, 0]).cumsum() // _GATHERED_ROWS
        for piece in np.split(others, np.flatnonzero(np.diff(pieces)) + 1) if len(others) else []:
            sizes = piece[:, 1] - piece[:, 0]
            starts = sizes.cumsum() - sizes
            slots = slab.slots((piece[:, 0] - starts).repeat(sizes) + np.arange(sizes.sum()))
            piece[:, 0], piece[:, 1] = starts, starts + sizes
            scan(gather_blocks(slab.blocks, slots), base, piece, visits.queries, queries, found, depth)
    if len(ranges):
        scan(slab.blocks, base, ranges, visits.queries, queries, found, depth)
