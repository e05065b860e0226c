"""An index with a graph beside SymphonyQG, and beside the same index without one. They take turns in one process.

python -m tools.bench.graph WORKLOADS_DIR [--workloads ...] [--rows ...]

Ten million rows need 25 GB of disk for a while.
"""

from __future__ import annotations

import functools
import statistics
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

import fastidx
from tools.bench.cases import scale
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.markdown import megabytes, table
from tools.bench.harness.measure import cat_seconds, folder_bytes, make_durable, timed
from tools.bench.harness.run import THREADS, Run, parser_for
from tools.bench.harness.sweep import ladder
from tools.bench.harness.truth import Truth
from tools.bench.harness.warm import timed_build, warm_up
from tools.bench.harness.workload import MANY, K, Workload

TURNS, TURN_SECONDS = 15, 1.0  # at most so many turns, and at least three, for about so long for each search
ASKED = (0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
BITS = (32, 8)
CASES = {"batch at 0.95": (K, 0.95), "batch at 0.99": (K, 0.99), "k = 100": (MANY, 0.95), "one a call": (K, 0.95)}
ALONE = 500  # queries
AS_ASKED = {  # k, recall, whether one query a call, and the share of the rows that pass a filter
    **{case: (*how, case == "one a call", 1) for case, how in CASES.items()},
    "one a call at 0.99": (K, 0.99, True, 1),
    "one a call, k = 100": (MANY, 0.95, True, 1),
    "batch, half pass": (K, 0.95, False, 0.5),
    "batch, a tenth pass": (K, 0.95, False, 0.1),
    "one a call, half pass": (K, 0.95, True, 0.5),
    "one a call, a tenth pass": (K, 0.95, True, 0.1),
}

Search = Callable[[np.ndarray, int, float], np.ndarray]  # of queries, k and a setting


def symphony(scratch: Path, workload: Workload, bits: int) -> tuple[float, Search]:
    """(the seconds from the cached file to a durable index, its search)."""
    import rabitqlib

    cat_seconds(workload.file)
    (folder := scratch / f"symphony-{bits}").mkdir()
    index = rabitqlib.SymqgIndex(workload.dimension, metric=workload.metric, nbits=bits, seed=0)

    def build() -> None:
        index.add(workload.base.reshape(workload.rows, -1), num_threads=THREADS)
        index.save(folder / "index")
        make_durable(folder)

    return timed(build)[0], functools.partial(_symphony_search, index)


def _symphony_search(index: object, queries: np.ndarray, k: int, breadth: float) -> np.ndarray:
    return index.search(queries, k, breadth, num_threads=THREADS if len(queries) > 1 else 1)[0]


def around(call: Callable[[float], np.ndarray], settings: Sequence[float], truth: Truth, recall: float) -> list[tuple]:
    """(setting, measured recall) of the first setting that reaches the recall, and of the one before it."""
    tried = []
    for setting in settings:
        tried.append((setting, truth.recall(call(setting))))
        if tried[-1][1] >= recall:
            return tried[-2:]
    return []


def in_turns(calls: dict[tuple, Callable[[], object]]) -> dict[tuple, float]:
    """The median seconds of each."""
    seconds: dict[tuple, list[float]] = {name: [] for name in calls}
    for turn in range(TURNS):
        for name, call in calls.items():
            seconds[name].append(timed(call)[0])
        if turn >= 2 and sum(map(sum, seconds.values())) > TURN_SECONDS * len(calls):
            break
    return {name: statistics.median(own) for name, own in seconds.items()}


def speeds(searches: dict[str, Search], workload: Workload, case: str) -> dict[str, float | None]:
    """Queries a second at the case's measured recall, read between the two settings around it."""
    (k, recall), queries = CASES[case], workload.queries.reshape(len(workload.queries), -1)
    batches = np.split(queries, len(queries)) if case == "one a call" else [queries]

    def call(name: str, setting: float) -> list[np.ndarray]:
        search = searches[name]
        return [search(batch, k, setting) for batch in batches]

    def settings_of(name: str) -> list[tuple]:
        settings = ASKED if name in ("graph", "buckets") else ladder(k, 4096)
        return around(lambda setting: np.vstack(call(name, setting)), settings, workload.truth(k), recall)

    points = {name: settings_of(name) for name in searches}
    calls = {
        (name, setting): functools.partial(call, name, setting) for name in searches for setting, _ in points[name]
    }
    seconds, out = in_turns(calls), dict.fromkeys(searches)
    for name, own in points.items():
        if own:
            logarithms = np.log([len(queries) / seconds[name, setting] for setting, _ in own])
            out[name] = float(np.exp(np.interp(recall, [measured for _, measured in own], logarithms)))
    return out


def as_asked(scratch: Path, workload: Workload) -> Steps:
    """The speed with a graph over that without. No peer runs here, whose idle threads would slow the call after it."""
    lots, queries = np.random.default_rng(0).random(workload.rows), workload.queries.reshape(len(workload.queries), -1)
    options = {"metric": workload.metric, "progress": False, "metadata": pa.table({"lot": lots}), "keep": "lot"}
    indexes = [fastidx.build(workload.file, scratch / str(graph), graph=graph, **options) for graph in (True, False)]

    def call(index: fastidx.Index, k: int, recall: float, alone: bool, share: float) -> None:
        where = None if share == 1 else f"lot < {share}"
        for batch in np.split(queries[:ALONE], ALONE) if alone else [queries]:
            index.search(batch, k, recall=recall, where=where)

    for case, how in AS_ASKED.items():
        with_graph, without = in_turns({(own,): functools.partial(call, own, *how) for own in indexes}).values()
        yield {case: without / with_graph}


def compare(scratch: Path, workload: Workload) -> Steps:
    warm_up(scratch, workload, graph=True)
    searches: dict[str, Search] = {}
    builds = {}
    for name, graph in ("graph", True), ("buckets", False):
        builds[name], index = timed_build(workload.file, scratch / name, metric=workload.metric, graph=graph)
        searches[name] = lambda queries, k, recall, index=index: index.search(queries, k, recall=recall).ids
    for bits in BITS:
        builds[f"{bits} bits"], searches[f"{bits} bits"] = symphony(scratch, workload, bits)
    yield {"builds": builds, "size": folder_bytes(scratch / "graph") / (4 * workload.rows * workload.dimension)}
    for case in CASES:
        yield {case: speeds(searches, workload, case)}


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    measured = {workload: cases["graph"] for workload, cases in figures.items() if "builds" in cases.get("graph", ())}
    peers = [f"{bits} bits" for bits in BITS]
    yield "## Searches"
    yield (
        "Queries a second at the same measured recall, with k = 10 and recall 0.95 unless the case says otherwise. "
        "SymphonyQG is the faster of `nbits=32` and `nbits=8`."
    )
    rows = []
    for workload, own in measured.items():
        for case in filter(own.__contains__, CASES):
            graph, peer = own[case]["graph"], max(filter(None, map(own[case].get, peers)), default=None)
            ratio = graph and peer and graph / peer
            rows.append([workload, case, graph, own[case]["buckets"], peer, ratio])
    yield table(["workload", "case", "with a graph", "without", "SymphonyQG", "times that"], rows)
    yield "## With a graph and without"
    yield (
        "The speed with a graph over that without one, when both are asked for the case's recall. Where only some rows "
        "pass, a filter picks them at random. Near 1, the search has chosen the buckets."
    )
    asked = {workload: cases["as-asked"] for workload, cases in figures.items() if "as-asked" in cases}
    cases = [case for case in AS_ASKED if any(case in own for own in asked.values())]
    yield table(["case", *asked], [[case, *(own.get(case) for own in asked.values())] for case in cases])
    yield "## Builds"
    yield "Seconds from a cached file to a durable index. The size is over that of the rows as float32."
    rows = []
    for workload, own in measured.items():
        builds, peer = own["builds"], min(map(own["builds"].get, peers))
        rows.append([workload, builds["graph"], builds["buckets"], peer, peer / builds["graph"], own["size"]])
    yield table(["workload", "with a graph", "without", "SymphonyQG", "speed-up", "size"], rows)
    yield "## Scale"
    yield (
        f'The rows are those of [the scale benchmark](scale.md), built with `memory="{scale.GRAPH_BUDGET}"`. Its '
        "peak counts mapped pages. The searches ask for recall 0.95, with the index in the page cache."
    )
    rows = [
        [size, own.get("seconds"), megabytes(own.get("peak_bytes")), *map(own.get, ("recall", "speed", "single_speed"))]
        for size, cases in figures.items()
        if (own := cases.get("scale"))
    ]
    yield table(["size", "build, s", "peak MiB", "recall", "queries/s", "one a call"], rows)


PARTS = {"graph": compare, "as-asked": as_asked}


def main() -> None:
    parser = parser_for(__doc__, ["text", "sentences", "words", "layers", "sift"])
    parser.add_argument("--rows", type=int, nargs="*", default=[10**6, 10**7], help="the sizes of the part on scale")
    parser.add_argument("--only", nargs="+", choices=[*PARTS, "scale"], default=[*PARTS, "scale"])
    parser.set_defaults(limit=1800)
    run = Run("graph", parser, ["rabitqlib"])
    for workload in run.workloads:
        for part, steps in PARTS.items():
            if part in run.options.only:
                run.measure(workload.name, part, steps, workload)
    for rows in run.options.rows if run.workloads and "scale" in run.options.only else ():
        workload = Workload(run.options.folder.resolve() / "sift")
        with tempfile.TemporaryDirectory(prefix="fastidx-scale-") as folder:
            run.measure(f"{rows:,} rows", "data", scale.generate, Path(folder), workload, rows, False)
            run.measure(f"{rows:,} rows", "scale", scale.with_graph, Path(folder), workload)
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
