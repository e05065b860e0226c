"""How long fastidx takes to start and to compile, and how fast its kernels are without AVX-512.

python -m tools.bench.startup WORKLOADS_DIR
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.markdown import ratio, table
from tools.bench.harness.measure import best_timed, timed
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.warm import timed_build, warm_up
from tools.bench.harness.workload import K, Workload

ONE_QUERY = "import sys, fastidx, numpy; fastidx.open(sys.argv[1]).search(numpy.load(sys.argv[2]))"
HASWELL_FEATURES = "avx avx2 bmi bmi2 cmov cx16 f16c fma lzcnt movbe popcnt sse sse2 sse3 sse4.1 sse4.2 ssse3 xsave"
TARGETS = {
    "native": {},
    "haswell (AVX2)": {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": ",".join(f"+{feature}" for feature in HASWELL_FEATURES.split()),
    },
}


def python(*arguments: object) -> None:
    subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, check=True)


def start_up(scratch: Path, workload: Workload) -> Steps:
    os.environ["NUMBA_CACHE_DIR"] = str(scratch / "kernels")  # empty, for the processes started from here
    index, query = scratch / "index", scratch / "query.npy"
    np.save(query, workload.queries[:1])

    def build_and_search() -> None:
        python("-m", "fastidx", "build", workload.file, "-o", index, "--metric", workload.metric, "--overwrite")
        python("-m", "fastidx", "search", index, workload.folder / "queries.npy")

    def best_of_three(*arguments: object) -> float:
        return min(timed(python, *arguments)[0] for _ in range(3))

    yield {"help": best_of_three("-m", "fastidx", "--help")}
    yield {"first": timed(build_and_search)[0]}
    yield {"second": timed(build_and_search)[0]}
    yield {"one_query": best_of_three("-c", ONE_QUERY, index, query)}


def build_and_search_speed(scratch: Path, workload: Workload) -> Steps:
    warm_up(scratch, workload)
    build_seconds, index = timed_build(workload.file, scratch / "index", metric=workload.metric)
    seconds, hits = best_timed(index.search, workload.queries, K)
    yield {"build_seconds": build_seconds, "speed": len(hits) / seconds, "recall": workload.truth().recall(hits.ids)}


def start_up_rows(figures: Figures) -> Iterator[list[object]]:
    compiling = figures["first"] - figures["second"] if "second" in figures else None
    yield ["`fastidx --help`", figures.get("help")]
    yield ["a new process imports, opens and answers one query", figures.get("one_query")]
    yield ["the very first `fastidx build` and `fastidx search`", figures.get("first")]
    yield ["of which compiling: the first run less the second", compiling]


def target_rows(workload: str, targets: dict[str, Figures]) -> Iterator[list[object]]:
    for name, figures in targets.items():
        relative = ratio(figures.get("speed"), targets["native"].get("speed"))
        yield [workload, name, *(figures.get(key) for key in ("build_seconds", "recall", "speed")), relative]


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    for workload, measured in figures["start-up"].items():
        yield table([f"on {workload}", "s"], start_up_rows(measured))
    yield "Default build and search, with the kernels compiled for this CPU and for one without AVX-512:"
    rows = (row for group, targets in figures.items() if group != "start-up" for row in target_rows(group, targets))
    yield table(["workload", "compiled for", "build s", "recall", "queries/s", "of native queries/s"], rows)


def main() -> None:
    run = Run("startup", parser_for(__doc__, ["fashion", "sift"]))
    for workload in run.workloads[:1]:
        run.measure("start-up", workload.name, start_up, workload)
    for workload in run.workloads:
        for name, environment in TARGETS.items():
            run.measure(workload.name, name, build_and_search_speed, workload, environment=environment)
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
