"""fastidx on a corpus of JSON Lines shards, and the scoring of what any library wrote."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

import fastidx
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.corpus import RADIUS, Duplicates, field, shards
from tools.bench.harness.measure import folder_bytes, peak_bytes, timed
from tools.bench.harness.run import THREADS

BUDGET = "1GB"
RECALL = 0.99


def first_shards(corpus: Path, count: int, folder: Path) -> Path:
    folder.mkdir()
    for shard in shards(corpus)[:count]:
        shutil.copy(shard, folder)
    return folder


def read_into_cache(corpus: Path) -> None:
    """In this process, since a `cat` would count among its workers when their peak is taken."""
    for shard in shards(corpus):
        with shard.open("rb") as source, open(os.devnull, "wb") as nowhere:
            shutil.copyfileobj(source, nowhere)


def scored(corpus: Path, clean: Path, truth: Path) -> Figures:
    """By the rows that were written, whatever the library says that it dropped."""
    written = set(field(shards(clean), "id"))
    kept = np.array([name in written for name in field(shards(corpus), "id")])
    return {"bytes": folder_bytes(corpus), "rows": len(kept), **Duplicates.load(truth).score_kept(kept)}


def _deduplicate(corpus: Path, work: Path, **options: Any) -> None:
    report = work / "report.parquet"
    fastidx.deduplicate(
        f"{corpus}/", f"{work}/clean/", text="text", radius=RADIUS, id_column="id", report=report, **options
    )


def _warm_up(scratch: Path, corpus: Path, **options: Any) -> None:
    """On a shard for each worker."""
    with tempfile.TemporaryDirectory(dir=scratch) as work:
        _deduplicate(first_shards(corpus, THREADS, Path(work) / "shards"), Path(work), **options)


def _timed_warm(scratch: Path, corpus: Path, **options: Any) -> Figures:
    _warm_up(scratch, corpus, progress=False, **options)
    read_into_cache(corpus)
    return {"seconds": timed(_deduplicate, corpus, scratch, progress=False, **options)[0], "peak_bytes": peak_bytes()}


def fill_kernel_cache(scratch: Path, corpus: Path) -> Steps:
    """A process that compiles holds on to the compiler's memory, so this goes before any that measures its peak."""
    for memory in None, BUDGET:
        with tempfile.TemporaryDirectory(dir=scratch) as work:
            yield {str(memory): timed(_deduplicate, corpus, Path(work), memory=memory, progress=False)[0]}


def with_fastidx(scratch: Path, corpus: Path, truth: Path, memory: str | None = None) -> Steps:
    yield _timed_warm(scratch, corpus, threads=THREADS, memory=memory)
    yield scored(corpus, scratch / "clean", truth)


def pairs(scratch: Path, corpus: Path, truth: Path) -> Steps:
    index = fastidx.build(f"{corpus}/", scratch / "index", text="text", encoder="shingles", progress=False)
    found = index.pairs(RADIUS, recall=RECALL, progress=False)
    yield Duplicates.load(truth).score_pairs(np.column_stack([found[side].to_numpy() for side in ("left", "right")]))


def _reported(scratch: Path, copies: Path) -> Figures:
    """The truth is of the corpus alone, so of its copies only the report is counted."""
    report = pq.read_table(scratch / "report.parquet")
    dropped, kept = (
        np.array([name.partition("/")[0] for name in report[side].to_pylist()]) for side in ("dropped", "kept")
    )
    return {"bytes": folder_bytes(copies), "dropped": len(report), "across_copies": int(np.sum(dropped != kept))}


def copies_under_budget(scratch: Path, copies: Path) -> Steps:
    yield _timed_warm(scratch, copies, threads=THREADS, memory=BUDGET)
    yield _reported(scratch, copies)


def copies_on_cluster(scratch: Path, copies: Path) -> Steps:
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=THREADS, threads_per_worker=1, local_directory=str(scratch), **loopback) as cluster,
        Client(cluster) as client,
    ):
        figures = _timed_warm(scratch, copies, client=client, memory=BUDGET)
        figures["peak_bytes"] += sum(client.run(peak_bytes).values())
    yield figures
    yield _reported(scratch, copies)
