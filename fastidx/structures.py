"""The structures that find a query's neighbours, and all that the rest of the package asks of them."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_threads
from fastidx.arrays import Found, Nearest
from fastidx.costs import Costs
from fastidx.effort import EXACT, Effort, calibrated_effort
from fastidx.gpu.devices import goes_to_gpu
from fastidx.io.objects import REQUESTS_AT_ONCE
from fastidx.io.places import Url
from fastidx.ivf.buckets import Buckets
from fastidx.ivf.candidates import Request
from fastidx.ivf.layout import BucketLayout
from fastidx.store.manifest import FileEntry, Manifest
from fastidx.store.segment import Segment
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView


class Structure(Protocol):
    """Files from which the rows near a query can be found, as seen through one view."""

    def __init__(self, view: IndexView) -> None: ...

    @staticmethod
    def is_in(manifest: Manifest) -> bool: ...

    @staticmethod
    def fit(reader: ViewReader, stem: Path, record: dict[str, Any]) -> dict[str, FileEntry]:
        """If the rows call for it, add to the manifest's `model` record, and write what all segments share."""

    @staticmethod
    def write(reader: ViewReader, number: int, stem: Path, advance: Advance) -> dict[str, FileEntry]:
        """Its files for one segment, by role."""

    def open(self, segment: Segment) -> object:
        """Read and check where things lie in those files."""

    def entries(self, segment: Segment, with_rows: bool) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        """(labels, bounds, rows) for `export` and `info`: bucket labels[i] holds rows[bounds[i] : bounds[i + 1]]."""

    def search_exactly(self, reader: ViewReader, queries: Vectors, radius: float, out: Nearest) -> np.ndarray:
        """Answer the queries for which that beats a comparison with every row. Returns which those are."""


class Approximate(Protocol):
    """A structure that can trade recall for speed."""

    def search(
        self,
        reader: ViewReader,
        queries: Vectors,
        k: int,
        radius: float,
        requests: Sequence[Request],
        most_caution: float,
    ) -> list[Found]:
        """Find and measure candidates for each request. The first is for all the queries."""

    def wider(self, effort: Effort) -> Effort:
        """For queries that found too few rows."""

    def instead(self, effort: Effort) -> Effort:
        """For queries that it gave up on."""


def kinds_for(form: str) -> list[type[Structure]]:
    """In the order in which they are fitted. Posting lists are imported only where they can be used."""
    if form != "sparse":
        return [Buckets]
    from fastidx.sparse.lists import PostingLists

    return [PostingLists, Buckets]


def structures_of(view: IndexView) -> list[Structure]:
    manifest = view.snapshot.manifest
    return [kind(view) for kind in kinds_for(manifest.form) if kind.is_in(manifest)]


def write_structures(reader: ViewReader, number: int, stem: Path, advance: Advance) -> dict[str, FileEntry]:
    *others, last = structures_of(reader.view)
    if not isinstance(last, Buckets):
        goes_to_gpu(reader.context.device, dense=False)  # says that it does not
    files = last.write(reader, number, stem, advance)
    for structure in others:
        files |= structure.write(reader, number, stem, lambda rows: None)
    return files


def approximate(reader: ViewReader, effort: Effort) -> Approximate | None:
    """What serves the effort. One that was planned on another machine may have a walk that this one cannot take."""
    view = reader.view
    if effort == EXACT or not Buckets.is_in(view.snapshot.manifest):
        return None
    if effort.walk is not None:
        from fastidx.graph.choice import may_walk
        from fastidx.graph.walks import Graph

        if may_walk(reader):
            return Graph.of(view)
    return Buckets(view)


def effort_for(view: IndexView, k: int, recall: float) -> Effort:
    return calibrated_effort(view.snapshot.manifest.calibration, k, recall)


def cheapest_way(reader: ViewReader, effort: Effort, k: int, recall: float, count: float) -> Effort:
    """The effort for `count` queries, with a walk on the graph where that costs less than the buckets."""
    if "graph" not in reader.view.snapshot.manifest.calibration:
        return effort
    from fastidx.graph.choice import with_walk

    return with_walk(reader, effort, k, recall, count)


def is_ready_for(reader: ViewReader, effort: Effort) -> bool:
    """Whether a search may read all that the effort needs without loading it, and a later one would plan the same."""
    snapshot = reader.view.snapshot
    if "graph" not in snapshot.manifest.calibration:
        return snapshot.is_ready
    from fastidx.graph.choice import may_walk
    from fastidx.graph.file import is_warm, mapped_graph

    if effort.walk is not None:
        return mapped_graph(snapshot).is_ready and snapshot.has_ready("vectors")
    return snapshot.is_ready and (not may_walk(reader) or is_warm(snapshot))


def usual_cost(view: IndexView, k: int, recall: float) -> float:
    effort = effort_for(view, k, recall)
    return Costs.of(view).exact if effort == EXACT else BucketLayout.of(view).cost(effort)


def open_remote(view: IndexView) -> None:
    """Open all segments side by side, where each takes several round trips to an object store."""

    def open_one(segment: Segment) -> object:
        return structures_of(view)[-1].open(segment), "vectors" in segment.files and segment.vector_batches

    if isinstance(view.snapshot.folder, Url):
        view.snapshot.remembered(open_remote, lambda: map_threads(open_one, view.snapshot.segments, REQUESTS_AT_ONCE))
