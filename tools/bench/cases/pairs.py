"""All pairs within a radius that pairs about 2% of the rows, with recall measured on a sample by brute force."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.measure import timed
from tools.bench.harness.truth import TIE, distances
from tools.bench.harness.warm import compiled_timed, timed_build, warm_up
from tools.bench.harness.workload import Workload

PAIRED_SHARE = 0.02
RECALLS = (0.95, 0.99)
SAMPLED_ROWS = 8192
BLOCK_ROWS = 2048


def nearest_by_brute_force(workload: Workload) -> tuple[np.ndarray, np.ndarray]:
    """(pairs, 2) of each sampled row and its nearest other row, and their distances."""
    rows, sample = workload.for_peer(workload.base), workload.sample(SAMPLED_ROWS)
    doubled, least, nearest = -2 * rows[sample], np.full(len(sample), np.inf), np.zeros(len(sample), np.int64)
    for start in range(0, len(rows), BLOCK_ROWS):
        block, own = rows[start : start + BLOCK_ROWS], slice(*sample.searchsorted([start, start + BLOCK_ROWS]))
        scores = doubled @ block.T
        scores += np.einsum("ij,ij->i", block, block)
        scores[np.arange(own.start, own.stop), sample[own] - start] = np.inf
        better = np.flatnonzero(scores.min(axis=1) < least)
        least[better], nearest[better] = scores[better].min(axis=1), start + scores[better].argmin(axis=1)
    return np.column_stack([sample, nearest]), distances(workload.base, sample, workload.base, nearest, workload.metric)


def sampled_pairs(workload: Workload) -> tuple[float, np.ndarray]:
    """(the radius, (pairs, 2) of the sampled rows that have a neighbour within it and their nearest)."""
    pairs, apart = nearest_by_brute_force(workload)
    radius = float(f"{np.quantile(apart, PAIRED_SHARE):.2g}")
    return radius, np.sort(pairs[apart <= radius * (1 - TIE)], axis=1)


def with_fastidx(scratch: Path, workload: Workload, radius: float, true: np.ndarray) -> Steps:
    warm_up(scratch, workload)
    build_seconds, index = timed_build(workload.file, scratch / "index", metric=workload.metric)
    yield {"radius": radius, "build_seconds": build_seconds, "sampled_pairs": len(true)}
    for recall in RECALLS:
        seconds, found = compiled_timed(index.pairs, radius, recall=recall, progress=False)
        left, right = found["left"].to_numpy(), found["right"].to_numpy()
        false = np.sum(distances(workload.base, left, workload.base, right, workload.metric) > radius * (1 + TIE))
        share = np.isin(true[:, 0] * workload.rows + true[:, 1], left * workload.rows + right).mean()
        yield {str(recall): {"seconds": seconds, "pairs": len(found), "false": int(false), "recall": float(share)}}
    quarter = timed_build(workload.quarter(scratch), scratch / "quarter", metric=workload.metric)[1]
    yield {"quarter_seconds": timed(quarter.pairs, radius, recall=RECALLS[0], progress=False)[0]}
