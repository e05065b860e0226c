"""Raw text: deduplication beside rensa, FastSketchLSH and datatrove, its growth, and two searches beside their peers.

python -m tools.bench.text WORKLOADS_DIR [--only dedup peers pairs datatrove growth copies dask letters bm25]

Needs the workloads of `tools.text_workloads`. `copies` and `dask` need about 20 GB under TMPDIR.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools import text_workloads
from tools.bench.cases import text_dedup, text_dedup_peers, text_search
from tools.bench.harness.child import Figures
from tools.bench.harness.ciphers import write_copies
from tools.bench.harness.corpus import SIMILARITY, shards
from tools.bench.harness.markdown import cell, megabytes, ratio, table
from tools.bench.harness.measure import make_durable
from tools.bench.harness.run import THREADS, Run, parser_for
from tools.bench.harness.workload import K

PARTS = ["dedup", "peers", "pairs", "datatrove", "growth", "copies", "dask", "letters", "bm25"]
PACKAGES = ["rensa", "FastSketchLSH", "datatrove", "orjson", "scikit-learn", "sparse-dot-topn", "bm25s", "distributed"]
DATATROVE_SHARDS = 2
Cases = dict[str, Figures]


def size(cases: Cases, *counted: str) -> str:
    """Such as "1,000 rows and 10 queries", from any case that finished."""
    finished = next((own for own in cases.values() if counted[0] in own), {})
    return " and ".join(f"{cell(finished.get(name))} {name}" for name in counted)


def times_fastidx(cases: Cases, name: str) -> float | None:
    return ratio(cases[name].get("seconds"), cases.get("fastidx", {}).get("seconds"))


def dedup_table(cases: Cases) -> str:
    header = ["library", "s", "times fastidx's", "peak MiB", "rows dropped", "wrongly", "duplicates left"]
    rows = (
        [
            name,
            own.get("seconds"),
            times_fastidx(cases, name),
            megabytes(own.get("peak_bytes")),
            *map(own.get, ("dropped", "wrongly", "left")),
        ]
        for name, own in cases.items()
    )
    return table(header, rows)


def dedup_sections(cases: Cases) -> Iterator[str]:
    yield "## Deduplication"
    yield (
        f"From JSON Lines to JSON Lines at a Jaccard similarity of {SIMILARITY}, on {size(cases, 'rows', 'bytes')}. "
        "The truth is an exact join of the sets of five-word shingles. A row is dropped wrongly if no kept row is that "
        "similar. A duplicate is left if a kept row is that similar to an earlier kept row."
    )
    yield (
        f"rensa and FastSketchLSH have no shingling of their own, so {THREADS} processes parse with orjson, make the "
        "shingles and call their batch functions. With *strings*, a shingle is its words joined. With *hashes*, NumPy "
        f"combines the hashes of the words. Both use {text_dedup_peers.SLOTS} slots in {text_dedup_peers.BANDS} bands, "
        "and check a candidate by its sketch. A peer's peak is that of its main process, plus that of its largest "
        "worker for each worker."
    )
    yield dedup_table(cases)


def pair_sections(cases: Cases) -> Iterator[str]:
    own = cases["fastidx"]
    yield "## True pairs"
    yield f"What `pairs` finds at `recall={text_dedup.RECALL}`. Pairs that are not true ones: {cell(own.get('false'))}."
    counts = {
        name: (own.get(f"{kind}_pairs", 0), own.get(f"{kind}_pairs_found", 0))
        for name, kind in (("the same shingles", "copy"), ("similar shingles", "near"))
    }
    counts["all"] = tuple(map(sum, zip(*counts.values(), strict=True)))
    rows = ([name, true, found, f"{found / true:.4f}" if true else None] for name, (true, found) in counts.items())
    yield table(["pairs", "true", "found", "share"], rows)


def datatrove_sections(cases: Cases) -> Iterator[str]:
    yield "## Beside datatrove"
    yield (
        f"On the first {DATATROVE_SHARDS} shards: {size(cases, 'rows', 'bytes')}. datatrove runs its four stages with "
        f"{text_dedup_peers.DATATROVE_BANDS} bands of {text_dedup_peers.DATATROVE_BAND_SLOTS}, on the same words. "
        "By design it keeps one row of each connected group of candidates, and checks none."
    )
    yield dedup_table(cases)


def growth_sections(cases: Cases) -> Iterator[str]:
    yield "## Growth"
    yield (
        f'All with `memory="{text_dedup.BUDGET}"`. The larger corpus is not more real text. It is the corpus and '
        "copies of it, each with its own seeded permutation of the letters and digits, so that a copy keeps its own "
        "duplicates and is unlike the others. The last column counts the rows that were still dropped for a row of "
        "another copy. The peak counts mapped pages, and on Dask it is the sum over the client and its workers."
    )
    rows = (
        [
            name,
            megabytes(own.get("bytes")),
            own.get("seconds"),
            ratio(megabytes(own.get("bytes")), own.get("seconds")),
            megabytes(own.get("peak_bytes")),
            *map(own.get, ("dropped", "wrongly", "across_copies")),
        ]
        for name, own in cases.items()
    )
    yield table(["corpus", "MiB", "s", "MiB/s", "peak MiB", "rows dropped", "wrongly", "across copies"], rows)


def search_table(cases: Cases) -> str:
    header = ["library", "build s", "search s", "total s", "times fastidx's", "right row first", f"in the top {K}"]
    rows = (
        [
            name,
            *map(own.get, ("build_seconds", "search_seconds", "seconds")),
            times_fastidx(cases, name),
            *map(own.get, ("first", "top")),
        ]
        for name, own in cases.items()
    )
    return table(header, rows)


def letters_sections(cases: Cases) -> Iterator[str]:
    yield "## Names, by `letters`"
    yield (
        f"From lists of strings to hits, on {size(cases, 'rows', 'queries')}. The rows are names of places. Half of "
        "the queries are other real spellings, some of which share nothing with their row, and half have a seeded "
        "typo. fastidx writes a durable index, and the peer works in memory."
    )
    yield search_table(cases)


def bm25_sections(cases: Cases) -> Iterator[str]:
    yield "## Passages, by `bm25`"
    yield (
        f"From lists of strings to hits, on {size(cases, 'rows', 'queries')}. The rows are dictionary paragraphs. A "
        "query is five random words of its row and one of another. bm25s uses its Numba backend, and works in memory. "
        "Neither side stems or has stop words, and neither's compilation is counted."
    )
    yield search_table(cases)


SECTIONS = {
    "dedup": dedup_sections,
    "pairs": pair_sections,
    "datatrove": datatrove_sections,
    "growth": growth_sections,
    "letters": letters_sections,
    "bm25": bm25_sections,
}


def measure_dedup(run: Run, parts: set[str], workloads: Path, work: Path) -> None:
    corpus, truth = workloads / "corpus", workloads / "corpus-truth"
    if parts & {"dedup", "datatrove", "growth", "copies", "dask"}:
        run.measure("kernels", "compiled", text_dedup.fill_kernel_cache, corpus)
    if "dedup" in parts:
        run.measure("dedup", "fastidx", text_dedup.with_fastidx, corpus, truth)
    for name in text_dedup_peers.PEERS:
        if "peers" in parts and name != "datatrove":
            run.measure("dedup", name, text_dedup_peers.with_peer, name, corpus, truth)
    if "pairs" in parts:
        run.measure("pairs", "fastidx", text_dedup.pairs, corpus, truth)
    if "datatrove" in parts:
        part = text_dedup.first_shards(corpus, DATATROVE_SHARDS, work / "part")
        run.measure("datatrove", "fastidx", text_dedup.with_fastidx, part, truth)
        run.measure("datatrove", "datatrove", text_dedup_peers.with_peer, "datatrove", part, truth)


def measure_growth(run: Run, parts: set[str], workloads: Path, work: Path) -> None:
    corpus, truth, times = workloads / "corpus", workloads / "corpus-truth", run.options.copies
    if "growth" in parts:
        quarter = text_dedup.first_shards(corpus, len(shards(corpus)) // 4, work / "quarter")
        for name, folder in ("a quarter", quarter), ("the whole", corpus):
            run.measure("growth", name, text_dedup.with_fastidx, folder, truth, text_dedup.BUDGET)
    if parts & {"copies", "dask"}:
        run.log(f"making {times} copies")
        write_copies(shards(corpus), copies := work / "copies", times, THREADS)
        make_durable(copies)  # or the disk would still be writing them during the measurement
        if "copies" in parts:
            run.measure("growth", f"{times} times", text_dedup.copies_under_budget, copies)
        if "dask" in parts:
            run.measure("growth", f"{times} times, on {THREADS} Dask workers", text_dedup.copies_on_cluster, copies)


def measure_searches(run: Run, parts: set[str], workloads: Path) -> None:
    for encoder, contenders in text_search.CONTENDERS.items():
        for name in contenders if encoder in parts else ():
            run.measure(encoder, name, text_search.strings_to_hits, encoder, name, workloads)


def main() -> None:
    parser = parser_for(__doc__, [])
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--copies", type=int, default=10, help="how many times the corpus the larger one is")
    run = Run("text", parser, PACKAGES)
    if not run.options.report:
        parts, workloads = set(run.options.only), run.options.folder.resolve()
        if missing := [name for name in text_workloads.WORKLOADS if not (workloads / name).exists()]:
            parser.error(f"{workloads / missing[0]} is missing: run `python -m tools.text_workloads` first")
        with tempfile.TemporaryDirectory(prefix="fastidx-text-") as work:
            measure_dedup(run, parts, workloads, Path(work))
            measure_growth(run, parts, workloads, Path(work))
        measure_searches(run, parts, workloads)
    run.write_fragment(
        part for name, write in SECTIONS.items() if name in run.figures for part in write(run.figures[name])
    )


if __name__ == "__main__":
    main()
