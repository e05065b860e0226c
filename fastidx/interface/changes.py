"""The calls of an `Index` that commit a new version."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from fastidx.calls import for_writing, skips_invalid
from fastidx.context import Context
from fastidx.errors import InputError
from fastidx.interface.arguments import Columns, Memory, Options, read_column
from fastidx.interface.handle import Handle, with_indexes_opened
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from distributed import Client

    from fastidx.writing.writer import IndexWriter


Result = TypeVar("Result")


class Changes(Handle):
    """The writes of an index."""

    _rows_before = 0  # the live rows of the version that the last write replaced, which need not be the one held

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
        replace_by: str | None = None,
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
        source : path, list of paths, array, table, iterable of batches or Index
            The rows: files, folders or globs in any known format, or data in memory. An array is (n, *shape).
            An index, or its folder, gives its live rows with their ids and all its kept columns.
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
        replace_by : str, optional
            A kept column, such as the name of a document. Every old row whose value there occurs in the source is
            deleted in the same commit.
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
        how = replace, replace_by, skips_invalid(on_invalid), copy_vectors
        change = add(with_indexes_opened(source), (read_column(column, text), id_column, ids, metadata), *how)
        return self._update(change, self._context(threads, memory, progress), device, client)

    def delete(self, ids: Any = None, *, where: Any = None, missing_ok: bool = False) -> int:
        """Delete rows by id or by a filter, in one commit. `compact` frees their space.

        Parameters
        ----------
        ids : int, str or a collection of them, optional
            The ids of the rows.
        where : str or pyarrow.compute.Expression, optional
            A filter on the id and the kept columns, as in `search`. With `ids`, a row must meet both.
        missing_ok : bool, default False
            Whether to pass over ids that are not in the index.

        Returns
        -------
        int
            The number of rows deleted.

        Raises
        ------
        InputError
            If an id is of the wrong type or is not in the index, or the filter cannot be used.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.update import delete

        return self._update(delete(ids, where, missing_ok), self._context())

    def update(
        self,
        rows: Any,
        *,
        id_column: str | None = None,
        columns: Columns = None,
        missing_ok: bool = False,
        storage_options: Options = None,
    ) -> int:
        """Set kept values of rows that are in the index, in one commit. No vector is read or written.

        Parameters
        ----------
        rows : path, list of paths, table or iterable of batches
            Ids, and the columns to set. A null clears a value. A column that is new is null in all other rows.
        id_column : str, optional
            The column of the ids. By default it is the one that the build took, or `id`.
        columns : str or sequence of str, optional
            The columns to set. By default they are all but the ids.
        missing_ok : bool, default False
            Whether to pass over ids that are not in the index.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        int
            The number of rows updated.

        Raises
        ------
        InputError
            If an id is repeated or is not in the index, or a value does not fit its column.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.values import set_values

        change = set_values(self._located(rows, storage_options), id_column, columns, missing_ok)
        return self._update(change, self._context())

    def tag(self, name: str) -> None:
        """Give the latest version a name, under which it keeps its files through every later write. Nothing is copied.

        Parameters
        ----------
        name : str
            Up to 100 letters, digits and signs from `_.:+@/-`.

        Raises
        ------
        InputError
            If the name is in use, or is not of that form.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.tags import tag

        self._update(functools.partial(tag, name), self._context())

    def untag(self, name: str) -> None:
        """Remove a tag, and free the files that only it needed.

        Parameters
        ----------
        name : str
            One of `info()["tags"]`.

        Raises
        ------
        InputError
            If there is no such tag.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.tags import untag

        self._update(functools.partial(untag, name), self._context())

    def restore(self, name: str) -> None:
        """Commit a tagged version as the newest. All tags stay, and no row number is given out twice.

        Parameters
        ----------
        name : str
            One of `info()["tags"]`.

        Raises
        ------
        InputError
            If there is no such tag.
        CorruptIndexError
            If a file of that version, or a source that it links to, is missing or altered.
        StorageError
            If a write fails, or the disk is too small.
        IndexLockedError
            If another writer holds the index for a minute.
        """
        from fastidx.writing.tags import restore

        self._update(functools.partial(restore, name), self._context())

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

        if self._tag is not None:
            raise InputError(
                f"{self.path} is open at the tag {self._tag!r}, which cannot change: open it without the tag, "
                "and use restore if you want to go on from that version"
            )

        def counted(writer: IndexWriter) -> Result:
            self._rows_before = writer.manifest.live_rows
            return change(writer)

        with for_writing(context, *where_to_run) as own:
            result, snapshot, undeleted = update(self._view.snapshot, own, counted)
        self._current = IndexView(snapshot)
        delete_again(undeleted)
        return result
