"""The tree of entry nodes, by which a walk comes from the root to a row near its query.

An entry node stands for no row. Its sketch is the mean of its targets, but its norm is the mean of theirs, so that its
distance from any query is the mean of their distances.
"""

from collections.abc import Iterator

import numpy as np

from fastidx._util.threads import spans
from fastidx.arrays import Sketches
from fastidx.ivf.centroid_tree import k_means, sketched
from fastidx.kernels.cpu.graph.nodes import DEGREE
from fastidx.kernels.cpu.join.records import as_records, as_sketches

_USUAL_TARGETS, _ROUNDS = 20, 4  # more targets make fewer levels, but more groups have to be cut in two [graph]


def entry_levels(
    records: np.ndarray, numbers: np.ndarray, first: int, random: np.random.Generator, threads: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The levels above the nodes with these records and numbers, up to the root. New nodes count from `first`.

    Each is the `records`, `places` and `targets` of `make_nodes`.
    """
    while True:
        below = as_sketches(records)
        groups = _groups(below, random, threads)
        members = np.array([np.resize(group, DEGREE) for group in groups])
        means = sketched(np.array([below.scales[own] @ below.codes[own] / len(own) for own in groups], np.float32))
        means.residuals[:] = [below.residuals[own].mean() for own in groups]
        means.norms[:] = [below.norms[own].mean() for own in groups]
        places = np.column_stack([np.arange(len(groups)) + len(records), members]).astype(np.uint32)
        yield np.concatenate([records, as_records(means)]), places, numbers[members].astype(np.uint32)
        if len(groups) == 1:
            return
        records, numbers, first = as_records(means), np.arange(len(groups)) + first, first + len(groups)


def _groups(sketches: Sketches, random: np.random.Generator, threads: int) -> list[np.ndarray]:
    """Near ones together, and at most DEGREE in each."""
    count = len(sketches.codes)
    if count <= DEGREE:
        return [np.arange(count)]
    labels = k_means([sketches] * _ROUNDS, -(-count // _USUAL_TARGETS), False, random, threads, 0)[1]
    clusters = np.split(labels.argsort(kind="stable"), np.unique(labels, return_counts=True)[1].cumsum()[:-1])
    return [cluster[span] for cluster in clusters for span in spans(len(cluster), DEGREE)]
