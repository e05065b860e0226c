"""The tables of the benchmark beside the peers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from tools.bench.harness.child import Figures
from tools.bench.harness.markdown import at_least, at_most, cell, megabytes, ratio, table
from tools.bench.harness.measure import GAIN_TURNS
from tools.bench.harness.sweep import FEWEST_QUERIES, HOPELESS_SECONDS, SUBSET_SECONDS, around, speed_at
from tools.bench.harness.workload import RECALLS
from tools.bench.peers.contender import CONTENDERS, EXACT_QUERIES, SINGLE_CALLS
from tools.workloads import WORKLOADS

Indexes = dict[str, Figures]

METHOD = f"""\
Each index runs in a process of its own. A build goes from the cached .npy file to files made durable with fsync,
without imports or compilation; peak memory is the process's resident peak up to then, mapped pages included.
Every library is given float32; fastidx stores rows of whole numbers in a narrower type where that loses nothing.
Recall is at k = 10 and allows for ties. Queries/s are interpolated on the Pareto front of a sweep over the buckets,
lists or graph candidates visited and the number re-ranked. A sweep ends at recall 0.995, or when a batch takes
{HOPELESS_SECONDS:g} s; a dash is a recall that it did not reach. † marks an index that answers query by query and
needed over {SUBSET_SECONDS:g} s for the batch: it answered only the first queries, {FEWEST_QUERIES} at least.
Exact searches answer the first {EXACT_QUERIES} queries, and one query per call the first {SINGLE_CALLS}.
The gain from two threads is the median of {GAIN_TURNS} turns."""


def by_workload(figures: dict[str, Indexes]) -> dict[str, Indexes]:
    """In a fixed order, whatever the order of the runs."""
    return {
        workload: {name: figures[workload][name] for name in CONTENDERS if name in figures[workload]}
        for workload in WORKLOADS
        if workload in figures
    }


def sections(measured: dict[str, Indexes]) -> Iterator[str]:
    yield "![Queries per second against recall](peers.png)\n\n![Build time, size and memory](peers-build.png)"
    yield METHOD
    columns = [dict(targets(workload, indexes)) for workload, indexes in measured.items()]
    yield "### Targets"
    yield table(["fastidx", *measured], ([name, *(column[name] for column in columns)] for name in columns[0]))
    for workload, indexes in measured.items():
        yield f"### {workload}"
        header = ["index", "settings", "build s", "size MiB", "peak MiB", *(f"queries/s at {r}" for r in RECALLS)]
        yield table(header, (row(name, figures) for name, figures in indexes.items()))
        yield table(["call", "recall", "queries/s"], other_calls(indexes))


def row(name: str, figures: Figures) -> list[object]:
    points = figures.get("points", [])
    subset = any(point.queries < figures["queries"] for recall in RECALLS for point in around(points, recall))
    return [
        CONTENDERS[name].label + " †" * subset,
        figures.get("settings", figures.get("failed")),
        figures.get("build_seconds"),
        megabytes(figures.get("bytes")),
        megabytes(figures.get("peak_bytes")),
        *(speed_at(points, recall) for recall in RECALLS),
    ]


def other_calls(indexes: Indexes) -> Iterator[list[object]]:
    for name, figures in indexes.items():
        label = CONTENDERS[name].label
        for recall, answer in figures.get("asked", {}).items():
            yield [f"{label}, `recall={recall}`", answer["recall"], answer["speed"]]
        if "single" in figures:
            yield from ([f"{label}, one query per call", r, speed_at(figures["single"], r)] for r in RECALLS)
        if "exact_speed" in figures:
            yield [f"{label}, exact", figures["exact_recall"], figures["exact_speed"]]


def targets(workload: str, measured: Indexes) -> Iterator[tuple[str, str]]:
    indexes: Indexes = defaultdict(dict, measured)
    ours, in_place, ivf = indexes["fastidx"], indexes["fastidx-in-place"], "faiss-ivf-flat"

    def builds_faster(peer: str) -> float | None:
        return ratio(indexes[peer].get("build_seconds"), ours.get("build_seconds"))

    def faster(peers: list[str], recall: float, target: float, name: str = "fastidx", curve: str = "points") -> str:
        own = speed_at(indexes[name].get(curve, []), recall)
        best = max((speed_at(indexes[peer].get(curve, []), recall) or 0 for peer in peers), default=0)
        if best and not own and curve in indexes[name]:
            return "not reached: **missed**"
        if own and not best and any(curve in indexes[peer] for peer in peers):
            return "peer did not reach it"
        return at_least(ratio(own, best), target, "×")

    yield "build ≥ 3× as fast as FAISS IVF-Flat", at_least(builds_faster(ivf), 3, "×")
    over_hnsw = builds_faster("faiss-hnsw") if workload in ("sift", "text") else None
    yield "build ≥ 30× as fast as FAISS HNSW (sift, text)", at_least(over_hnsw, 30, "×")
    over_cat = ratio(in_place.get("build_seconds"), in_place.get("cat_seconds")) if workload == "patches" else None
    yield "`copy_vectors=False` build ≤ 4× `cat` (patches)", at_most(over_cat, 4, "×")
    yield "size ≤ 1.35× the float32 vectors", at_most(ratio(ours.get("bytes"), ours.get("vector_bytes")), 1.35, "×")
    yield "search at 0.95 ≥ 5× FAISS IVF-Flat", faster([ivf], 0.95, 5)
    faiss = [name for name, entry in CONTENDERS.items() if entry.library == "faiss"]
    for label, peers, target in ("the best FAISS index", faiss, 2), ("ScaNN", ["scann"], 2), ("LoRANN", ["lorann"], 1):
        for recall in RECALLS:
            yield f"search at {recall} ≥ {target}× {label}", faster(peers, recall, target)
    asked = ours.get("asked", {}).get("0.95")
    cost = asked and ratio(speed_at(ours["points"], asked["recall"]), asked["speed"])
    yield "`recall=0.95` costs ≤ 1.5× the best hand-set effort", at_most(cost, 1.5, "×")
    yield "cross-polytope at 0.9 ≥ 2× FAISS IVF-Flat", faster([ivf], 0.9, 2, "fastidx-cross-polytope")
    for recall in RECALLS:
        yield f"one query per call at {recall} ≥ 1× FAISS IVF-Flat", faster([ivf], recall, 1, curve="single")
    exact = ratio(ours.get("exact_speed"), indexes["faiss-flat"].get("exact_speed"))
    yield "`exact=True` ≥ 1× FAISS Flat", at_least(exact, 1, "×")
    yield "two threads ≥ 1.7× one", at_least(ours.get("thread_gain"), 1.7, "×")
    yield "(the same for SHA-256, which shares nothing)", cell(ours.get("thread_ceiling"))
