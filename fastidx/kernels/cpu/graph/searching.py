"""A whole search on the graph in one call: sketch, walk, scan the rows that the graph lacks, and re-rank."""

from typing import Any, NamedTuple

import numpy as np

from fastidx.arrays import NO_POSITION, Candidates, Sketches
from fastidx.kernels.cpu.encode.sketch import sketch_rows
from fastidx.kernels.cpu.graph.hop import prepare
from fastidx.kernels.cpu.graph.walk import Walking, caution_of, stop_terms, walk
from fastidx.kernels.cpu.runtime.bound import bound_value
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load
from fastidx.kernels.cpu.runtime.masks import bits
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.search.adapting import Noise, narrow_margin, set_margin
from fastidx.kernels.cpu.search.few import CAUTION, SCANNED, WALKED, copy_finite, measure
from fastidx.kernels.cpu.search.scan import scan_ranges
from fastidx.kernels.cpu.search.score import Queries, fill_queries
from fastidx.kernels.cpu.search.selection import INFINITY, LARGEST_SCORE, append, tighten, with_margin


class Added(NamedTuple):
    """The rows that came after the graph, and room to scan them."""

    directory: np.ndarray
    ranges: np.ndarray  # one for all of them, or none
    visitors: np.ndarray  # 0, 1, 2 and so on
    queries: Queries
    scores: np.ndarray


class Finding(NamedTuple):
    """How candidates are found, and room for those of a tile of queries."""

    walking: Walking
    noise: Noise
    margin: float
    added: Added
    sketches: Sketches
    found: Candidates
    log: np.ndarray  # (2, some) int64: a count, and then the nodes and the rows that were read; or no room for those


@kernel
def search_graph(bound: Any, rows: np.ndarray, distances: np.ndarray, positions: np.ndarray, work: np.ndarray) -> bool:
    """As `search_few`, where `bound` holds a `Sketching`, a `Finding` and a `Measuring`.

    A query that the graph cannot answer has its last slot unused. Returns whether there is no such query.
    """
    sketching, how, measuring = bound_value(bound)
    found, added, is_whole = how.found, how.added, True
    how.log[0, 0] = how.log[1, 0] = 0
    for first in range(0, len(rows), len(found.counts)):
        count = min(len(found.counts), len(rows) - first)
        sketch_rows(rows[first : first + count], sketching, how.sketches)
        for query in range(count):
            _find_candidates(how, query, work[first + query])
        if len(added.ranges):
            fill_queries(how.sketches, how.walking.residual_cosine, np.bool_(True), added.queries)
            added.ranges[0, 4] = count
            scan_ranges(added.directory, added.ranges, added.visitors, added.queries, found, added.scores)
        for query in range(count):
            row = first + query
            if len(added.ranges):
                tighten(found, query, found.rank, np.bool_(True))
            _log(how.log[1], found.positions[query], item(found.counts, query))
            is_usable = work[row, WALKED] and copy_finite(rows, row, measuring.query)
            if not (
                is_usable
                and measure(found, query, measuring, distances[row : row + 1], positions[row : row + 1], work[row])
            ):
                positions[row, -1], work[row, WALKED], is_whole = NO_POSITION, 0, False
    return is_whole


@inline
def _find_candidates(how: Finding, query: int, work: np.ndarray) -> None:
    """Those rows of its walk that are within the margin of its k-th, unless the walk was cut short or found too few.

    The calibration counts on a walk that ends at the most hops, but not under a filter, or with nearer rows in sight.
    """
    walking, sketches, found, path, k = how.walking, how.sketches, how.found, how.walking.path, how.found.rank
    signed = walk(walking, prepare(sketches, query, walking.residual_cosine, path.tables), k)
    hops = found.scanned[query] = abs(signed)
    norm, kth = item(sketches.norms, query), item(path.best, k - 1)
    _log(how.log[0], path.nodes, hops)
    for field in range(len(work)):
        work[field] = 0
    work[SCANNED], work[CAUTION] = hops, caution_of(stop_terms(walking.stop, norm), path)
    found.counts[query], found.limits[query], found.crowded[query] = 0, -LARGEST_SCORE, item(found.depths, query)
    is_cut_short = hops == walking.stop.most_hops and (len(walking.shown) or item(path.estimates, hops - 1) < kth)
    if signed < 0 or is_cut_short or not kth < INFINITY:
        return
    set_margin(how.margin, how.noise, 0.0, sketches, query, found)
    narrow_margin(found, query, work[CAUTION])
    own, scores, places = found.margins[query], found.scores[query], found.positions[query]
    found.limits[query], work[WALKED] = with_margin(kth - norm, (own[0], own[1], own[2], own[3])), 1
    for at in range(0, hops, LANES):
        values = load(path.distances, at) - norm
        chosen = bits(values <= item(found.limits, query)) & ~(-1 << min(hops - at, LANES))
        found.counts[query] = append(
            scores, places, item(found.counts, query), values, load(path.positions, at), chosen
        )
        if item(found.counts, query) > item(found.depths, query):
            tighten(found, query, k, np.bool_(True))


@inline
def _log(log: np.ndarray, numbers: np.ndarray, count: int) -> None:
    for at in range(count if len(log) > 1 else 0):
        log[0] += 1
        log[log[0]] = item(numbers, at)
