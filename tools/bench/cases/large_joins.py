"""The joins on many rows under a memory budget. Each step runs in a process of its own, on files in `work`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import fastidx
from tools.bench.cases.graph import RECALL
from tools.bench.cases.scale import write_rows
from tools.bench.harness.child import Steps
from tools.bench.harness.measure import peak_bytes, timed
from tools.bench.harness.truth import Truth, nearest, without_self
from tools.bench.harness.warm import compiled_timed, timed_build
from tools.bench.harness.workload import K, Workload

BUDGET = "1GB"
SAMPLED_ROWS = 200


def build(scratch: Path, work: Path, workload: Workload, rows: int, radius: float) -> Steps:
    """Also compiles the joins for these rows, since a process that compiles holds on to the compiler's memory."""
    for name, count in ("small", 200_000), ("rows", rows):
        write_rows(work / f"{name}.npy", workload, count, np.random.default_rng(0))
    small = timed_build(work / "small.npy", scratch / "small", metric=workload.metric)[1]
    compiled_timed(small.pairs, radius)
    compiled_timed(small.knn_graph, K, recall=RECALL)
    yield {
        "rows": rows,
        "seconds": timed_build(work / "rows.npy", work / "index", metric=workload.metric, memory=BUDGET)[0],
    }


def pairs(scratch: Path, work: Path, radius: float) -> Steps:
    index = fastidx.open(work / "index")
    seconds, out = timed(index.pairs, radius, memory=BUDGET, out=scratch / "pairs.parquet", progress=False)
    yield {"seconds": seconds, "peak_bytes": peak_bytes(), "results": pq.read_metadata(out).num_rows}


def graph(scratch: Path, work: Path, workload: Workload) -> Steps:
    index = fastidx.open(work / "index")
    seconds, out = timed(
        index.knn_graph, K, recall=RECALL, memory=BUDGET, out=scratch / "graph.parquet", progress=False
    )
    yield {"seconds": seconds, "peak_bytes": peak_bytes(), "results": pq.read_metadata(out).num_rows}
    base, sample = np.load(work / "rows.npy", mmap_mode="r"), np.arange(SAMPLED_ROWS) * (len(index) // SAMPLED_ROWS)
    found = pq.read_table(out, columns=["neighbor"])["neighbor"].to_numpy().reshape(-1, K)[sample]
    true = without_self(nearest(base, base[sample], workload.metric, K + 1), sample)
    yield {"recall": Truth(base, base[sample], true, workload.metric).recall(found)}
