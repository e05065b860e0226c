"""Long walks that are recorded, to find what reach the true neighbours of some queries need."""

from typing import NamedTuple

import numpy as np

from fastidx.arrays import Sketches, Stop
from fastidx.kernels.cpu.graph.hop import prepare
from fastidx.kernels.cpu.graph.walk import (
    NO_FLOOR,
    Path,
    Walking,
    asked_after,
    caution_of,
    forget,
    insert,
    limit_after,
    mark,
    stop_terms,
    walk,
)
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK
from fastidx.kernels.cpu.search.selection import INFINITY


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
        for at in range(walk(how, terms, k, NO_FLOOR)):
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
        terms, needed, done, limit = stop_terms(stop, item(norms, query)), np.float32(0), 0, INFINITY
        for at in range(reaches.shape[1]):
            while at and asked_after(done) <= at:  # the hops that were done when this one was taken
                distance, done = traces.distances[query, done], done + 1
                if distance < item(path.best, max(k, DIFFICULTY_RANK) - 1):
                    insert(path.nearest, distance)
                    insert(path.best, distance)
                limit = max(limit_after(done, k, terms, NO_FLOOR, path), np.float32(1e-30))
            estimate = traces.estimates[query, at]
            reaches[query, at] = estimate * terms[0] / limit if estimate < INFINITY else INFINITY
        for at in range(reaches.shape[1]):
            # A walk passes over a hop that is out of reach, and goes on if those under way offer one that is not.
            own = least = reaches[query, at]
            for later in range(at + 1, min(asked_after(at), reaches.shape[1])):
                least = min(least, reaches[query, later])
            needed = max(needed, least)
            reaches[query, at] = max(needed, own)
        cautions[query] = caution_of(terms, path)
