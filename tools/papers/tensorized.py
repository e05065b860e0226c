"""Verma and Pratap, "Improving LSH via Tensorized Random Projection": Theorems 4, 6, 8 and 10, Tables 1 and 2."""

from __future__ import annotations

import math

import numpy as np

from fastidx.hashing.family import Family
from fastidx.hashing.hasher import Hasher
from fastidx.vectors.cp import CPTensors
from fastidx.vectors.tt import TTTensors
from tools.papers.report import Report, microseconds_per_row, panels, processor, turned, unit_rows

MODE, RANK, HASHES = 16, 4, 64
LAW_ORDER, TRIALS, WIDTH = 3, 20_000, 2.0
ANGLES = np.linspace(0.1, 3.0, 12)
ORDERS = (2, 3, 4, 6, 8, 12, 16)
LAST_DENSE_ORDER = 4


def _law(rule: str, angle: float) -> float:
    """The chance that one code of two unit tensors agrees."""
    if rule == "srp":
        return 1 - angle / math.pi
    c = WIDTH / (2 * math.sin(angle / 2))
    return math.erf(c / math.sqrt(2)) - 2 * (1 - math.exp(-c * c / 2)) / (c * math.sqrt(2 * math.pi))


def _dense_pair(angle: float, generator: np.random.Generator) -> np.ndarray:
    first = unit_rows(generator.standard_normal(MODE**LAW_ORDER))
    return np.stack([first, turned(first, angle, generator)])


def _rank_one_pair(angle: float, generator: np.random.Generator) -> CPTensors:
    """The cosine of two outer products is the product of the cosines of their factors."""
    first = unit_rows(generator.standard_normal((LAW_ORDER, MODE)))
    second = turned(first, math.acos(math.cbrt(math.cos(angle))), generator)
    return CPTensors(list(np.stack([first, second], axis=1)[..., None]))


def collision_laws(report: Report) -> None:
    figure, grid = panels(2, 2, sharex=True, sharey=True)
    generator = np.random.default_rng(0)
    errors: dict[tuple[str, str], dict[str, str]] = {}
    inputs = {"dense tensors": _dense_pair, "rank-1 tensors": _rank_one_pair}
    for row, (kind, make_pair) in zip(grid, inputs.items(), strict=True):
        pairs = [make_pair(angle, generator) for angle in ANGLES]
        for axes, rule in zip(row, ("srp", "e2lsh"), strict=True):
            law = np.array([_law(rule, angle) for angle in ANGLES])
            axes.plot(ANGLES, law, "k", label="law")
            for form, rank, marker in (("cp", 1, "v"), ("cp", RANK, "o"), ("tt", RANK, "x")):
                family = Family(f"{form}-{rule}", hashes=TRIALS, rank=rank, width=WIDTH if rule == "e2lsh" else None)
                hasher = Hasher(family, (MODE,) * LAW_ORDER)
                rates = [np.equal(*hasher.codes(pair)).mean() for pair in pairs]
                axes.plot(ANGLES, rates, marker, fillstyle="none", label=(label := f"{form.upper()}, rank {rank}"))
                errors.setdefault((kind, rule), {})[label] = f"{np.abs(rates - law).max():.3f}"
            axes.set_title(f"{rule}, {kind}")
    grid[0, 0].legend()
    figure.supxlabel("angle between the two unit tensors")
    figure.supylabel("collision probability of one code")
    report.plot("tensorized-laws", figure)
    header = ["input", "rule", *errors["dense tensors", "srp"]]
    report.table("tensorized-laws", header, [[*case, *cells.values()] for case, cells in errors.items()])


def _hasher(form: str, order: int) -> Hasher:
    return Hasher(Family(f"{form}-srp", hashes=HASHES, rank=RANK), (MODE,) * order)


def bytes_by_order(report: Report) -> None:
    rows = [
        [
            order,
            f"{4 * HASHES * MODE**order:.1e}",
            f"{_hasher('cp', order).nbytes:,}",
            f"{4 * HASHES * order * MODE * RANK:,}",
            f"{_hasher('tt', order).nbytes:,}",
            f"{4 * HASHES * order * MODE * RANK**2:,}",
        ]
        for order in ORDERS
    ]
    report.table("tensorized-bytes", ["order N", "dense, 4Kd^N", "CP", "4KNdR", "TT", "4KNdR²"], rows)


def _random_tensors(form: str, order: int, count: int) -> CPTensors | TTTensors:
    generator, ranks = np.random.default_rng(0), [1, *[RANK] * (order - 1), 1]
    if form == "cp":
        return CPTensors([generator.standard_normal((count, MODE, RANK), np.float32) for _ in range(order)])
    return TTTensors(
        [generator.standard_normal((count, ranks[k], MODE, ranks[k + 1]), np.float32) for k in range(order)]
    )


def time_by_order(report: Report) -> None:
    figure, axes = panels(1, 1)
    dense_orders = range(2, LAST_DENSE_ORDER + 1)
    dense = [
        microseconds_per_row(
            Hasher(Family("srp", hashes=HASHES), (MODE,) * order).codes, _random_tensors("cp", order, 96).to_dense()
        )
        for order in dense_orders
    ]
    axes.loglog(dense_orders, dense, "ko-", label="srp on dense")
    for form in ("cp", "tt"):
        for given in ("cp", "tt"):
            times = [microseconds_per_row(_hasher(form, n).codes, _random_tensors(given, n, 512)) for n in ORDERS]
            axes.loglog(ORDERS, times, "o-", label=f"{form}-srp on {given.upper()}")
    axes.set_xticks(ORDERS, map(str, ORDERS))
    axes.set_xticks([], minor=True)
    axes.set(title=f"d = {MODE}, ranks {RANK}, K = {HASHES}", xlabel="order N", ylabel="µs per tensor")
    figure.legend(loc="outside right center")
    figure.suptitle(processor(), fontsize="small")
    report.plot("tensorized-time", figure)
