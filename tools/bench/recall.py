"""Whether `search(recall=r)` delivers r on held-out queries, and how exact the distances are.

python -m tools.bench.recall WORKLOADS_DIR
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fastidx
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.markdown import MISSING, table, verdict
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.truth import Truth, distances, nearest
from tools.bench.harness.workload import RECALL_SLACK, RECALLS, Workload

KS = (1, 10, 100)
CHECKED_QUERIES = 200
MOST_ERROR = 1e-4
SMALLEST_DISTANCE = 1e-9  # between identical rows, float64 itself leaves only rounding


def largest_error(hits: fastidx.Hits, workload: Workload, metric: str) -> float:
    ids = hits.ids[:CHECKED_QUERIES]
    exact = distances(workload.queries, np.indices(ids.shape)[0].ravel(), workload.base, ids.ravel(), metric)
    errors = np.abs(hits.distances[:CHECKED_QUERIES].ravel() - exact)
    return float(np.max(errors / np.maximum(np.abs(exact), SMALLEST_DISTANCE)))


def deliver(scratch: Path, workload: Workload, metric: str) -> Steps:
    base, queries = workload.base, workload.queries
    index = fastidx.build(workload.file, scratch / "index", metric=metric, progress=False)
    same_metric = metric == workload.metric
    neighbours = workload.truth(max(KS)).neighbours if same_metric else nearest(base, queries, metric, max(KS))
    for k in KS:
        truth = Truth(base, queries, neighbours[:, :k], metric)
        answers = [index.search(queries, k, recall=recall) for recall in RECALLS]
        error = max(largest_error(hits, workload, metric) for hits in answers)
        yield {f"k={k}": {"recalls": [truth.recall(hits.ids) for hits in answers], "error": error}}


def rows(measured: dict[str, dict[str, Figures]]) -> Iterator[list[object]]:
    for workload, metrics in measured.items():
        for metric, figures in metrics.items():
            for k in KS:
                if (found := figures.get(f"k={k}")) is None:
                    yield [workload, metric, k, *[MISSING] * (len(RECALLS) + 1)]
                    continue
                recalls = zip(found["recalls"], RECALLS, strict=True)
                delivered = (verdict(f"{got:.3f}", got >= asked - RECALL_SLACK) for got, asked in recalls)
                yield [workload, metric, k, *delivered, verdict(f"{found['error']:.1e}", found["error"] <= MOST_ERROR)]


def main() -> None:
    run = Run("recall", parser_for(__doc__))
    for workload in run.workloads:
        # The text embeddings are stored unnormalised, and their norms vary widely.
        for metric in (workload.metric, "dot") if workload.name == "text" else (workload.metric,):
            run.measure(workload.name, metric, deliver, workload, metric)
    targets = (
        f"Targets: the recall asked for less {RECALL_SLACK}, and distances within {MOST_ERROR:g} of float64, "
        f"relatively. Distances are checked for the first {CHECKED_QUERIES} queries of each search."
    )
    header = ["workload", "metric", "k", *(f"`recall={recall}`" for recall in RECALLS), "largest distance error"]
    run.write_fragment([targets, table(header, rows(run.figures))])


if __name__ == "__main__":
    main()
