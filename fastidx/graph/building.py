"""Builds the graph of all live rows from their stored sketches, within the budget."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_spans, one_ahead, spans
from fastidx.effort import ALL_BUCKETS, Effort
from fastidx.errors import InputError
from fastidx.graph.edges import LISTED, edges_of
from fastidx.graph.entries import entry_levels
from fastidx.graph.file import batch_nodes, write_nodes
from fastidx.graph.lists import MOST_COPIES, NeighbourLists
from fastidx.graph.overlap import bounds_of
from fastidx.ivf.candidates import in_batches, probing
from fastidx.kernels.cpu.graph.nodes import DEGREE, NO_POSITION_WORD, NodeRoom, make_nodes, node_bytes
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.store.files import require_space
from fastidx.store.manifest import FileEntry
from fastidx.store.scratch import gather, release
from fastidx.views.reader import ViewReader

_MOST_ROWS = 2_000_000_000  # with the entry nodes, their numbers fit an int32
_TRIAL_ROWS, _TRIAL_NEIGHBOURS = 256, 10
_MET_SHARE = 0.985  # of a row's neighbours, that must share a bucket with it: build time against hops [graph]
_FEWEST_COPIES = 4  # with fewer, rows have no edges that lead out of their own bucket [graph]


def write_graph(reader: ViewReader, stem: Path) -> FileEntry:
    view = reader.view
    if view.snapshot.bases[-1] > _MOST_ROWS:
        raise InputError(
            f"a graph holds at most {_MOST_ROWS:,} rows: leave graph=True (--graph) out, or split the rows"
        )
    require_space(stem.parent, view.rows * node_bytes(view.quantizer.width))
    with reader.context.bar("linking", 3 * view.rows) as advance:
        lists = NeighbourLists(reader, LISTED, 4 * DEGREE)
        lists.link(_copies(reader, lists))
        advance(view.rows)
        edges, worst = edges_of(lists)
        del lists.table
        advance(view.rows)
        nodes = itertools.chain(_row_nodes(lists, edges, advance), _entry_nodes(reader, lists, worst))
        return write_nodes(stem, lists.width, one_ahead(_rebatched(nodes, batch_nodes(lists.width)), reader.threads))


def _copies(reader: ViewReader, lists: NeighbourLists) -> int:
    """The number of buckets for each row with which nearly all its neighbours share one."""
    sample = reader.view.spread(_TRIAL_ROWS, np.random.default_rng([reader.view.snapshot.manifest.seed, 8]))
    queries, scan = reader.stored(sample), Effort(ALL_BUCKETS, min(_TRIAL_NEIGHBOURS + 1, reader.view.rows))

    def nearest(batch: slice) -> np.ndarray:
        return probing(reader, queries[batch], scan.rerank, scan).run().positions[:, : scan.rerank]

    misses = (missed for missed, _ in lists.overlaps(sample, np.vstack(in_batches(reader, nearest, len(sample), scan))))
    return max(_FEWEST_COPIES, min(MOST_COPIES, 1 + sum(missed > 1 - _MET_SHARE for missed in misses)))


def _row_nodes(lists: NeighbourLists, edges: np.ndarray, advance: Advance) -> Iterator[np.ndarray]:
    def wanted(rows: slice) -> np.ndarray:
        return np.column_stack([np.arange(rows.start, rows.stop, dtype=np.uint32), edges[rows]])

    most = batch_nodes(lists.width)
    for part, records, places_of in lists.excerpts(slice(0, lists.count), wanted):
        starts = [part.start, *range(part.start // most * most + most, part.stop, most), part.stop]
        for rows in itertools.starmap(slice, itertools.pairwise(starts)):
            yield _nodes(lists, records, places_of(wanted(rows)), edges[rows], lists.positions[rows])
            advance(rows.stop - rows.start)
        release(edges)


def _entry_nodes(reader: ViewReader, lists: NeighbourLists, worst: np.ndarray) -> Iterator[np.ndarray]:
    """Each bucket is entered at the row whose neighbours are nearest."""
    buckets = itertools.pairwise(bounds_of(lists.homes).tolist())
    entries = np.array([start + worst[start:stop].argmin() for start, stop in buckets])
    random = np.random.default_rng([reader.view.snapshot.manifest.seed, 9])
    for records, places, targets in entry_levels(
        gather(lists.records, entries), entries, lists.count, random, lists.threads
    ):
        yield _nodes(lists, records, places, targets, np.full(len(places), NO_POSITION_WORD))


def _nodes(
    lists: NeighbourLists, records: np.ndarray, places: np.ndarray, targets: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    out, words = aligned_empty((len(places), node_bytes(lists.width)), np.uint8), positions.astype(np.uint32)

    def make(rows: slice) -> None:
        room = NodeRoom.empty(lists.width)
        make_nodes(records, places[rows], targets[rows], words[rows], lists.residual_cosine, room, out[rows])

    map_spans(make, len(out), 16 * DEGREE, lists.threads)
    return out


def _rebatched(parts: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    """The same rows, `count` at a time."""
    left = None
    for part in parts:
        rows = part if left is None else np.concatenate([left, part])
        *whole, last = (rows[span] for span in spans(len(rows), count))
        yield from whole if len(last) < count else (*whole, last)
        left = last if len(last) < count else None
    if left is not None:
        yield left
