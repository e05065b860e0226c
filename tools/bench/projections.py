"""Times each projection beside the dense NumPy product, and factored input beside its dense form.

python -m tools.bench.projections WORKLOADS_DIR [--threads N] [--rows N] [--device cuda]
"""

from __future__ import annotations

import argparse
import functools
import math
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from fastidx._util.resources import thread_count
from fastidx.errors import UnavailableError
from fastidx.gpu.devices import check_device
from fastidx.projections import CP, TRP, TT, CountSketch, Gaussian, Hadamard, HigherOrderCountSketch, Projection
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.tt import TTTensors
from tools.bench.harness.run import machine, versions

PATCH = (64, 64, 3)
TENSOR = (32, 32, 32, 32)
RANK = 4
BLAS_SPIN_SECONDS = 0.2  # BLAS threads keep their cores busy for a moment after a product


def patch_projections(device: str) -> list[tuple[str, Projection]]:
    return [
        ("count sketch 1 × 256", CountSketch(PATCH, 256, device=device)),
        ("count sketch 10 × 16", CountSketch(PATCH, 16, tables=10, device=device)),
        ("count sketch 50 × 8", CountSketch(PATCH, 8, tables=50, device=device)),
        ("HCS 1 × 256", HigherOrderCountSketch(PATCH, 256, device=device)),
        ("HCS 10 × 16", HigherOrderCountSketch(PATCH, 16, tables=10, device=device)),
        ("Hadamard 1,024", Hadamard(PATCH, 1024, device=device)),
        ("CP 256, rank 1", CP(PATCH, 256, device=device)),
        ("TRP 256", TRP(PATCH, 256, device=device)),
        ("TT 256, rank 4", TT(PATCH, 256, RANK, device=device)),
        ("Gaussian 256", Gaussian(PATCH, 256, device=device)),
    ]


def best_seconds(calls: list[Callable[[], object]], repeats: int) -> list[float]:
    """Take turns, so that a change in the machine's load meets every call. The first turn compiles."""
    seconds = np.empty((repeats + 1, len(calls)))
    for turn in seconds:
        for number, call in enumerate(calls):
            time.sleep(BLAS_SPIN_SECONDS)
            start = time.perf_counter()
            call()
            turn[number] = time.perf_counter() - start
    return seconds[1:].min(axis=0).tolist()


def dense_table(rows: np.ndarray, threads: int, repeats: int, device: str) -> Iterator[str]:
    """Multiply-adds are counted as the dense product does them, whatever the projection really does."""
    yield "| projection | ms | GB/s | as G multiply-adds/s | NumPy ms | NumPy G multiply-adds/s | speed-up |"
    yield "| --- " * 7 + "|"
    for name, projection in patch_projections(device):
        matrix = np.random.default_rng(0).standard_normal((rows.shape[1], projection.outputs), np.float32)
        calls: list = [
            functools.partial(projection.transform, rows, threads=threads),
            functools.partial(np.matmul, rows, matrix),
        ]
        ours, numpy = best_seconds(calls, repeats)
        work = rows.size * projection.outputs / 1e9
        yield (
            f"| {name} | {ours * 1e3:.1f} | {rows.nbytes / ours / 1e9:.1f} | {work / ours:.0f} | {numpy * 1e3:.1f} "
            f"| {work / numpy:.0f} | {numpy / ours:.2f}× |"
        )


def factored_table(count: int, threads: int, repeats: int) -> Iterator[str]:
    yield "| projection | input | factored µs/row | dense µs/row | dense G multiply-adds/s | speed-up |"
    yield "| --- " * 6 + "|"
    normal = functools.partial(np.random.default_rng(0).standard_normal, dtype=np.float32)
    ranks = (1, *[RANK] * (len(TENSOR) - 1), 1)
    inputs = {
        "CP": CPTensors([normal((count, length, RANK)) for length in TENSOR]),
        "TT": TTTensors([normal((count, ranks[k], length, ranks[k + 1])) for k, length in enumerate(TENSOR)]),
    }
    for form, tensors in inputs.items():
        dense = tensors.to_dense()
        for projection in (CP(TENSOR, 256, RANK), TT(TENSOR, 256, RANK)):
            calls: list = [functools.partial(projection.transform, x, threads=threads) for x in (tensors, dense)]
            factored, expanded = best_seconds(calls, repeats)
            work = count * math.prod(TENSOR) * projection.outputs / 1e9
            yield (
                f"| {type(projection).__name__} 256, rank {RANK} | {form}, rank {RANK} | {factored / count * 1e6:.1f} "
                f"| {expanded / count * 1e6:.0f} | {work / expanded:.0f} | {expanded / factored:.0f}× |"
            )
        del dense, calls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", type=Path, help="the folder that holds patches/base.npy")
    parser.add_argument("--threads", type=int, help="for fastidx and NumPy alike; every core by default")
    parser.add_argument("--rows", type=int, default=16_000, help="patches to project")
    parser.add_argument("--tensors", type=int, default=192, help="tensors of shape 32^4, 4 MB each in dense form")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="for fastidx, transfers included")
    options = parser.parse_args()
    try:
        check_device(options.device)
    except UnavailableError as error:
        parser.error(str(error))
    threads = thread_count(options.threads)
    rows = np.array(np.load(options.workloads / "patches" / "base.npy", mmap_mode="r")[: options.rows], np.float32)
    rows = rows.reshape(len(rows), -1)
    words = ["workloads" if Path(word) == options.workloads else word for word in sys.argv[1:]]
    print("```\npython -m tools.bench.projections", *words, "> docs/benchmarks/projections.md\n```\n")
    print(f"{machine(threads)}. {versions(())}.\n")
    with threadpool_limits(threads):
        print(f"{len(rows):,} patches of 64 × 64 × 3, {threads} threads, fastidx on {options.device}\n")
        print(*dense_table(rows, threads, options.repeats, options.device), sep="\n")
        if options.device == "cpu":  # factored rows do not go to a GPU
            print(f"\n{options.tensors:,} tensors of shape 32^4, {threads} threads\n")
            print(*factored_table(options.tensors, threads, options.repeats), sep="\n")


if __name__ == "__main__":
    main()
