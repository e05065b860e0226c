"""All pairs within a cosine radius, by fastidx and by a blocked NumPy brute force."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.measure import timed
from tools.bench.harness.truth import TIE, distances
from tools.bench.harness.warm import timed_build, warm_up
from tools.bench.harness.workload import Workload

RADIUS = 0.1
SAMPLED_ROWS = 8192
BLOCK_ROWS = 2048


def brute_force(rows: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """(pairs, 2): each sampled unit row with every other row within the radius."""
    pairs = []
    for first in range(0, len(sample), BLOCK_ROWS):
        lefts = sample[first : first + BLOCK_ROWS]
        block = rows[lefts]
        for start in range(0, len(rows), BLOCK_ROWS):
            cosines = block @ rows[start : start + BLOCK_ROWS].T
            left, right = np.divmod(np.flatnonzero(cosines >= 1 - RADIUS), cosines.shape[1])
            pairs.append(np.column_stack([lefts[left], start + right]))
    found = np.concatenate(pairs)
    return found[found[:, 0] != found[:, 1]]


def pairs_both_ways(scratch: Path, workload: Workload) -> Steps:
    base, sample = workload.base, workload.sample(SAMPLED_ROWS)
    warm_up(scratch, workload).pairs(RADIUS, progress=False)
    build_seconds, index = timed_build(workload.file, scratch / "index", metric=workload.metric)
    seconds, found = timed(index.pairs, RADIUS, progress=False)
    left, right = found["left"].to_numpy(), found["right"].to_numpy()
    false = int(np.sum(distances(base, left, base, right, workload.metric) > RADIUS * (1 + TIE)))
    yield {"build_seconds": build_seconds, "seconds": seconds, "pairs": len(found), "false": false}

    sample_seconds, true = timed(brute_force, workload.for_peer(base), sample)
    true = np.unique(np.sort(true, axis=1), axis=0)  # a pair of two sampled rows came up twice
    yield {
        # A whole brute force compares each pair once, which is half of all rows against all rows.
        "numpy_seconds": sample_seconds * workload.rows / len(sample) / 2,
        "sampled_rows": len(sample),
        "sampled_pairs": len(true),
        "recall": float(np.isin(true[:, 0] * workload.rows + true[:, 1], left * workload.rows + right).mean()),
    }
