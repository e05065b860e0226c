"""A whole search on the graph in one call, a query at a time. It takes the steps of a batch, and gives its answers."""

from typing import Any, NamedTuple

import numpy as np

from fastidx.arrays import Candidates, Sketches
from fastidx.kernels.cpu.encode.sketch import sketch_rows
from fastidx.kernels.cpu.graph.searching import Walking, find_candidates
from fastidx.kernels.cpu.runtime.bound import bound_value
from fastidx.kernels.cpu.runtime.compiler import kernel
from fastidx.kernels.cpu.runtime.loads import item
from fastidx.kernels.cpu.search.few import copy_finite, measure
from fastidx.kernels.cpu.search.scan import clear, scan_ranges, settle
from fastidx.kernels.cpu.search.score import Queries, fill_queries


class Finding(NamedTuple):
    """A walk, a scan of the rows that the graph lacks, and room for one query."""

    walking: Walking
    sketches: Sketches
    found: Candidates
    caution: np.ndarray  # (1,) float64
    no_log: np.ndarray
    directory: np.ndarray
    ranges: np.ndarray  # one for the added rows, or none
    visitor: np.ndarray  # a zero
    queries: Queries
    scores: np.ndarray


@kernel
def walk_few(bound: Any, rows: np.ndarray, distances: np.ndarray, positions: np.ndarray, work: np.ndarray) -> bool:
    """As `search_few`, where `bound` holds a `Sketching`, a `Finding` and a `Measuring`."""
    sketching, how, measuring = bound_value(bound)
    work[0] = work[1] = work[2] = work[3] = 0
    work[4] = len(rows)
    for row in range(len(rows)):
        if not copy_finite(rows, row, measuring.query):
            return False
        sketch_rows(rows[row : row + 1], sketching, how.sketches)
        clear(how.found)
        find_candidates(how.walking, how.sketches, how.found, how.caution, how.no_log)
        if item(how.found.counts, 0) < 0:
            return False
        if len(how.ranges):
            fill_queries(how.sketches, how.walking.residual_cosine, np.bool_(True), how.queries)
            scan_ranges(how.directory, how.ranges, how.visitor, how.queries, how.found, how.scores)
            settle(how.found, how.found.rank)
        if not measure(how.found, measuring, distances[row : row + 1], positions[row : row + 1], work):
            return False
    return True
