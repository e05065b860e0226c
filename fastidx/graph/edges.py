"""The edges of every row: its pruned neighbours, and one to the next row, so that no row is out of reach."""

import functools
from collections.abc import Callable

import numpy as np

from fastidx._util.threads import map_threads, spans
from fastidx.graph.lists import NeighbourLists, distances_in
from fastidx.kernels.cpu.graph.edges import choose_edges, offer_back
from fastidx.kernels.cpu.graph.neighbours import NO_ENTRY, NO_ROW
from fastidx.kernels.cpu.graph.nodes import DEGREE
from fastidx.kernels.cpu.join.records import Tile
from fastidx.kernels.cpu.runtime.memory import aligned_empty
from fastidx.store.scratch import release

LISTED, _LISTED_BACK = 48, 32  # candidates of a row: more save few hops, and cost their square [graph]
_ROWS_AT_ONCE, _OFFERS_AT_ONCE = 1 << 10, 1 << 14


def edges_of(lists: NeighbourLists) -> tuple[np.ndarray, np.ndarray]:
    """(the (rows, DEGREE) uint32 numbers of the targets, each row's distance from the last of its list)."""
    count, threads, forward = lists.count, lists.threads, lists.table
    edges, worst = lists.new_table(DEGREE, np.uint32), np.empty(count, np.float32)
    for span in spans(count, _OFFERS_AT_ONCE):
        worst[span] = distances_in(forward[span, -1])
        release(forward)

    def offered_back(owned: slice) -> np.ndarray:
        back = np.full((owned.stop - owned.start, _LISTED_BACK), NO_ENTRY)
        for span in spans(count, _OFFERS_AT_ONCE):
            offer_back(forward[span], span.start, worst, (owned.start, owned.stop), back)
            release(forward)
        return back

    def prune(rows: slice, back: np.ndarray) -> None:
        def candidates(span: slice) -> np.ndarray:
            return np.hstack([forward[span], back[span.start - rows.start : span.stop - rows.start]])

        def choose(records: np.ndarray, places_of: Callable[[np.ndarray], np.ndarray], span: slice) -> None:
            entries, own = candidates(span), np.arange(span.start, span.stop)[:, None]
            distances, places = distances_in(entries), places_of(entries.astype(np.uint32))
            chosen, keys = np.empty((len(own), DEGREE - 1), np.int32), aligned_empty((2 * places.shape[1],), np.int32)
            choose_edges(records, places, distances, Tile.empty(lists.width, lists.residual_cosine), keys, chosen)
            targets = np.where(chosen < 0, own, np.take_along_axis(entries, chosen, 1) & NO_ROW)
            edges[span] = np.hstack([targets, (own + 1) % count])

        for part, records, places_of in lists.excerpts(rows, lambda span: candidates(span).astype(np.uint32)):
            starts = range(part.start, part.stop, _ROWS_AT_ONCE)
            own = [slice(start, min(start + _ROWS_AT_ONCE, part.stop)) for start in starts]
            map_threads(functools.partial(choose, records, places_of), own, threads)
            release(edges, forward)

    owned = spans(count, min(-(-count // threads), lists.room // (16 * _LISTED_BACK * threads)))
    for some in spans(len(owned), threads):
        for rows, back in zip(owned[some], map_threads(offered_back, owned[some], threads), strict=True):
            prune(rows, back)
    return edges, worst
