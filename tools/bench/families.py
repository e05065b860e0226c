"""Every hash family by its name alone, and the inputs that are never made dense.

python -m tools.bench.families WORKLOADS_DIR
"""

from __future__ import annotations

import shutil
from collections.abc import Iterator
from pathlib import Path

from fastidx.hashing.family import FAMILIES
from tools.bench.cases.structured import CASES, QUERIES, find_planted
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.internals import parameter_bytes
from tools.bench.harness.markdown import at_least, at_most, megabytes, table
from tools.bench.harness.measure import best_timed
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.warm import timed_build, warm_up
from tools.bench.harness.workload import RECALL_SLACK, K, Workload

RECALL = 0.9
MOST_SCANNED_PERCENT = 25
LEAST_FOUND = 0.95
WARM_UP_SHARE = 0.25


def each_family(scratch: Path, workload: Workload) -> Steps:
    truth, queries = workload.truth(), workload.queries
    warm_up(scratch, workload)
    for family in FAMILIES:
        seconds, index = timed_build(workload.file, scratch / family, metric=workload.metric, family=family)
        index.search(queries[:64], K, recall=RECALL)  # loads this family's kernels
        search_seconds, hits = best_timed(index.search, queries, K, recall=RECALL)
        figures = {
            "tables": index.info()["tables"],
            "recall": truth.recall(hits.ids),
            "scanned": hits.stats["scanned"] / len(index),
            "build_seconds": seconds,
            "speed": len(queries) / search_seconds,
            "parameter_bytes": parameter_bytes(index),
        }
        yield {family: figures}
        shutil.rmtree(index.path)


def family_table(families: Figures) -> str:
    header = ["family", "tables", "recall", "rows scanned", "build s", "queries/s", "parameter bytes"]
    rows = (
        [
            f"`{name}`",
            figures["tables"],
            at_least(figures["recall"], RECALL - RECALL_SLACK),
            at_most(100 * figures["scanned"], MOST_SCANNED_PERCENT, "%"),
            *(figures[key] for key in ("build_seconds", "speed", "parameter_bytes")),
        ]
        for name, figures in families.items()
        if name != "failed"
    )
    return table(header, rows)


def structured_table(cases: dict[str, Figures]) -> str:
    header = ["input", "rows", "family", "build s", "queries/s", "planted row first", "peak memory"]
    rows = (
        [
            CASES[form],
            *(figures.get(key) for key in ("rows", "family", "build_seconds", "speed")),
            at_least(figures.get("found"), LEAST_FOUND),
            at_most(megabytes(figures.get("peak_bytes")), 1024, " MiB"),
        ]
        for form, figures in cases.items()
    )
    return table(header, rows)


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    for workload, families in figures.get("families", {}).items():
        yield (
            f"Every family on {workload}, at `recall={RECALL}`. Targets: that recall less {RECALL_SLACK}, from at most "
            f"{MOST_SCANNED_PERCENT}% of the rows, a row counting again for each table that brings it up."
        )
        yield family_table(families)
    yield (
        f"Random structured rows with default settings, and {QUERIES} queries that are each a disturbed copy of one. "
        f"Targets: that row comes first for {LEAST_FOUND:.0%} of them, in under 1 GiB, the input included."
    )
    yield structured_table(figures.get("structured", {}))


def main() -> None:
    parser = parser_for(__doc__, ["fashion"])
    parser.add_argument("--share", type=float, default=1.0, help="of the structured rows, for a quick trial")
    run = Run("families", parser)
    for workload in run.workloads:
        run.measure("families", workload.name, each_family, workload)
    for form in () if run.options.report else CASES:
        # A smaller run compiles the kernels, and the full one takes its place.
        for share in WARM_UP_SHARE * run.options.share, run.options.share:
            run.measure("structured", form, find_planted, form, share)
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
