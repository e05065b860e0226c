"""The calls of an `Index` that commit a new version."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from fastidx.calls import for_writing, skips_invalid
from fastidx.context import Context
from fastidx.interface.arguments import Columns, Memory, Options, read_column
from fastidx.interface.handle import Handle
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from distributed import Client

    from fastidx.writing.writer import IndexWriter


Result = TypeVar("Result")


class Changes(Handle):
    """The writes of an index."""

    def add(
        self,
        source: Any,
        *,
        column: Columns = None,
        text: str | None = None,
        id_column: str | None = None,
        ids: Any = None,
        metadata: Any = None,
        replace: bool = False,
        copy_vectors: bool = True,
        on_invalid: str = "error",
        memory: Memory = None,
        threads: int | None = None,
        progress: bool | None = None,
        device: str = "cpu",
        client: Client | str | None = None,
        storage_options: Options = None,
    ) -> int:
        """Add rows in one commit. The columns default to those of the build. Small segments are merged on the way.

        Parameters
        ----------
        source : path, list of paths, array, table or iterable of batches
            The rows: files, folders or globs in any known format, or data in memory. An array is (n, *shape).
        column : str or sequence of str, optional
            The column that holds the vectors, or one column for each dimension. By default it is found.
        text : str, optional
            The column that holds the texts, for an index of texts. By default it is that of the build.
        id_column : str, optional
            The column of unique integer or string ids. Without it or `ids`, ids are row numbers.
        ids : array-like of int or str, shape (n,), optional
            An id for each row, in place of `id_column`.
        metadata : path, list of paths or table, optional
            A table with the same rows in the same order, from which the id and the kept columns are taken.
        replace : bool, default False
            Whether a row replaces a live one with the same id. Otherwise such a row is an error.
        copy_vectors : bool, default True
            If false, the vectors stay in their .npy or uncompressed Arrow file, which must then stay at its path.
        on_invalid : {"error", "skip"}, default "error"
            What to do with a row that holds NaN, infinity or a null, or that has the wrong length.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown when stderr is a terminal.
        device : {"cpu", "cuda"}, default "cpu"
            Where dense rows are projected and hashed.
        client : distributed.Client or str, optional
            A Dask client, or the address of a scheduler, whose workers do the work.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        int
            The number of rows added.

        Raises
        ------
        InputError
            If a file, row or option cannot be used. The message names it, and the remedy.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        UnavailableError
            If an extra or a GPU that the options need is missing.
        """
        from fastidx.writing.update import add

        source, metadata = self._located(source, storage_options), self._located(metadata, storage_options)
        change = add(
            source,
            (read_column(column, text), id_column, ids, metadata),
            replace,
            skips_invalid(on_invalid),
            copy_vectors,
        )
        return self._update(change, self._context(threads, memory, progress), device, client)

    def delete(self, ids: Any, *, missing_ok: bool = False) -> int:
        """Delete rows in one commit. `compact` frees their space.

        Parameters
        ----------
        ids : int, str or a collection of them
            The ids of the rows.
        missing_ok : bool, default False
            Whether to pass over ids that are not in the index.

        Returns
        -------
        int
            The number of rows deleted.

        Raises
        ------
        InputError
            If an id is of the wrong type, or is not in the index.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.update import delete

        return self._update(delete(ids, missing_ok), self._context())

    def compact(
        self,
        *,
        graph: bool | None = None,
        memory: Memory = None,
        threads: int | None = None,
        progress: bool | None = None,
    ) -> None:
        """Merge the segments, drop the deleted rows and refit the buckets, in one commit.

        Parameters
        ----------
        graph : bool, optional
            True gives the index a graph, and False drops it. By default, a graph that is there is built again.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown when stderr is a terminal.

        Raises
        ------
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.compact import compact

        self._update(functools.partial(compact, graph), self._context(threads, memory, progress))

    def tune(
        self,
        queries: Any,
        *,
        column: Columns = None,
        text: str | None = None,
        threads: int | None = None,
        storage_options: Options = None,
    ) -> None:
        """Calibrate `recall=` on a sample of at most 2,000 of these queries, and commit that.

        Parameters
        ----------
        queries : path, array, table or iterable of batches
            Rows of the index's shape, in any form that a source takes, or one such row.
        column : str or sequence of str, optional
            The column that holds the vectors, or one column for each dimension. By default it is found.
        text : str, optional
            The column that holds the texts, for an index of texts. By default it is that of the build.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Raises
        ------
        InputError
            If a file, row or option cannot be used. The message names it, and the remedy.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.update import tune

        self._update(tune(self._located(queries, storage_options), read_column(column, text)), self._context(threads))

    def _update(self, change: Callable[[IndexWriter], Result], context: Context, *where_to_run: Any) -> Result:
        from fastidx.store.local_transaction import delete_again
        from fastidx.writing.update import update

        with for_writing(context, *where_to_run) as own:
            result, snapshot, undeleted = update(self._view.snapshot, own, change)
        self._current = IndexView(snapshot)
        delete_again(undeleted)
        return result
