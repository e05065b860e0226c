"""Verma and Pratap, "Faster and Space Efficient Indexing for Locality Sensitive Hashing", section 6."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastidx.hashing.family import Family
from fastidx.hashing.hasher import Hasher
from tools.papers.report import Report, microseconds_per_row, panels, processor, unit_rows

WORKLOADS = ("fashion", "patches")
ROWS, QUERIES, NEIGHBOURS, HASHES, TABLES, RUNS = 2000, 100, 50, 8, 50, 20
WIDTH_IN_DISTANCES = 3
DIMENSION = 10_000
CODE_LENGTHS = (8, 16, 32, 64, 128, 256, 512, 1024)
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    "Gaussian": ("", {}),
    "CS": ("cs-", {}),
    "HCS, N = 2": ("hcs-", {"order": 2}),
    "HCS, N = 3": ("hcs-", {"order": 3}),
}


def _family(variant: str, rule: str, **options: Any) -> Family:
    prefix, own_options = VARIANTS[variant]
    return Family(prefix + rule, **own_options, **options)


def _data_sets(report: Report) -> Iterator[tuple[str, np.ndarray]]:
    generator = np.random.default_rng(0)
    yield "synthetic", generator.standard_normal((QUERIES + ROWS, DIMENSION), np.float32)
    for name in WORKLOADS:
        base = np.load(report.workloads / name / "base.npy", mmap_mode="r")
        yield name, base[generator.choice(len(base), QUERIES + ROWS, False)].reshape(QUERIES + ROWS, -1).astype("f4")


def _nearest(rows: np.ndarray) -> tuple[np.ndarray, float]:
    """(QUERIES, NEIGHBOURS) row numbers past the queries, and the median distance to those rows."""
    norms = (rows**2).sum(axis=1)
    squares = norms[:QUERIES, None] + norms[QUERIES:] - 2 * rows[:QUERIES] @ rows[QUERIES:].T
    nearest = np.argsort(squares, axis=1)[:, :NEIGHBOURS]
    return nearest, float(np.median(np.take_along_axis(squares, nearest, axis=1))) ** 0.5


def _recall_and_share(family: Family, rows: np.ndarray, nearest: np.ndarray) -> np.ndarray:
    """(2, TABLES): the share of the neighbours, and of all rows, that the first 1, 2, ... tables return."""
    curves = np.zeros((2, TABLES))
    for seed in range(RUNS):
        codes = Hasher(family, rows.shape[1], seed).codes(rows)
        keys = codes @ np.random.default_rng(0).integers(1 << 62, size=HASHES)
        found = np.logical_or.accumulate(keys[:QUERIES, None] == keys[None, QUERIES:], axis=2)
        curves += [found[np.arange(QUERIES)[:, None], nearest].mean(axis=(0, 1)), found.mean(axis=(0, 1))]
    return curves / RUNS


def recall_by_tables(report: Report) -> None:
    figure, grid = panels(2, 1 + len(WORKLOADS), sharex=True, sharey=True)
    table = []
    for column, (name, rows) in zip(grid.T, _data_sets(report), strict=True):
        for axes, rule in zip(column, ("srp", "e2lsh"), strict=True):
            nearest, distance = _nearest(unit_rows(rows) if rule == "srp" else rows)
            options = {"width": WIDTH_IN_DISTANCES * distance} if rule == "e2lsh" else {}
            cells = []
            for variant in VARIANTS:
                family = _family(variant, rule, tables=TABLES, hashes=HASHES, **options)
                recall, share = _recall_and_share(family, rows, nearest)
                (line,) = axes.plot(range(1, TABLES + 1), recall, label=variant)
                axes.plot(range(1, TABLES + 1), share, ":", color=line.get_color())
                cells.append(f"{recall[9]:.3f} ({share[9]:.3f})")
            axes.set_title(f"{rule}, {name}, d = {rows.shape[1]:,}")
            table.append([name, rule, *cells])
    grid[0, 0].legend()
    figure.supxlabel("tables L")
    figure.supylabel("recall of the 50 nearest (dotted: share of all rows returned)")
    report.plot("count-sketch-recall", figure)
    report.table("count-sketch-recall", ["data", "rule", *VARIANTS], table)


def _hashers(variant: str) -> list[Hasher]:
    return [Hasher(_family(variant, "e2lsh", hashes=hashes), DIMENSION) for hashes in CODE_LENGTHS]


def bytes_by_hashes(report: Report) -> None:
    figure, axes = panels(1, 1)
    for variant in VARIANTS:
        axes.loglog(CODE_LENGTHS, [hasher.nbytes for hasher in _hashers(variant)], "o-", label=variant)
    axes.set(title=f"E2LSH, one table, d = {DIMENSION:,}", xlabel="hashes m", ylabel="bytes of random parameters")
    figure.legend(loc="outside right center")
    report.plot("count-sketch-bytes", figure)


def time_by_hashes(report: Report) -> None:
    figure, axes = panels(1, 1)
    rows = np.random.default_rng(0).standard_normal((384, DIMENSION), np.float32)
    for variant in VARIANTS:
        times = [microseconds_per_row(hasher.codes, rows) for hasher in _hashers(variant)]
        axes.loglog(CODE_LENGTHS, times, "o-", label=variant)
    axes.set(title=f"E2LSH, one table, d = {DIMENSION:,}", xlabel="hashes m", ylabel="µs per row")
    figure.legend(loc="outside right center")
    figure.suptitle(processor(), fontsize="small")
    report.plot("count-sketch-time", figure)
