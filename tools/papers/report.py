"""What the experiments share: where they read and write, and how they time a call."""

from __future__ import annotations

import dataclasses
import platform
import re
import timeit
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True)
class Report:
    workloads: Path
    folder: Path

    def plot(self, name: str, figure: Figure) -> None:
        for axes in figure.axes:
            axes.grid(alpha=0.25)
        figure.savefig(file := self.folder / f"{name}.png", dpi=80)
        print(file)

    def table(self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows)]
        (file := self.folder / f"{name}.md").write_text("".join(lines), encoding="utf-8")
        print(file)


def panels(rows: int, columns: int, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure((max(3.9 * columns, 6), 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def microseconds_per_row(call: Callable[..., object], rows: Any) -> float:
    """The best of five runs on one thread, after one that compiles."""
    return min(timeit.repeat(lambda: call(rows, threads=1), number=1, repeat=6)[1:]) / len(rows) * 1e6


def processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"one thread of {named[1] if named else platform.machine()}"


def unit_rows(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-30)


def turned(rows: np.ndarray, angle: float, generator: np.random.Generator) -> np.ndarray:
    """For each unit row, a random unit row at an angle to it."""
    noise = generator.standard_normal(rows.shape, np.float32)
    across = unit_rows(noise - rows * (noise * rows).sum(axis=-1, keepdims=True))
    return rows * np.float32(np.cos(angle)) + across * np.float32(np.sin(angle))
