"""What a search reads from a cold disk, and the requests and bytes of a build and a search in an object store.

python -m tools.bench.storage WORKLOADS_DIR
"""

from __future__ import annotations

import gc
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import fastidx
from fastidx.io import objects
from fastidx.io.places import located
from tools.bench.harness.child import Figures, Steps
from tools.bench.harness.markdown import megabytes, table
from tools.bench.harness.measure import bytes_read, drop_from_page_cache, folder_bytes, timed
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.warm import timed_build, warm_up
from tools.bench.harness.workload import K, Workload
from tools.object_store import serving

BATCHES = (1, 100, 2000)
IN_OBJECT_STORE = "sentences"  # the server reads a whole object to give a range of it, so it must be a small one


def from_cold_disk(scratch: Path, workload: Workload) -> Steps:
    warm_up(scratch, workload)
    folder = timed_build(workload.file, scratch / "index", metric=workload.metric)[1].path

    def answer(count: int) -> None:
        with fastidx.open(folder) as index:
            index.search(workload.queries[:count], K)

    for count in BATCHES:
        answer(count)  # loads the kernels
        gc.collect()  # a file that is mapped stays in the page cache
        drop_from_page_cache(folder)
        before, (seconds, _) = bytes_read(), timed(answer, count)
        yield {str(count): {"seconds": seconds, "bytes": bytes_read() - before, "index_bytes": folder_bytes(folder)}}


def in_object_store(scratch: Path, workload: Workload) -> Steps:
    with serving() as store:
        os.environ.update(store.environment, MOTO_S3_DEFAULT_KEY_BUFFER_SIZE=str(1 << 30))
        bucket = store.make_bucket("benchmark")
        objects.upload(source := located(f"{bucket}/rows.npy"), workload.file)

        def traffic(call: Callable[[], Any]) -> Figures:
            store.reset()
            call()
            methods, _, sent, received = zip(*store.exchanges, strict=True)
            reads = sum(method in ("GET", "HEAD") for method in methods)
            return {"reads": reads, "writes": len(methods) - reads, "received": sum(received), "sent": sum(sent)}

        yield {"build from a URL": traffic(lambda: fastidx.build(source, f"{bucket}/index", metric=workload.metric))}
        for count in BATCHES:
            index = fastidx.open(f"{bucket}/index")
            yield {f"first search, {count:,} queries": traffic(lambda: index.search(workload.queries[:count], K))}  # noqa: B023
        yield {"open": traffic(lambda: fastidx.open(f"{bucket}/index"))}
        yield {"add 2,000 rows": traffic(lambda: fastidx.open(f"{bucket}/index").add(workload.queries))}


def sections(figures: dict[str, dict[str, Figures]]) -> Iterator[str]:
    yield "## A cold disk"
    yield "The index is dropped from the page cache, opened and searched. The system counts the bytes that are read."
    rows = (
        [name, int(count), own["seconds"], megabytes(own["bytes"]), 100 * own["bytes"] / own["index_bytes"]]
        for name, batches in figures["disk"].items()
        for count, own in batches.items()
    )
    yield table(["workload", "queries", "s", "MiB read", "% of the index"], rows)
    yield "## An object store"
    yield (
        f"The workload is {IN_OBJECT_STORE}, and the server is moto's S3 on loopback. Its speed says nothing about a "
        "real store, so only the traffic is given."
    )
    rows = (
        [step, own["reads"], own["writes"], megabytes(own["received"]), megabytes(own["sent"])]
        for step, own in figures["store"][IN_OBJECT_STORE].items()
    )
    yield table(["step", "requests to read or list", "other requests", "MiB fetched", "MiB sent"], rows)


def main() -> None:
    run = Run("storage", parser_for(__doc__, ["text", IN_OBJECT_STORE]), ["obstore", "moto"])
    for workload in run.workloads:
        run.measure("disk", workload.name, from_cold_disk, workload)
        if workload.name == IN_OBJECT_STORE:
            run.measure("store", workload.name, in_object_store, workload)
    run.write_fragment(sections(run.figures))


if __name__ == "__main__":
    main()
