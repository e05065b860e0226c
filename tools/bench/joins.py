"""`knn_graph` beside PyNNDescent and FAISS, and `pairs` beside a NumPy brute force.

python -m tools.bench.joins WORKLOADS_DIR

Run `tools.bench.peers` first: its figures choose the FAISS index, which is otherwise IVF-PQ fast scan.
"""

from __future__ import annotations

import json
from collections.abc import Iterator

from tools.bench.cases import graph
from tools.bench.cases.pairs import RADIUS, pairs_both_ways
from tools.bench.harness.child import Figures
from tools.bench.harness.markdown import at_least, at_most, cell, ratio, table
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.workload import K

SPEED_UPS = {"PyNNDescent": 3, "FAISS": 2}


def graph_rows(workload: str, libraries: dict[str, Figures]) -> Iterator[list[object]]:
    for name, figures in libraries.items():
        speed_up = ratio(figures.get("seconds"), libraries["fastidx"].get("seconds"))
        against = [f"{SPEED_UPS[name]}×", at_least(speed_up, SPEED_UPS[name], "×")] if name in SPEED_UPS else ["", ""]
        yield [
            workload,
            name,
            *(figures.get(key) for key in ("settings", "recall", "build_seconds", "seconds")),
            *against,
        ]


def pair_rows(figures: Figures) -> Iterator[list[object]]:
    seconds, numpy = figures.get("seconds"), figures.get("numpy_seconds")
    yield ["pairs found", "", figures.get("pairs")]
    sampled = f"{cell(figures.get('sampled_pairs'))} true pairs of {cell(figures.get('sampled_rows'))} random rows"
    yield [f"share found of the {sampled}", "0.95", at_least(figures.get("recall"), 0.95)]
    yield ["false pairs, by float64", "0", at_most(figures.get("false"), 0)]
    yield ["build, s", "", figures.get("build_seconds")]
    yield ["`pairs`, s", "", seconds]
    yield ["blocked NumPy brute force, extrapolated from those rows, s", "", numpy]
    yield [
        "speed-up, build included",
        "10×",
        at_least(ratio(numpy, seconds and seconds + figures["build_seconds"]), 10, "×"),
    ]


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    yield (
        f"The graph of every row's {K} nearest, with recall measured on {graph.SAMPLED_ROWS:,} random rows. fastidx's "
        "time includes reading the file and writing a durable index; the peers work in memory, and neither their "
        "compilation nor the search for their settings is counted."
    )
    header = ["workload", "library", "settings", "recall", "build s", "total s", "target", "fastidx's speed-up"]
    yield table(
        header, (row for group, cases in figures.items() if group != "pairs" for row in graph_rows(group, cases))
    )
    for workload, measured in figures.get("pairs", {}).items():
        yield table([f"`pairs({RADIUS})` on {workload}", "target", "measured"], pair_rows(measured))


def main() -> None:
    run = Run("joins", parser_for(__doc__, ["fashion", "sift", "text"]), ["faiss-cpu", "pynndescent"])
    peers_file = run.options.out / "peers.json"
    peers = json.loads(peers_file.read_text())["figures"] if peers_file.exists() else {}
    for workload in run.workloads:
        if workload.metric == "cosine":
            run.measure("pairs", workload.name, pairs_both_ways, workload)
            continue
        neighbours = graph.sampled_neighbours(workload)
        faiss_index = graph.best_faiss(peers.get(workload.name, {}), workload.rows)
        run.measure(workload.name, "fastidx", graph.with_fastidx, workload, neighbours)
        run.measure(workload.name, "FAISS", graph.with_faiss, workload, neighbours, *faiss_index)
        run.measure(workload.name, "PyNNDescent", graph.with_pynndescent, workload, neighbours)
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
