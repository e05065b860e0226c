"""Sparse rows beside sparse_dot_topn, bits beside FAISS, and factored tensors beside the same tensors expanded.

python -m tools.bench.forms WORKLOADS_DIR [--forms NAME ...]
"""

from __future__ import annotations

from collections.abc import Iterator

from tools.bench.cases import forms
from tools.bench.cases.structured import CASES, QUERIES, find_planted
from tools.bench.harness.child import Figures
from tools.bench.harness.markdown import megabytes, ratio, table
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.workload import K
from tools.form_workloads import WORKLOADS

WARM_UP_SHARE = 0.25
CASE_OF = {"cosine": forms.sparse, "hamming": forms.bits, "l2": forms.factored}


def sparse_rows(cases: dict[str, Figures]) -> Iterator[list[object]]:
    for name, own in cases.items():
        searches = own["recall"], own["speed"], own["exact_speed"], own["peer_speed"], own["speed"] / own["peer_speed"]
        graph = [own.get(key) for key in ("graph_recall", "graph_seconds", "peer_graph_seconds")]
        total = graph[1] and graph[1] + own["build_seconds"]
        yield [name, own["rows"], own["build_seconds"], *searches, *graph, ratio(graph[2], total)]


def method_rows(cases: dict[str, Figures]) -> Iterator[list[object]]:
    for name, methods in cases.items():
        for method, own in methods.items():
            if method != "failed":
                yield [name, method, own["recall"], own.get("build_seconds"), own["speed"], megabytes(own.get("bytes"))]


def planted_rows(cases: dict[str, Figures]) -> Iterator[list[object]]:
    for form, own in cases.items():
        yield [
            CASES[form],
            *map(own.get, ("rows", "build_seconds", "speed", "found")),
            megabytes(own.get("peak_bytes")),
        ]


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    header = ["workload", "method", "recall", "build s", "queries/s", "index MiB"]
    yield f"Searches are for the {K} nearest at `recall={forms.RECALL}`. A row as near as the true last one is right."
    yield "## Sparse rows"
    yield (
        "`sparse_dot_topn` is exact, and is given the rows already transposed. The graph is every row's nearest, and "
        "its speed-up counts fastidx's build."
    )
    searches = ["recall", "queries/s", "with `exact=True`", "sparse_dot_topn", "speed-up"]
    graph = ["graph recall", "graph s", "sparse_dot_topn s", "speed-up"]
    yield table(["workload", "rows", "build s", *searches, *graph], sparse_rows(figures.get("sparse", {})))
    yield "## Bits"
    yield "FAISS works in memory, and its speed is read off its curve at exactly that recall."
    yield table(header, method_rows(figures.get("bits", {})))
    yield "## Factored tensors"
    yield table(header, method_rows(figures.get("factored", {})))
    yield "## Rows too large to expand"
    yield f"The rows are random, and each of {QUERIES} queries is a disturbed copy of one. The peak includes the input."
    header = ["input", "rows", "build s", "queries/s", "share with that row first", "peak MiB"]
    yield table(header, planted_rows(figures.get("planted", {})))


def main() -> None:
    parser = parser_for(__doc__, [])
    parser.add_argument("--forms", nargs="+", choices=[*WORKLOADS, *CASES], default=[*WORKLOADS, *CASES])
    run = Run("forms", parser, ["sparse_dot_topn", "faiss-cpu"])
    for name in () if run.options.report else run.options.forms:
        if name in CASES:
            for share in WARM_UP_SHARE, 1.0:  # the smaller run compiles the kernels, and the full one takes its place
                run.measure("planted", name, find_planted, name, share)
        elif (folder := run.options.folder.resolve() / name).exists():
            case = CASE_OF[WORKLOADS[name][1]]
            run.measure(case.__name__, name, case, folder)
        else:
            parser.error(f"{folder} is missing: run `python -m tools.form_workloads` first")
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
