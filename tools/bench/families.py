"""Every hash family by its name alone.

python -m tools.bench.families WORKLOADS_DIR
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path

from fastidx.hashing.family import FAMILIES
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.internals import has_means, parameter_bytes
from tools.bench.harness.markdown import ratio, table
from tools.bench.harness.measure import best_timed
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.warm import timed_build, warm_up
from tools.bench.harness.workload import K, Workload

RECALL = 0.9


def each_family(scratch: Path, workload: Workload) -> Steps:
    truth, queries = workload.truth(), workload.queries
    warm_up(scratch, workload)
    for family in FAMILIES:
        seconds, index = timed_build(workload.file, scratch / family, metric=workload.metric, family=family)
        index.search(queries[:64], K, recall=RECALL)  # loads this family's kernels
        search_seconds, hits = best_timed(index.search, queries, K, recall=RECALL)
        figures = {
            "tables": index.info()["tables"],
            "has_means": has_means(index),
            "recall": truth.recall(hits.ids),
            "scanned": hits.stats["scanned"] / len(index),
            "build_seconds": seconds,
            "speed": len(queries) / search_seconds,
            "parameter_bytes": parameter_bytes(index),
        }
        yield {family: figures}
        shutil.rmtree(index.path)


def family_rows(families: Figures) -> Iterator[list[object]]:
    for name, own in families.items():
        if name != "failed":
            order = "centroids" if FAMILIES[name].projection is None else "means" if own["has_means"] else "codes"
            measured = own["recall"], 100 * own["scanned"], own["build_seconds"], own["speed"]
            slower = ratio(families.get("auto", {}).get("speed"), own["speed"])
            yield [f"`{name}`", own["tables"], order, *measured, slower, own["parameter_bytes"]]


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    yield (
        f"Every family by its name alone, at `recall={RECALL}`. A row counts as scanned again for each table that "
        "brings it up. [families.md](../families.md#probing) explains the orders of probing."
    )
    header = ["family", "tables", "probed by", "recall", "% of rows scanned", "build s", "queries/s"]
    for workload, families in figures["families"].items():
        yield f"## {workload}"
        yield table([*header, "times the time of `auto`", "parameter bytes"], family_rows(families))


def main() -> None:
    run = Run("families", parser_for(__doc__, ["fashion", "sentences", "patches"]))
    for workload in run.workloads:
        run.measure("families", workload.name, each_family, workload)
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
