"""Draws an evaluation."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError, import_extra
from fastidx.results.buckets import bucket_sizes
from fastidx.store.files import writing
from fastidx.store.snapshot import Snapshot


def plotter(file: str) -> Callable[[pa.Table, int, Path], None]:
    """Checks what it needs at once, so that a mistake does not wait for the evaluation."""
    figures = import_extra("matplotlib.figure", "plot", "--plot")
    path = Path(file)
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise InputError(f"cannot draw {file}: give a .png, .svg or .pdf file in a folder that exists")

    def draw(evaluation: pa.Table, k: int, folder: Path) -> None:
        figure = figures.Figure(figsize=(10, 4), layout="constrained")
        speed, buckets = figure.subplots(1, 2)
        rows = list({(row["probes"], row["rerank"]): row for row in evaluation.to_pylist()}.values())
        speed.semilogy([row["recall"] for row in rows], [row["queries_per_second"] for row in rows], "o-")
        for row in rows:
            label = f"{row['target']:g}" if row["rerank"] else "exact"
            speed.annotate(
                label, (row["recall"], row["queries_per_second"]), (3, 4), textcoords="offset points", size=8
            )
        speed.set(xlabel=f"measured recall@{k}", ylabel="queries/s", title="Speed, labelled with the recall asked for")
        speed.margins(0.1)  # room for the labels
        speed.grid(which="both", alpha=0.3)
        sizes = bucket_sizes(Snapshot.latest(folder))[1]
        buckets.hist(sizes, np.unique(np.geomspace(1, sizes.max(initial=1) + 1, 40).round()))
        buckets.set(xscale="log", xlabel="rows in a bucket", ylabel="buckets", title=f"{len(sizes):,} buckets")
        with writing(path):
            figure.savefig(path, dpi=120)

    return draw
