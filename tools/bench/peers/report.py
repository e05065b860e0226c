"""The tables of the benchmark beside the peers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from tools.bench.harness.child import Figures
from tools.bench.harness.markdown import MISSING, cell, megabytes, ratio, table
from tools.bench.harness.measure import GAIN_TURNS
from tools.bench.harness.sweep import FEWEST_QUERIES, HOPELESS_SECONDS, SUBSET_SECONDS, speed_at
from tools.bench.harness.workload import MANY, MANY_RECALL, RECALLS, K
from tools.bench.peers.contender import CONTENDERS, EXACT_QUERIES, TRAINING_ROWS_PER_LIST, VERY_WIDE, WIDE
from tools.workloads import WORKLOADS

Indexes = dict[str, Figures]

CURVES = ("points", "many", "single")
SPEEDS = {  # a title: (a curve, the recall at which it is read)
    **{f"batch at {recall}": ("points", recall) for recall in RECALLS},
    f"batch at {MANY_RECALL}, k = {MANY}": ("many", MANY_RECALL),
    "one query per call at 0.95": ("single", 0.95),
}
METHOD = f"""\
Each index runs in a process of its own. A build goes from the cached .npy file to files made durable with fsync,
without imports or compilation. Peak memory is the process's resident peak up to then, mapped pages included.
Every library is given float32. fastidx stores rows of whole numbers in a narrower type where that loses nothing.

Speeds are in queries/s, at the recall that was delivered. Recall allows for ties, and k is {K} unless it is stated.
A batch uses two threads, and one query per call uses one. For fastidx the sweep is over `recall=`, so it includes
the check that a batch makes on itself. For a peer it is over the lists or graph candidates visited and the number
re-ranked, and the time to normalise its queries is not counted. Speeds are interpolated on the Pareto front of the
sweep. A sweep ends when a batch takes {HOPELESS_SECONDS:g} s, and a dash is a recall that it did not reach. An index
that answers query by query, and would need over {SUBSET_SECONDS:g} s for the batch, answers only the first queries,
{FEWEST_QUERIES} at least. Exact searches answer the first {EXACT_QUERIES}. The gain from two threads is the median of
{GAIN_TURNS} turns.

An index with lists trains on {TRAINING_ROWS_PER_LIST} rows for each. Apart from IVF-Flat, it is built with √n
and with 4√n lists. Each speed is the better of the two, and the other columns are those of the one that is faster
at 0.95. To keep the run short, ScaNN is left out above {WIDE} dimensions, and Glass above {VERY_WIDE:,}."""


def by_workload(figures: dict[str, Indexes]) -> dict[str, Indexes]:
    """In a fixed order, whatever the order of the runs, and with one entry for all the builds of an index."""
    measured: dict[str, Indexes] = {workload: {} for workload in WORKLOADS if workload in figures}
    for workload, indexes in measured.items():
        for name in CONTENDERS:
            if builds := [own for case, own in figures[workload].items() if case.split()[0] == name]:
                best = max(builds, key=lambda own: speed_at(own.get("points", []), 0.95) or 0)
                indexes[name] = best | {key: [point for own in builds for point in own.get(key, [])] for key in CURVES}
    return measured


def sections(measured: dict[str, Indexes]) -> Iterator[str]:
    yield "![Queries per second against recall, in batches](peers.png)"
    yield "![Queries per second against recall, one query per call](peers-single.png)"
    yield "![Build time, size and memory](peers-build.png)"
    yield METHOD
    columns = [dict(ratios(indexes)) for indexes in measured.values()]
    yield "### fastidx against the others"
    yield table(["", *measured], ([name, *(column[name] for column in columns)] for name in columns[0]))
    for workload, indexes in measured.items():
        yield f"### {workload}"
        header = ["index", "settings", "build s", "size MiB", "peak MiB", *SPEEDS, "exact"]
        yield table(header, (row(name, figures) for name, figures in indexes.items()))


def row(name: str, figures: Figures) -> list[object]:
    return [
        CONTENDERS[name].label,
        figures.get("settings", figures.get("failed")),
        figures.get("build_seconds"),
        megabytes(figures.get("bytes")),
        megabytes(figures.get("peak_bytes")),
        *(speed_at(figures[curve], recall) for curve, recall in SPEEDS.values()),
        figures.get("exact_speed"),
    ]


def ratios(measured: Indexes) -> Iterator[tuple[str, str]]:
    indexes: Indexes = defaultdict(dict, measured)
    ours, peers = indexes["fastidx"], [name for name in measured if CONTENDERS[name].library != "fastidx"]

    def times(value: float | None) -> str:
        return MISSING if value is None else f"{cell(value)}×"

    def speed(name: str, curve: str, recall: float) -> float | None:
        return speed_at(indexes[name].get(curve, []), recall)

    for title, read_at in SPEEDS.items():
        best = max(peers, key=lambda name: speed(name, *read_at) or 0, default="")
        faster = ratio(speed("fastidx", *read_at), speed(best, *read_at))
        yield f"speed over the best peer: {title}", times(faster) + (f" {CONTENDERS[best].label}" if faster else "")
    single = "single", 0.95
    yield (
        "speed over IVF-RaBitQ: one query per call at 0.95",
        times(ratio(speed("fastidx", *single), speed("ivf-rabitq", *single))),
    )
    yield (
        "speed over FAISS Flat: exact",
        times(ratio(ours.get("exact_speed"), indexes["faiss-flat"].get("exact_speed"))),
    )
    for peer in "symphonyqg", "faiss-ivf-flat":
        faster = ratio(indexes[peer].get("build_seconds"), ours.get("build_seconds"))
        yield f"speed over {CONTENDERS[peer].label}: build", times(faster)
    yield "size over the float32 vectors", times(ratio(ours.get("bytes"), ours.get("vector_bytes")))
    yield "time of `recall=0.95` over the best hand-set effort", times(ours.get("over_hand_set"))
    yield "speed of two threads over one", times(ours.get("thread_gain"))
    yield "the same for SHA-256, which shares nothing", times(ours.get("thread_ceiling"))
