"""The measurements of the scale benchmark. Each runs in a process of its own, on files in the folder `work`."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fastidx
from tools.bench.child import Steps
from tools.bench.measure import best_timed, cat_seconds, drop_from_page_cache, make_durable, peak_bytes, timed
from tools.bench.truth import Truth, nearest
from tools.bench.warm import WARM_UP_ROWS, timed_build, warm_up
from tools.bench.workload import K, Workload

BUDGET_MEGABYTES = 512
BUDGET = f"{BUDGET_MEGABYTES}MB"
NOISE = 16.0
GENERATED_AT_ONCE = 100_000
TRUTH_QUERIES = 300


def generate(scratch: Path, work: Path, workload: Workload, rows: int) -> Steps:
    """The workload's rows over and over, with uniform noise: whole numbers would be stored in fewer bytes."""
    generator, shape = np.random.default_rng(0), (rows, workload.dimension)
    with (work / "rows.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for start in range(0, rows, GENERATED_AT_ONCE):
            block = workload.base[np.arange(start, min(rows, start + GENERATED_AT_ONCE)) % workload.rows]
            (block + NOISE * (2 * generator.random(block.shape, np.float32) - 1)).tofile(file)
    base = np.load(work / "rows.npy", mmap_mode="r")
    yield {"rows": rows, "dimension": workload.dimension, "bytes": base.nbytes}
    # In chunks, since the Parquet writer holds working arrays for a whole chunk.
    flat = (base[start : start + GENERATED_AT_ONCE].ravel() for start in range(0, rows, GENERATED_AT_ONCE))
    column = pa.chunked_array([pa.FixedSizeListArray.from_arrays(values, workload.dimension) for values in flat])
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table({"vector": column}), work / "rows.parquet", row_group_size=rows, **plain)
    yield {"row_groups": pq.read_metadata(work / "rows.parquet").num_row_groups}
    np.save(work / "truth.npy", nearest(base, workload.queries[:TRUTH_QUERIES], workload.metric, K))
    make_durable(work)  # so that writing these files back slows no build


def recall_of(ids: np.ndarray, work: Path, workload: Workload) -> float:
    base, neighbours = np.load(work / "rows.npy", mmap_mode="r"), np.load(work / "truth.npy")
    return Truth(base, workload.queries[:TRUTH_QUERIES], neighbours, workload.metric).recall(ids[:TRUTH_QUERIES])


def build(scratch: Path, work: Path, workload: Workload, source: str, kept: bool) -> Steps:
    """With `kept`, the index stays in `work` for the measurements that follow."""
    warm_up(scratch, workload).close()
    folder = (work if kept else scratch) / "index"
    seconds, index = timed_build(work / source, folder, metric=workload.metric, memory=BUDGET)
    yield {"seconds": seconds, "peak_bytes": peak_bytes()}
    yield {"segments": index.info()["segments"], "bytes": index.info()["bytes"]}
    yield {"recall": recall_of(index.search(workload.queries[:TRUTH_QUERIES], K).ids, work, workload)}


def search(scratch: Path, work: Path, workload: Workload) -> Steps:
    warm_up(scratch, workload)
    drop_from_page_cache(work / "index")
    open_seconds, index = timed(fastidx.open, work / "index")
    yield {"cold_speed": len(workload.queries) / (open_seconds + timed(index.search, workload.queries, K)[0])}
    seconds, hits = best_timed(index.search, workload.queries, K)
    yield {"speed": len(hits) / seconds, "recall": recall_of(hits.ids, work, workload)}
    yield {"segments": index.info()["segments"]}


def compact(scratch: Path, work: Path) -> Steps:
    seconds, _ = timed(fastidx.open(work / "index").compact, memory=BUDGET, progress=False)
    yield {"seconds": seconds, "peak_bytes": peak_bytes()}


def export(scratch: Path, work: Path) -> Steps:
    seconds, _ = timed(fastidx.open(work / "index").export, scratch / "export", memory=BUDGET, progress=False)
    yield {"seconds": seconds, "peak_bytes": peak_bytes()}


def build_on_cluster(scratch: Path, work: Path, workload: Workload, workers: int) -> Steps:
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, local_directory=str(scratch), **loopback) as cluster,
        Client(cluster) as client,
    ):
        options = {"metric": workload.metric, "memory": BUDGET, "client": client, "progress": False}
        np.save(small := scratch / "small.npy", np.load(work / "rows.npy", mmap_mode="r")[: 16 * WARM_UP_ROWS])
        fastidx.build(small, scratch / "small", **options)  # the workers import fastidx and load its kernels
        cat_seconds(work / "rows.npy")
        seconds, index = timed(fastidx.build, work / "rows.npy", scratch / "index", **options)
    yield {"seconds": seconds, "segments": index.info()["segments"]}
    yield {"recall": recall_of(index.search(workload.queries[:TRUTH_QUERIES], K).ids, work, workload)}
