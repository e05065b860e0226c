"""Every row's nearest other rows, by fastidx, PyNNDescent and FAISS, with recall measured on a sample of the rows."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.measure import timed
from tools.bench.harness.run import THREADS
from tools.bench.harness.sweep import around, speed_at, sweep
from tools.bench.harness.truth import Truth, nearest, without_self
from tools.bench.harness.warm import WARM_UP_ROWS, timed_build, warm_up
from tools.bench.harness.workload import RECALL_SLACK, K, Workload
from tools.bench.peers.contender import contender

RECALL = 0.9
SAMPLED_ROWS = 1000
SELF_SEARCH_SECONDS = 60
EXTRAPOLATED_FROM = 50_000
MANY_ROWS = 500_000


def sampled_neighbours(workload: Workload) -> np.ndarray:
    sample = workload.sample(SAMPLED_ROWS)
    return without_self(nearest(workload.base, workload.base[sample], workload.metric, K + 1), sample)


def _truth(workload: Workload, neighbours: np.ndarray) -> tuple[np.ndarray, Truth]:
    sample = workload.sample(SAMPLED_ROWS)
    return sample, Truth(workload.base, workload.base[sample], neighbours, workload.metric)


def with_fastidx(scratch: Path, workload: Workload, neighbours: np.ndarray) -> Steps:
    sample, truth = _truth(workload, neighbours)
    warm_up(scratch, workload).knn_graph(K, recall=RECALL, progress=False)
    build_seconds, index = timed_build(workload.file, scratch / "index", metric=workload.metric)
    seconds, graph = timed(index.knn_graph, K, recall=RECALL, progress=False)
    found = np.full((workload.rows, K), -1)
    found[graph["id"].to_numpy(), graph["rank"].to_numpy()] = graph["neighbor"].to_numpy()
    yield {
        "settings": f"recall={RECALL}",
        "build_seconds": build_seconds,
        "seconds": build_seconds + seconds,
        "recall": truth.recall(found[sample]),
    }


def with_pynndescent(scratch: Path, workload: Workload, neighbours: np.ndarray) -> Steps:
    """A wider graph is a better one: widen it until it reaches the recall. Only the last attempt counts."""
    from pynndescent import NNDescent

    def graph(rows: np.ndarray, width: int) -> np.ndarray:
        return NNDescent(rows, n_neighbors=width, random_state=0, n_jobs=THREADS).neighbor_graph[0]

    sample, truth = _truth(workload, neighbours)
    rows = np.array(workload.for_peer(workload.base))
    graph(rows[:WARM_UP_ROWS], K + 1)
    # The narrowest graphs fall short on many rows, and each attempt takes minutes there.
    for width in (K + 1, 13, 16, 20, 25, 32)[2 if workload.rows > MANY_ROWS else 0 :]:
        seconds, found = timed(graph, rows, width)
        recall = truth.recall(without_self(found[sample, : K + 1], sample))
        yield {"settings": f"n_neighbors={width}", "seconds": seconds, "recall": recall}
        if recall >= RECALL - 2 * RECALL_SLACK:
            return


def best_faiss(measured: dict[str, Figures], rows: int) -> tuple[str, int]:
    """The index and list factor whose build plus self-search the benchmark beside the peers predicts to be quickest."""
    seconds = {
        case: figures["build_seconds"] + rows / speed
        for case, figures in measured.items()
        if case.startswith("faiss") and (speed := speed_at(figures.get("points", []), RECALL))
    }
    name, list_factor = min(seconds, key=seconds.__getitem__, default="faiss-ivf-pq 1").split()
    return name, int(list_factor)


def with_faiss(scratch: Path, workload: Workload, neighbours: np.ndarray, name: str, list_factor: int) -> Steps:
    sample, truth = _truth(workload, neighbours)
    index, rows = (
        contender(name, workload, scratch, list_factor=list_factor),
        np.array(workload.for_peer(workload.base)),
    )
    build_seconds, _ = timed(index.fit, rows)

    def search(count: int, breadth: int, depth: int) -> np.ndarray:
        return without_self(index.search(rows[sample[:count]], K + 1, breadth, depth), sample[:count])

    points = list(
        sweep(search, truth, index.breadths, index.depths(K), subsets=False, enough=RECALL + 2 * RECALL_SLACK)
    )
    point = min(around(points, RECALL), key=lambda point: abs(point.recall - RECALL))
    settings = f"{index.settings}, visiting {point.breadth}, re-ranking {point.depth}"
    if workload.rows / point.speed > SELF_SEARCH_SECONDS:
        rows = rows[workload.sample(EXTRAPOLATED_FROM)]
        settings += f"; search extrapolated from {len(rows):,} random rows"
    seconds, _ = timed(index.search, rows, K + 1, point.breadth, point.depth)
    seconds *= workload.rows / len(rows)
    yield {
        "settings": settings,
        "build_seconds": build_seconds,
        "seconds": build_seconds + seconds,
        "recall": point.recall,
    }
