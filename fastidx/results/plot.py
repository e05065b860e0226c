"""Draws an evaluation, and the distances that a radius is chosen by."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from fastidx.errors import InputError, import_extra, writing
from fastidx.results.buckets import bucket_sizes
from fastidx.views.view import IndexView


class Plot:
    """Checks what it needs at once, so that a mistake does not wait for the work."""

    def __init__(self, file: str) -> None:
        self._figure = import_extra("matplotlib.figure", "plot", "--plot").Figure(figsize=(10, 4), layout="constrained")
        self._path = Path(file)
        if self._path.suffix.lower() not in (".png", ".svg", ".pdf") or not self._path.parent.is_dir():
            raise InputError(f"cannot draw {file}: give a .png, .svg or .pdf file in a folder that exists")

    def evaluation(self, evaluation: pa.Table, k: int, view: IndexView) -> None:
        speed, buckets = self._figure.subplots(1, 2)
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
        sizes = bucket_sizes(view)[1]
        buckets.hist(sizes, np.unique(np.geomspace(1, sizes.max(initial=1) + 1, 40).round()))
        buckets.set(xscale="log", xlabel="rows in a bucket", ylabel="buckets", title=f"{len(sizes):,} buckets")
        self._save()

    def nearest_distances(self, distances: np.ndarray, metric: str, shares: dict[float, float]) -> None:
        """`shares` holds the share of the rows that each of some radii would drop."""
        spread, dropped = self._figure.subplots(1, 2)
        spread.hist(distances, 60)
        title = f"Nearest neighbours of {len(distances):,} sampled rows"
        spread.set(xlabel=f"{metric} distance to the nearest row", ylabel="rows", title=title)
        dropped.plot(list(shares), [100 * share for share in shares.values()], "o-")
        dropped.set(xlabel="radius", ylabel="% of the rows", title="Estimated share dropped", ylim=0)
        dropped.grid(alpha=0.3)
        self._save()

    def _save(self) -> None:
        with writing(self._path):
            self._figure.savefig(self._path, dpi=120)
