"""Whether `search(recall=r)` delivers r on held-out queries, in a batch and alone, and how exact the distances are.

python -m tools.bench.recall WORKLOADS_DIR
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fastidx
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.markdown import table
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.truth import Truth, distances, nearest
from tools.bench.harness.workload import RECALLS, Workload

KS = (1, 10, 100)
CHECKED_QUERIES = 200
SMALLEST_DISTANCE = 1e-9  # between identical rows, float64 itself leaves only rounding
UNCHECKED_BATCH = 100  # too small to check itself, so its queries get the answers that they would get alone
CLUMPS, COPIES, COPY_NOISE = 12_000, 8, 0.02
CASES = {"text": ["dot"], "sentences": ["clumps"], "fashion": ["group left out"]}
GRAPH = "graph"
METHOD = f"""\
Each cell is the recall of the 2,000 queries as one batch, and then of the same queries without the check that a
large batch makes on itself, which is what they get one per call. No index was tuned. The error is the largest
relative difference from a float64 distance, over the hits of the first queries.

*Dot* ranks the text embeddings, whose lengths vary widely, by inner product. *Clumps* is {CLUMPS:,} rows with {COPIES}
slightly disturbed copies of each. *Group left out* searches with the tenth of the images that lie furthest along
the first principal direction, in an index of the others."""

Case = tuple[np.ndarray, np.ndarray, str]  # rows, queries, metric


def varied(workload: Workload, case: str) -> Case:
    base, queries, random = workload.base, workload.queries, np.random.default_rng(0)
    if case == "dot":
        return base, queries, "dot"
    if case == "clumps":
        rows = base[workload.sample(CLUMPS)].repeat(COPIES, axis=0)
        return rows + COPY_NOISE * rows.std() * random.standard_normal(rows.shape, np.float32), queries, workload.metric
    # The tenth of the rows that lie furthest along the first principal direction.
    flat = base.reshape(len(base), -1)
    sample = flat[workload.sample(2000)]
    along = flat @ np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][0]
    left_out = along > np.quantile(along, 0.9)
    return base[~left_out], base[left_out][: len(queries)], workload.metric


def deliver(scratch: Path, workload: Workload, case: str, graph: bool) -> Steps:
    base, queries, metric = varied(workload, case) if case else (workload.base, workload.queries, workload.metric)
    index = fastidx.build(
        base if case else workload.file, scratch / "index", metric=metric, graph=graph, progress=False
    )
    neighbours = nearest(base, queries, metric, max(KS)) if case else workload.truth(max(KS)).neighbours
    for k in KS:
        truth, batch, alone, errors = Truth(base, queries, neighbours[:, :k], metric), [], [], []
        for recall in RECALLS:
            hits = index.search(queries, k, recall=recall)
            parts = np.array_split(queries, -(-len(queries) // UNCHECKED_BATCH))
            batch.append(truth.recall(hits.ids))
            alone.append(truth.recall(np.concatenate([index.search(part, k, recall=recall).ids for part in parts])))
            ids = hits.ids[: CHECKED_QUERIES * 10 // max(k, 10)]
            exact = distances(queries, np.indices(ids.shape)[0].ravel(), base, ids.ravel(), metric)
            gaps = np.abs(hits.distances[: len(ids)].ravel() - exact) / np.maximum(np.abs(exact), SMALLEST_DISTANCE)
            errors.append(float(gaps.max()))
        yield {f"k={k}": {"batch": batch, "alone": alone, "error": max(errors)}}


def rows(measured: dict[str, dict[str, Figures]]) -> Iterator[list[object]]:
    for workload, cases in measured.items():
        for case, figures in cases.items():
            for k in KS:
                if found := figures.get(f"k={k}"):
                    pairs = (
                        f"{batch:.3f}, {alone:.3f}" for batch, alone in zip(found["batch"], found["alone"], strict=True)
                    )
                    yield [f"{workload}, {case}".strip(", "), k, *pairs, f"{found['error']:.0e}"]


def main() -> None:
    run = Run("recall", parser_for(__doc__))
    for workload in run.workloads:
        for case in "", *CASES.get(workload.name, []):
            run.measure(workload.name, case, deliver, workload, case, False)
            if case != "dot":
                run.measure(workload.name, f"{case}, {GRAPH}".strip(", "), deliver, workload, case, True)
    header = ["workload", "k", *(f"`recall={recall}`" for recall in RECALLS), "distance error"]
    run.write_fragment([METHOD, table(header, rows(run.figures))])


if __name__ == "__main__":
    main()
