"""What grouped hits, exclusions and a greatest distance cost over a plain search, and the recall that they get.

python -m tools.bench.documents WORKLOADS_DIR
"""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import fastidx
from tools.bench.harness.child import Steps
from tools.bench.harness.markdown import table
from tools.bench.harness.measure import timed
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.truth import prepared
from tools.bench.harness.workload import K, Workload

BATCH, JUDGED, TURNS = 2000, 300, 5
CHUNKS, TOPIC_ROWS, LONG_ROWS = 10, 100, 5000
SEEN, SEEN_AMONG, MANY_SEEN = 20, 100, 5000
EARLIER = 10, 20, 100
METHOD = f"""\
Each cell has the time of a batch of {BATCH:,} queries over that of a plain search, and in brackets its recall on
{JUDGED} of them. Both ask for k = {K} at the default recall. The two take turns, and the time is the median of {TURNS}.

The rows and queries are real, and the documents are made up. A *topic* is the rows nearest to one row,
{TOPIC_ROWS} on average, and is dealt out into documents of {CHUNKS} rows. A *tight* document is a whole topic. The
*long* document is the {LONG_ROWS:,} rows nearest to the first query. The hits of an earlier search are the hardest to
exclude, since the rows that it missed are then the true answer."""


def topics(rows: np.ndarray, metric: str, random: np.random.Generator, scratch: Path) -> np.ndarray:
    centres = rows[np.sort(random.choice(len(rows), len(rows) // TOPIC_ROWS, replace=False))]
    return fastidx.build(centres, scratch / "centres", metric=metric, progress=False).search(rows, 1).ids[:, 0]


def dealt(topic: np.ndarray, random: np.random.Generator) -> np.ndarray:
    documents = np.empty(len(topic), np.int64)
    documents[np.lexsort((random.random(len(topic)), topic))] = np.arange(len(topic)) // CHUNKS
    return documents


def recall_of(found: fastidx.Hits, truth: fastidx.Hits) -> float:
    true = truth.ids >= 0
    return float(((truth.ids[:, :, None] == found.ids[: len(truth), None]).any(axis=2) & true).sum() / true.sum())


def costs(scratch: Path, workload: Workload) -> Steps:
    rows, queries, random = workload.base, workload.queries[:BATCH], np.random.default_rng(0)
    topic = topics(rows, workload.metric, random, scratch)
    documents, first = dealt(topic, random), prepared(queries[:1], workload.metric, np.float32)[0]
    flat = prepared(rows, workload.metric, np.float32)
    nearest = np.argsort(np.einsum("ij,ij->i", flat, flat) * (workload.metric != "dot") - 2 * (flat @ first))
    long = documents.copy()
    long[nearest[:LONG_ROWS]] = -1
    columns = pa.table({"doc": documents, "tight": topic, "long": long})
    index = fastidx.build(
        rows, scratch / "index", metric=workload.metric, metadata=columns, keep=columns.column_names, progress=False
    )
    near = index.search(queries, SEEN_AMONG, recall=0.99)
    some = random.permuted(near.ids, axis=1)[:, :SEEN]
    cases: dict[str, dict[str, Any]] = {
        "documents": {"group_by": "doc"},
        "documents, 3 rows of each": {"group_by": "doc", "per_group": 3},
        "documents, one of them long": {"group_by": "long"},
        "tight documents": {"group_by": "tight"},
        f"exclude {SEEN} of the nearest {SEEN_AMONG}": {"exclude": some},
        f"the same, but one query excludes its nearest {MANY_SEEN:,}": {
            "exclude": pa.array([nearest[:MANY_SEEN], *some[1:]])
        },
        **{f"exclude the hits of a search for {k}": {"exclude": index.search(queries, k).ids} for k in EARLIER},
        "a greatest distance": {"max_distance": float(np.median(near.distances[:, K // 2]))},
    }
    for name, options in cases.items():
        judged = {key: value[:JUDGED] if key == "exclude" else value for key, value in options.items()}
        recall = recall_of(index.search(queries, K, **options), index.search(queries[:JUDGED], K, exact=True, **judged))
        turns = (
            timed(index.search, queries, K, **options)[0] / timed(index.search, queries, K)[0] for _ in range(TURNS)
        )
        yield {name: [statistics.median(turns), recall]}


def main() -> None:
    run = Run("documents", parser_for(__doc__, ["sift", "text", "sentences"]))
    for workload in run.workloads:
        run.measure(workload.name, "costs", costs, workload)
    measured = [cases["costs"] for cases in run.figures.values()]
    names = dict.fromkeys(name for figures in measured for name in figures if name != "failed")
    rows = (
        [name, *("{:.1f} ({:.3f})".format(*own[name]) if name in own else None for own in measured)] for name in names
    )
    run.write_fragment([METHOD, table(["search", *run.figures], rows)])


if __name__ == "__main__":
    main()
