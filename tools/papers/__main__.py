"""python -m tools.papers WORKLOADS_DIR: writes the plots and tables of docs/papers.md."""

from __future__ import annotations

import argparse
from pathlib import Path

from tools.papers import count_sketch, cross_polytope, tensorized, trp
from tools.papers.report import Report

EXPERIMENTS = {
    "counts": (
        count_sketch.recall_by_tables,
        count_sketch.bytes_by_hashes,
        tensorized.collision_laws,
        tensorized.bytes_by_order,
        trp.cosine_errors,
        trp.low_rank_errors,
        cross_polytope.collisions_by_distance,
    ),
    "timings": (count_sketch.time_by_hashes, tensorized.time_by_order),
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.papers", description=__doc__)
    parser.add_argument("workloads", type=Path, help="a folder that holds fashion/ and patches/")
    parser.add_argument("--only", choices=EXPERIMENTS, help="counts are seeded; timings need a quiet machine")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "docs" / "papers")
    arguments = parser.parse_args()
    for name in count_sketch.WORKLOADS:
        if arguments.only != "timings" and not (file := arguments.workloads / name / "base.npy").exists():
            parser.error(f"{file} is missing: make the workloads first")
    arguments.out.mkdir(parents=True, exist_ok=True)
    report = Report(arguments.workloads, arguments.out)
    for kind in [arguments.only] if arguments.only else EXPERIMENTS:
        for experiment in EXPERIMENTS[kind]:
            experiment(report)


if __name__ == "__main__":
    main()
