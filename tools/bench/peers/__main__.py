"""fastidx beside FAISS, ScaNN, LoRANN and LanceDB: build time, size, memory, and queries/s against recall.

python -m tools.bench.peers WORKLOADS_DIR [--workloads ...] [--only fastidx faiss-hnsw ...] [--report]
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.measure import folder_bytes, peak_bytes
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.sweep import sweep
from tools.bench.harness.workload import K, Workload
from tools.bench.peers.contender import CONTENDERS, contender


def build_and_sweep(scratch: Path, name: str, workload: Workload, device: str) -> Steps:
    index = contender(name, workload, scratch, device)
    yield {"shape": workload.base.shape, "vector_bytes": workload.base.nbytes, "queries": len(workload.queries)}
    seconds = index.build(folder := scratch / "index")
    yield {"settings": index.settings, "build_seconds": seconds}
    yield {"bytes": folder_bytes(folder), "peak_bytes": peak_bytes()}

    def search(count: int, breadth: int, depth: int) -> np.ndarray:
        return index.search(workload.queries[:count], K, breadth, depth)

    points = []
    if index.breadths:
        for point in sweep(search, workload.truth(), index.breadths, index.depths, not index.gains_from_batches):
            points.append(point)
            yield {"points": points}
    yield from index.extras(points)


def main() -> None:
    # Children import this module, and their memory should hold neither Numba nor Matplotlib.
    from tools.bench.harness.warm import fill_kernel_cache
    from tools.bench.peers import plots, report

    parser = parser_for(__doc__)
    choices = sorted({*CONTENDERS, *(entry.library for entry in CONTENDERS.values())})
    parser.add_argument("--only", nargs="+", choices=choices, default=choices, help="libraries, or single indexes")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="where fastidx hashes its rows")
    run = Run("peers", parser, ["faiss-cpu", "scann", "lorann", "lancedb"])
    for workload in run.workloads:
        if "fastidx" in run.options.only:
            run.measure("warm-up", workload.name, fill_kernel_cache, workload, "cross-polytope")
        for name, entry in CONTENDERS.items():
            narrowest, widest = entry.dimensions
            if {name, entry.library} & set(run.options.only) and narrowest < workload.dimension <= widest:
                run.measure(workload.name, name, build_and_sweep, name, workload, run.options.device)
    measured = report.by_workload(run.figures)
    plots.draw(measured, run.options.out)
    run.write_fragment(report.sections(measured))


if __name__ == "__main__":
    main()
