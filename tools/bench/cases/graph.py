"""Every row's nearest other rows, by fastidx and PyNNDescent, with recall measured on a sample of the rows."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.measure import timed
from tools.bench.harness.run import THREADS
from tools.bench.harness.truth import Truth, nearest, without_self
from tools.bench.harness.warm import WARM_UP_ROWS, compiled_timed, timed_build, warm_up
from tools.bench.harness.workload import RECALL_SLACK, K, Workload

RECALL = 0.9
SAMPLED_ROWS = 1000
MANY_ROWS = 300_000


def sampled_neighbours(workload: Workload) -> np.ndarray:
    sample = workload.sample(SAMPLED_ROWS)
    return without_self(nearest(workload.base, workload.base[sample], workload.metric, K + 1), sample)


def _truth(workload: Workload, neighbours: np.ndarray) -> tuple[np.ndarray, Truth]:
    sample = workload.sample(SAMPLED_ROWS)
    return sample, Truth(workload.base, workload.base[sample], neighbours, workload.metric)


def with_fastidx(scratch: Path, workload: Workload, neighbours: np.ndarray) -> Steps:
    sample, truth = _truth(workload, neighbours)
    warm_up(scratch, workload)
    build_seconds, index = timed_build(workload.file, scratch / "index", metric=workload.metric)
    seconds, graph = compiled_timed(index.knn_graph, K, recall=RECALL, progress=False)
    found = np.full((workload.rows, K), -1)
    found[graph["id"].to_numpy(), graph["rank"].to_numpy()] = graph["neighbor"].to_numpy()
    yield {
        "settings": f"recall={RECALL}",
        "build_seconds": build_seconds,
        "seconds": build_seconds + seconds,
        "recall": truth.recall(found[sample]),
    }
    _, quarter = timed_build(workload.quarter(scratch), scratch / "quarter", metric=workload.metric)
    yield {"quarter_seconds": timed(quarter.knn_graph, K, recall=RECALL, progress=False)[0]}


def with_pynndescent(scratch: Path, workload: Workload, neighbours: np.ndarray) -> Steps:
    """A wider graph is a better one: widen it until it reaches the recall. Only the last attempt counts."""
    from pynndescent import NNDescent

    def graph(rows: np.ndarray, width: int) -> np.ndarray:
        return NNDescent(rows, n_neighbors=width, random_state=0, n_jobs=THREADS).neighbor_graph[0]

    sample, truth = _truth(workload, neighbours)
    rows = np.array(workload.for_peer(workload.base))
    graph(rows[:WARM_UP_ROWS], K + 1)
    # The narrowest graphs fall short on many rows, and each attempt takes minutes there.
    for width in (K + 1, 13, 16, 20, 25, 32, 40, 50)[2 if workload.rows > MANY_ROWS else 0 :]:
        seconds, found = timed(graph, rows, width)
        recall = truth.recall(without_self(found[sample, : K + 1], sample))
        yield {"settings": f"n_neighbors={width}", "seconds": seconds, "recall": recall}
        if recall >= RECALL - 2 * RECALL_SLACK:
            return
