"""Ten million rows in bounded memory: build, search, compact, export, and Dask. Needs 25 GB of disk for a while.

python -m tools.bench.scale WORKLOADS_DIR [--rows N]
"""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from tools.bench.cases import scale as steps
from tools.bench.harness.child import Figures
from tools.bench.harness.markdown import at_least, at_most, cell, megabytes, ratio, table
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.warm import fill_kernel_cache
from tools.bench.harness.workload import RECALL_SLACK, Workload

GROWTH = 10
DEFAULT_RECALL = 0.95
MOST_MEGABYTES = steps.BUDGET_MEGABYTES + 300
NPY, PARQUET = "build from .npy", "build from Parquet"
SEGMENTED, COMPACTED = "search as built", "search after compact"
ONE_WORKER, TWO_WORKERS = "build on 1 Dask worker", "build on 2 Dask workers"


def measure(run: Run, size: str, workload: Workload, rows: int) -> None:
    with tempfile.TemporaryDirectory(prefix="fastidx-scale-") as folder:
        work = Path(folder)
        run.measure(size, "data", steps.generate, work, workload, rows)
        run.measure(size, PARQUET, steps.build, work, workload, "rows.parquet", False)
        (work / "rows.parquet").unlink(missing_ok=True)
        run.measure(size, NPY, steps.build, work, workload, "rows.npy", True)
        # At the small size these also compile their kernels, which would add to the peaks at the large one.
        run.measure(size, SEGMENTED, steps.search, work, workload)
        run.measure(size, "export", steps.export, work)
        run.measure(size, "compact", steps.compact, work)
        run.measure(size, COMPACTED, steps.search, work, workload)
        if size == "large":
            for case, workers in (TWO_WORKERS, 2), (ONE_WORKER, 1):
                run.measure(size, case, steps.build_on_cluster, work, workload, workers)


def step_rows(cases: dict[str, Figures]) -> Iterator[list[object]]:
    for case, figures in cases.items():
        if case != "data":
            others = (figures.get(key) for key in ("segments", "recall", "speed", "cold_speed"))
            yield [
                cases["data"].get("rows"),
                case,
                figures.get("seconds"),
                megabytes(figures.get("peak_bytes")),
                *others,
            ]


def target_rows(small: dict[str, Figures], large: dict[str, Figures]) -> Iterator[list[object]]:
    for case in NPY, PARQUET, "compact", "export":
        peak = megabytes(large[case].get("peak_bytes"))
        yield [f"{case}: peak memory ≤ {MOST_MEGABYTES} MiB", at_most(peak, MOST_MEGABYTES, " MiB")]
    for case in NPY, PARQUET:
        growth = ratio(large[case].get("seconds"), small[case].get("seconds"))
        yield [f"{case}: time ≤ 13× that of a tenth of the rows", at_most(growth, 13, "×")]
        least = DEFAULT_RECALL - RECALL_SLACK
        yield [f"{case}: recall ≥ {least:g}, asked for {DEFAULT_RECALL}", at_least(large[case].get("recall"), least)]
    slowdown = ratio(large[COMPACTED].get("speed"), large[SEGMENTED].get("speed"))
    yield ["search over the segments takes ≤ 1.5× the compacted index's time", at_most(slowdown, 1.5, "×")]
    two_workers = large[TWO_WORKERS].get("seconds")
    yield [
        "two Dask workers take ≤ 1.3× a local build's time",
        at_most(ratio(two_workers, large[NPY].get("seconds")), 1.3, "×"),
    ]
    yield ["speed-up of two workers over one (no target)", ratio(large[ONE_WORKER].get("seconds"), two_workers)]


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    small, large = (defaultdict(dict, figures.get(size, {})) for size in ("small", "large"))
    yield (
        f"The rows are the workload's, repeated with their dimensions shifted and with noise of ±{steps.NOISE:g}: "
        f"{cell(megabytes(large['data'].get('bytes')))} MiB of float32, as .npy and as Parquet of one row group. "
        f'Every write has `memory="{steps.BUDGET}"`, and its peak counts mapped pages. Recall is measured on '
        f"{steps.TRUTH_QUERIES} queries against a NumPy brute force. A cold search opens the index and answers the "
        "batch after its files were dropped from the page cache. Dask workers have one thread each, on loopback."
    )
    header = ["rows", "step", "s", "peak MiB", "segments", "recall", "queries/s", "cold queries/s"]
    yield table(header, [*step_rows(small), *step_rows(large)])
    yield table([f"target at {cell(large['data'].get('rows'))} rows", "measured"], target_rows(small, large))


def main() -> None:
    parser = parser_for(__doc__, ["sift"])
    parser.add_argument("--rows", type=int, default=10_000_000, help="the large size; the small one is a tenth of it")
    run = Run("scale", parser, ["distributed"])
    for workload in run.workloads[:1]:
        run.measure("warm-up", workload.name, fill_kernel_cache, workload)
        measure(run, "small", workload, run.options.rows // GROWTH)
        measure(run, "large", workload, run.options.rows)
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
