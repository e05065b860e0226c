"""What the calls of an `Index` share: its current version, and its defaults."""

from __future__ import annotations

import os
from typing import Any

from fastidx._util.resources import thread_count
from fastidx.calls import searcher_for
from fastidx.context import Context
from fastidx.errors import InputError
from fastidx.interface.arguments import Memory, Model, Options
from fastidx.io.places import Access, located
from fastidx.search.searcher import Searcher
from fastidx.store.manifest import Manifest
from fastidx.store.snapshot import Snapshot
from fastidx.views.view import IndexView


class Handle:
    """A hold on one version of an index. One that was opened at a tag stays there."""

    def __init__(
        self,
        snapshot: Snapshot,
        threads: int | None,
        access: Access | None = None,
        tag: str | None = None,
        model: Model = None,
    ) -> None:
        self.path, self._access, self._tag, self._model = snapshot.folder, access or Access(), tag, model
        self._threads = threads if threads is None else thread_count(threads)
        self._current: IndexView | None = IndexView(snapshot)

    @property
    def _view(self) -> IndexView:
        if self._current is None:
            raise InputError(f"the index {self.path} is closed: open it again")
        return self._current

    @property
    def _manifest(self) -> Manifest:
        return self._view.snapshot.manifest

    def _located(self, value: Any, storage_options: Options) -> Any:
        return located(value, self._access if storage_options is None else Access(storage_options))

    def _context(self, threads: int | None = None, memory: Memory = None, progress: bool | None = False) -> Context:
        return Context.checked(self._threads if threads is None else threads, memory, progress)._replace(
            model=self._model
        )

    def _searcher(
        self, threads: int | None, memory: Memory = None, progress: bool | None = False, where: Any = None
    ) -> Searcher:
        return searcher_for(self._view, self._context(threads, memory, progress), where)


def with_indexes_opened(source: Any) -> Any:
    """An index, an index's folder or a list of them as `Indexes`. Any other source stays as it is."""
    from fastidx.sources.indexes import opened_indexes

    entries = source if isinstance(source, (list, tuple)) else [source]
    if not entries or not isinstance(entries[0], (Handle, str, os.PathLike)):
        return source
    return opened_indexes([entry._view if isinstance(entry, Handle) else entry for entry in entries]) or source
