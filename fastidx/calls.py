"""Turns the arguments of a call into the objects that do its work. A cluster is imported only if one is given."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from fastidx._util.termination import interrupted_by_sigterm
from fastidx.context import Context
from fastidx.errors import InputError
from fastidx.gpu.devices import check_device
from fastidx.io.places import Access, Place, Url, checked_place, located
from fastidx.search.execution import Execution
from fastidx.search.searcher import Searcher
from fastidx.structures import open_remote
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from distributed import Client


def searcher_for(view: IndexView, context: Context, where: Any = None) -> Searcher:
    view.snapshot.check_linked()
    open_remote(view)
    if where is not None:
        from fastidx.search.filters import filtered

        view = filtered(view, where)
    return Searcher(view, context)


def execution_for(out: str | os.PathLike[str] | None, client: Client | str | None = None) -> Execution:
    if client is None:
        return Execution(out)
    from fastidx.cluster.queries import ClusterExecution

    return ClusterExecution(out, client)


@contextlib.contextmanager
def for_writing(context: Context, device: str = "cpu", client: Client | str | None = None) -> Iterator[Context]:
    """A write always keeps to a budget. Its cluster is connected for as long as it lasts."""
    with interrupted_by_sigterm():
        if client is None:
            yield context._replace(memory=context.budget, device=check_device(device))
            return
        from fastidx.cluster.connection import connected
        from fastidx.cluster.writing import ClusterWorkers

        with connected(client) as live:
            yield context._replace(memory=context.budget, device=device, workers=ClusterWorkers(live))


def skips_invalid(on_invalid: str) -> bool:
    if on_invalid not in ("error", "skip"):
        raise InputError(f"on_invalid must be 'error' or 'skip', not {on_invalid!r}")
    return on_invalid == "skip"


def index_place(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> tuple[Place, Access]:
    """A URL that fastidx has handed back knows its options."""
    access = path.access if isinstance(path, Url) and storage_options is None else Access(storage_options)
    place = checked_place(located(path[:] if isinstance(path, Url) else path, access), "the index's folder")
    return place if isinstance(place, Url) else place.absolute(), access
