"""fastidx beside SymphonyQG, IVF-RaBitQ, Glass, ScaNN and FAISS: builds, and queries/s against recall.

python -m tools.bench.peers WORKLOADS_DIR [--workloads ...] [--only fastidx symphonyqg ...] [--report]
"""

from __future__ import annotations

from tools.bench.harness.run import Run, parser_for
from tools.bench.peers.contender import CONTENDERS
from tools.bench.peers.measuring import build_and_sweep


def main() -> None:
    # Children import this module, and their memory should hold neither Numba nor Matplotlib.
    from tools.bench.harness.warm import fill_kernel_cache
    from tools.bench.peers import plots, report

    parser = parser_for(__doc__)
    choices = sorted({*CONTENDERS, *(entry.library for entry in CONTENDERS.values())})
    parser.add_argument("--only", nargs="+", choices=choices, default=choices, help="libraries, or single indexes")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="where fastidx hashes its rows")
    run = Run("peers", parser, ["rabitqlib", "pyglass-portable", "scann", "faiss-cpu"])
    for workload in run.workloads:
        if "fastidx" in run.options.only:
            run.measure("warm-up", workload.name, fill_kernel_cache, workload)
        for name, entry in CONTENDERS.items():
            narrowest, widest = entry.dimensions
            if {name, entry.library} & set(run.options.only) and narrowest < workload.dimension <= widest:
                for factor in entry.list_factors:
                    case = f"{name} {factor}"
                    run.measure(workload.name, case, build_and_sweep, name, workload, run.options.device, factor)
    measured = report.by_workload(run.figures)
    plots.draw(measured, run.options.out)
    run.write_fragment(report.sections(measured))


if __name__ == "__main__":
    main()
