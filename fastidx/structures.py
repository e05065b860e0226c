"""The structures that find a query's neighbours, and all that the rest of the package asks of them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from fastidx._util.progress import Advance
from fastidx._util.threads import map_threads
from fastidx.arrays import Nearest
from fastidx.costs import Costs
from fastidx.effort import EXACT, Effort
from fastidx.gpu.devices import goes_to_gpu
from fastidx.io.objects import REQUESTS_AT_ONCE
from fastidx.io.places import Url
from fastidx.ivf.buckets import Buckets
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


def approximate(view: IndexView) -> Buckets | None:
    """The structure that can trade recall for speed."""
    return Buckets(view) if Buckets.is_in(view.snapshot.manifest) else None


def effort_for(view: IndexView, k: int, recall: float) -> Effort:
    return EXACT if (structure := approximate(view)) is None else structure.effort_for(k, recall)


def usual_cost(view: IndexView, k: int, recall: float) -> float:
    structure = approximate(view)
    return Costs.of(view).exact if structure is None else structure.cost(structure.effort_for(k, recall))


def open_remote(view: IndexView) -> None:
    """Open all segments side by side, where each takes several round trips to an object store."""

    def open_one(segment: Segment) -> object:
        return structures_of(view)[-1].open(segment), "vectors" in segment.files and segment.vector_batches

    if isinstance(view.snapshot.folder, Url):
        view.snapshot.remembered(open_remote, lambda: map_threads(open_one, view.snapshot.segments, REQUESTS_AT_ONCE))
