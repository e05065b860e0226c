"""A whole search on the graph in one call: sketch, walk, scan the rows that the graph lacks, and re-rank."""

from typing import Any, NamedTuple

import numpy as np

from fastidx.arrays import NO_POSITION, Candidates, Sketches
from fastidx.kernels.cpu.encode.sketch import sketch_rows
from fastidx.kernels.cpu.graph.hop import prepare
from fastidx.kernels.cpu.graph.nodes import usual_edge
from fastidx.kernels.cpu.graph.walk import NO_FLOOR, USUAL_FLOOR, Walking, caution_of, floor_terms, stop_terms, walk
from fastidx.kernels.cpu.runtime.bound import bound_value
from fastidx.kernels.cpu.runtime.compiler import inline, kernel
from fastidx.kernels.cpu.runtime.loads import item, load, store
from fastidx.kernels.cpu.runtime.masks import bits
from fastidx.kernels.cpu.runtime.simd import LANES, splat
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK
from fastidx.kernels.cpu.search.few import CAUTION, SCANNED, WALKED, copy_finite, measure
from fastidx.kernels.cpu.search.margins import (
    SWING,
    Noise,
    floor_above,
    is_blurred,
    narrow_margin,
    set_margin,
    with_margin,
)
from fastidx.kernels.cpu.search.scan import scan_ranges
from fastidx.kernels.cpu.search.score import Queries, fill_queries
from fastidx.kernels.cpu.search.selection import INFINITY, LARGEST_SCORE, append, ranked_score, tighten
from fastidx.kernels.cpu.search.tree import least_place

_LOST = 3  # times the squared length of the edges: a lower one sends more unlike queries to the buckets [graph]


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
    care: float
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
                kth = ranked_score(found, query, found.rank)
                _leave_if_cut_off(found, query, kth, item(how.sketches.norms, query), work[row])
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
    """Those rows of its walk that are within the margin of its k-th, unless the walk is not to be trusted."""
    walking, sketches, found, path, k = how.walking, how.sketches, how.found, how.walking.path, how.found.rank
    terms, scores, places = found.margins[query], found.scores[query], found.positions[query]
    set_margin(how.margin, how.care, how.noise, sketches, query, terms)
    floor = NO_FLOOR if item(terms, SWING) == INFINITY else floor_terms(terms)  # a foreign query is given up anyway
    signed = walk(walking, prepare(sketches, query, walking.residual_cosine, path.tables), k, floor)
    hops = found.scanned[query] = abs(signed)
    norm, kth = item(sketches.norms, query), item(path.best, k - 1)
    _log(how.log[0], path.nodes, hops)
    for field in range(len(work)):
        work[field] = 0
    work[SCANNED], work[CAUTION] = hops, caution_of(stop_terms(walking.stop, norm), path)
    found.counts[query], found.limits[query], found.crowded[query] = 0, -LARGEST_SCORE, item(found.depths, query)
    # The calibration counts on a walk that ends at the most hops, but not under a filter, or with nearer rows in sight.
    is_cut_short = hops == walking.stop.most_hops and (
        len(walking.shown) > 0 or item(path.estimates, hops - 1) < kth or _is_lost(how, query, hops - 1)
    )
    if signed < 0 or is_cut_short or not kth < INFINITY:
        return
    narrow_margin(terms, work[CAUTION])
    store(path.distances, hops, splat(INFINITY))
    nearest = least_place(path.distances, (hops + LANES - 1) & -LANES)
    if is_blurred(item(path.nearest, DIFFICULTY_RANK - 1) - norm, terms) or _is_lost(how, query, nearest):
        work[CAUTION] = 1
        return
    found.limits[query], work[WALKED] = with_margin(kth - norm, terms), 1
    for at in range(0, hops, LANES):
        values = load(path.distances, at) - norm
        chosen = bits(values <= item(found.limits, query)) & ~(-1 << min(hops - at, LANES))
        found.counts[query] = append(
            scores, places, item(found.counts, query), values, load(path.positions, at), chosen
        )
        if item(found.counts, query) > item(found.depths, query):
            tighten(found, query, k, np.bool_(True))
    _leave_if_cut_off(found, query, kth - norm, norm, work)


@inline
def _leave_if_cut_off(found: Candidates, query: int, ranked: np.float32, norm: np.float32, work: np.ndarray) -> None:
    """The buckets can deepen a full list whose k-th score, `ranked`, says little."""
    is_full = item(found.counts, query) >= item(found.depths, query)
    if is_full and floor_above(ranked, found.margins[query]) > 2 * USUAL_FLOOR * (ranked + norm):
        found.counts[query] = work[WALKED] = 0


@inline
def _is_lost(how: Finding, query: int, place: int) -> bool:
    """Whether the query is far outside the rows around a node of its path. No edge may lead to its own cluster."""
    path, residual = how.walking.path, item(how.sketches.residuals, query)
    edge = usual_edge(how.walking.nodes, item(path.nodes, place), how.sketches.codes.shape[1])
    return INFINITY > item(path.distances, place) > _LOST * (edge + residual * residual)


@inline
def _log(log: np.ndarray, numbers: np.ndarray, count: int) -> None:
    for at in range(count if len(log) > 1 else 0):
        log[0] += 1
        log[log[0]] = item(numbers, at)
