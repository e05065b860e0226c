"""Walks for a batch of queries: to find their candidates, and to find what reach their true neighbours need."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Candidates, Sketches, Stop
from fastidx.kernels.cpu.graph.hop import prepare
from fastidx.kernels.cpu.graph.nodes import Nodes
from fastidx.kernels.cpu.graph.walk import AHEAD, Path, caution_of, forget, insert, limit_after, mark, stop_terms, walk
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item, load
from fastidx.kernels.cpu.runtime.masks import bits
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK, Noise, narrow_margin, set_margin
from fastidx.kernels.cpu.search.selection import INFINITY, LARGEST_SCORE, append, tighten, with_margin


class Walking(NamedTuple):
    """A graph as one view has it, the rule of a walk, and one thread's room."""

    nodes: Nodes
    shown: np.ndarray  # int32 words: a bit for each position in the view, or none if all are
    residual_cosine: float
    noise: Noise
    margin: float
    stop: Stop
    path: Path


@kernel
def find_candidates(how: Walking, sketches: Sketches, found: Candidates, cautions: np.ndarray, log: np.ndarray) -> int:
    """Give each query the rows of its walk that are within the margin of its k-th, where k is `found.rank`.

    A count of -1 marks a walk that was cut short, or that found too few rows. Unless the `log` is
    empty, all visited nodes are written there. Returns how many those are.
    """
    path, k, total = how.path, found.rank, 0
    for query in range(len(cautions)):
        terms, norm = prepare(sketches, query, how.residual_cosine, path.tables), item(sketches.norms, query)
        hops = found.scanned[query] = walk(how.nodes, how.shown, terms, k, how.stop, path)
        for at in range(hops if len(log) else 0):
            log[total + at] = item(path.nodes, at)
        total += hops
        cautions[query] = caution_of(stop_terms(how.stop, norm), path)
        set_margin(how.margin, how.noise, 0.0, sketches, query, found)
        narrow_margin(found, query, cautions[query])
        own, kth = found.margins[query], item(path.best, k - 1)
        limit = with_margin(kth - norm, (item(own, 0), item(own, 1), item(own, 2), item(own, 3)))
        scores, positions, count, depth = found.scores[query], found.positions[query], 0, item(found.depths, query)
        for at in range(0, hops, LANES):
            values = load(path.distances, at) - norm
            chosen = bits(values <= limit) & ~(-1 << min(hops - at, LANES))
            count = found.counts[query] = append(scores, positions, count, values, load(path.positions, at), chosen)
            if count > depth:
                tighten(found, query, k, np.bool_(True))
                count = item(found.counts, query)
        found.limits[query] = limit
        if hops == how.stop.most_hops or kth == INFINITY:
            found.counts[query], found.limits[query] = -1, -LARGEST_SCORE
    return total


class Traces(NamedTuple):
    """Each query's `Path`, as (queries, most hops). Past its end, estimates are infinite."""

    nodes: np.ndarray
    estimates: np.ndarray
    distances: np.ndarray
    positions: np.ndarray


@kernel
def trace(how: Walking, sketches: Sketches, k: int, skipped: np.ndarray, out: Traces) -> None:
    """Walk as if each query's `skipped` nodes were not there. A negative one is none."""
    path = how.path
    for query in range(len(skipped)):
        for node in skipped[query]:
            if node >= 0:
                mark(path.visited, node)
        terms = prepare(sketches, query, how.residual_cosine, path.tables)
        for at in range(walk(how.nodes, how.shown, terms, k, how.stop, path)):
            out.nodes[query, at], out.estimates[query, at] = item(path.nodes, at), item(path.estimates, at)
            out.distances[query, at], out.positions[query, at] = item(path.distances, at), item(path.positions, at)
        for node in skipped[query]:
            path.visited[max(node, 0) >> 3] = 0


@kernel
def find_reaches(
    traces: Traces, norms: np.ndarray, k: int, stop: Stop, path: Path, reaches: np.ndarray, cautions: np.ndarray
) -> None:
    """Fill (queries, most hops) with the least reach at which a walk for k rows makes each hop of its trace."""
    for query in range(len(reaches)):
        forget(path)
        terms, needed = stop_terms(stop, item(norms, query)), np.float32(0)
        for at in range(reaches.shape[1]):
            estimate, known = traces.estimates[query, at], at + 1 - AHEAD  # the hops that were done when it was taken
            if estimate == INFINITY:
                needed = INFINITY
            elif known > 0:
                if traces.distances[query, known - 1] < item(path.best, max(k, DIFFICULTY_RANK) - 1):
                    insert(path.nearest, traces.distances[query, known - 1])
                    insert(path.best, traces.distances[query, known - 1])
                limit = max(limit_after(known, k, terms, path), np.float32(1e-30))
                needed = max(needed, np.float32(estimate * terms[0] / limit))
            reaches[query, at] = needed
        cautions[query] = caution_of(terms, path)
