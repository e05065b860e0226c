"""`build`, `open` and `Index`: checks the arguments, and hands over to the code that does the work.

That code is imported by the call that needs it, so that opening an index and asking one query starts quickly.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypedDict, TypeVar, Unpack, overload

import pyarrow as pa

from fastidx._util.checks import whole_number
from fastidx._util.resources import memory_budget, thread_count
from fastidx.calls import execution_for, for_writing, index_place, searcher_for, skips_invalid
from fastidx.context import Context
from fastidx.errors import FastidxError, InputError
from fastidx.hashing.family import Family, as_family
from fastidx.io.places import Access, Place, located
from fastidx.metrics import metric_named
from fastidx.results.hits import Hits
from fastidx.results.tables import row_table
from fastidx.search.few import remember, search_one
from fastidx.search.options import Radius, checked_keys, checked_recall, search_options
from fastidx.search.pipeline import search
from fastidx.search.queries import some_queries
from fastidx.search.searcher import Searcher
from fastidx.store.manifest import Manifest
from fastidx.store.snapshot import Snapshot, verify
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from distributed import Client

    from fastidx.writing.writer import IndexWriter

Result = TypeVar("Result")
PathLike = str | os.PathLike[str]
Columns = str | Sequence[str] | None
Memory = int | str | None
Options = Mapping[str, Any] | None


class _Answering(TypedDict, total=False):
    """The options that do not decide a result's type, so that the overloads for `out=` need not repeat them."""

    recall: float | None
    exact: bool
    where: Any
    same: Columns
    different: Columns
    threads: int | None
    memory: Memory
    progress: bool | None
    storage_options: Options


class _Joining(_Answering, total=False):
    """Those of a join that a cluster can run."""

    client: Client | str | None


class _Grouping(_Answering, total=False):
    """Those of `duplicates`."""

    linkage: str


class _Querying(_Answering, total=False):
    """Those of a call that takes queries."""

    query_id: str | None
    column: Columns


class _Searching(_Joining, _Querying, total=False):
    """Those of `search`."""

    probes: int | None
    rerank: int | None


def build(
    source: Any,
    path: PathLike,
    *,
    metric: str = "l2",
    family: Family | str = "auto",
    graph: bool = False,
    column: Columns = None,
    id_column: str | None = None,
    ids: Any = None,
    keep: Columns = (),
    metadata: Any = None,
    seed: int = 0,
    memory: Memory = None,
    threads: int | None = None,
    copy_vectors: bool = True,
    on_invalid: str = "error",
    overwrite: bool = False,
    resume: bool = False,
    progress: bool | None = None,
    device: str = "cpu",
    client: Client | str | None = None,
    storage_options: Options = None,
) -> Index:
    """Index the rows of a source in a new folder.

    Parameters
    ----------
    source : path, list of paths, array, table or iterable of batches
        The rows: files, folders or globs in any known format, or data in memory. An array is (n, *shape).
    path : path
        The folder to write, which is new or empty. Any path may also be a URL with s3://, gs:// or az://.
    metric : {"l2", "cosine", "dot", "hamming", "jaccard"}, default "l2"
        Euclidean distance, 1 − cosine, the negated inner product, the number of differing bits, or 1 − shared / either.
        Smaller is nearer. The last two take bytes of packed bits, or sparse rows as sets of their non-zero columns.
    family : str or Family, default "auto"
        How rows are put into buckets. The default is an inverted file whose centroids are fitted by k-means.
    graph : bool, default False
        Also store a graph of the rows, which answers most searches sooner, above all one query at a time. It costs
        build time and disk, and needs dense rows under "l2" or "cosine".
    column : str or sequence of str, optional
        The column that holds the vectors, or one column for each dimension. By default it is found.
    id_column : str, optional
        The column of unique integer or string ids. Without it or `ids`, ids are row numbers.
    ids : array-like of int or str, shape (n,), optional
        An id for each row, in place of `id_column`.
    keep : str or sequence of str, default ()
        The columns to store for filters and results.
    metadata : path, list of paths or table, optional
        A table with the same rows in the same order, from which the id and the kept columns are taken.
    seed : int, default 0
        The same data, options and seed give the same index.
    memory : int or str, optional
        A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
    threads : int, optional
        The number of threads. By default it is every core that the process may use.
    copy_vectors : bool, default True
        If false, the vectors stay in their .npy or uncompressed Arrow file, which must then stay at its path.
    on_invalid : {"error", "skip"}, default "error"
        What to do with a row that holds NaN, infinity or a null, or that has the wrong length.
    overwrite : bool, default False
        Whether to replace an index at `path`. Any other folder is never touched.
    resume : bool, default False
        Whether to carry on a build that was killed or interrupted.
    progress : bool, optional
        Whether to show a progress bar. By default one is shown when stderr is a terminal.
    device : {"cpu", "cuda"}, default "cpu"
        Where dense rows are projected and hashed.
    client : distributed.Client or str, optional
        A Dask client, or the address of a scheduler, whose workers do the work.
    storage_options : dict, optional
        Credentials and settings for URLs. By default they come from the environment. The index uses them from then on.

    Returns
    -------
    Index
        The new index, open.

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
    from fastidx.sources import open_source
    from fastidx.sources.options import counted_by
    from fastidx.writing import build as building

    how = whole_number(seed, "seed", least=0), bool(copy_vectors), "skip" if skips_invalid(on_invalid) else "error"
    recipe = building.Recipe(metric_named(metric).name, as_family(family), *how, bool(graph))
    folder, access = index_place(path, storage_options)
    source, metadata = located(source, access), located(metadata, access)
    with for_writing(Context.checked(threads, memory, progress), device, client) as context:
        columns = {"column": column, "id_column": id_column, "ids": ids, "keep": keep, "metadata": metadata}
        opened = open_source(source, **counted_by(metric_named(metric)), **columns)
        return Index(building.build(opened, folder, recipe, context, overwrite, resume), threads, access)


def open(path: PathLike, *, threads: int | None = None, storage_options: Options = None) -> Index:
    """Open the latest version of an index, by memory map.

    Parameters
    ----------
    path : path
        The folder that a build wrote, or its URL.
    threads : int, optional
        The default of the index's calls. Without it they use every core that the process may use.
    storage_options : dict, optional
        Credentials and settings for URLs. By default they come from the environment. The index uses them from then on.

    Returns
    -------
    Index
        That version, which later writes by others do not change.

    Raises
    ------
    InputError
        If the folder is not an index.
    CorruptIndexError
        If a file of the index, or a source that it links to, is missing or altered.
    FormatVersionError
        If a newer fastidx wrote it.
    """
    folder, access = index_place(path, storage_options)
    return Index(Snapshot.latest(folder), threads, access)


class Index:
    """One version of an index, as returned by `build` or `open`.

    It moves to a newer version when it writes, and not when others do. It can be shared between threads, pickled,
    used as a context manager and, unless it is at a URL, used after `fork`. `len` gives the number of live rows.

    Attributes
    ----------
    path : pathlib.Path or str
        The index's folder, or its URL.
    """

    def __init__(self, snapshot: Snapshot, threads: int | None, access: Access | None = None) -> None:
        self.path, self._access = snapshot.folder, access or Access()
        self._threads = threads if threads is None else thread_count(threads)
        self._current: IndexView | None = IndexView(snapshot)

    @overload
    def search(self, queries: Any, k: int = 10, *, out: None = None, **options: Unpack[_Searching]) -> Hits: ...
    @overload
    def search(self, queries: Any, k: int = 10, *, out: PathLike, **options: Unpack[_Searching]) -> Place: ...
    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        recall: float | None = None,
        probes: int | None = None,
        rerank: int | None = None,
        exact: bool = False,
        where: Any = None,
        same: Columns = None,
        different: Columns = None,
        query_id: str | None = None,
        column: Columns = None,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        client: Client | str | None = None,
        storage_options: Options = None,
    ) -> Hits | Place:
        """Find the k nearest rows of each query. Every distance returned is exact.

        Parameters
        ----------
        queries : path, array, table or iterable of batches
            Rows of the index's shape, in any form that a source takes, or one such row.
        k : int, default 10
            The number of neighbours.
        recall : float, optional
            The mean share of the true answer to find, above 0 and at most 1. The default is 0.95. Each query gets
            the effort that it needs, and a large batch checks the recall on a sample. With both `probes` and `rerank`
            it is ignored.
        probes : int, optional
            The number of buckets that each query visits, in place of `recall`.
        rerank : int, optional
            The number of candidates that get an exact distance, in place of `recall`.
        exact : bool, default False
            Whether to find the whole true answer.
        where : str or pyarrow.compute.Expression, optional
            A filter on the id and the kept columns, such as ``"lang = 'de' and year >= 2020"``.
        same : str or sequence of str, optional
            Kept columns in each of which a hit must have its query's value. The queries must have them too.
        different : str or sequence of str, optional
            Kept columns in each of which a hit must differ from its query. In both, a null matches nothing.
        query_id : str, optional
            A column of the queries, of integers or strings, that names them in the results in place of their numbers.
        column : str or sequence of str, optional
            The column that holds the vectors, or one column for each dimension. By default it is found.
        out : path, optional
            A .parquet, .csv or .jsonl file to stream the results to. A cluster writes a folder of Parquet parts.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown on a terminal when `out` or `client` is given.
        client : distributed.Client or str, optional
            A Dask client, or the address of a scheduler, whose workers do the work.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        Hits or pathlib.Path
            Ids and distances, each of shape (queries, k), and `stats`. With `out`, the path that was written.

        Raises
        ------
        InputError
            If a file, row or option cannot be used. The message names it, and the remedy.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        arguments = k, recall, probes, rerank, exact, threads, memory, where
        is_simple = same is different is query_id is column is out is client is None
        if is_simple and (hits := search_one(self._view, queries, arguments)) is not None:
            return hits
        options = search_options(k, recall, probes, rerank, exact, same, different)
        shown, view = bool(progress) if out is client is None else progress, self._view
        searcher = searcher_for(view, self._context(threads, memory, shown), where)
        execution = execution_for(self._located(out, storage_options), client)
        found = search(searcher, self._located(queries, storage_options), column, query_id, options, execution)
        if is_simple:
            remember(view, searcher, options, arguments)
        return found

    @overload
    def range_search(
        self, queries: Any, radius: float, *, out: None = None, **options: Unpack[_Querying]
    ) -> pa.Table: ...
    @overload
    def range_search(self, queries: Any, radius: float, *, out: PathLike, **options: Unpack[_Querying]) -> Place: ...
    def range_search(
        self,
        queries: Any,
        radius: float,
        *,
        recall: float | None = None,
        exact: bool = False,
        where: Any = None,
        same: Columns = None,
        different: Columns = None,
        query_id: str | None = None,
        column: Columns = None,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        storage_options: Options = None,
    ) -> pa.Table | Place:
        """Find all rows within a radius of each query.

        Parameters
        ----------
        queries : path, array, table or iterable of batches
            Rows of the index's shape, in any form that a source takes, or one such row.
        radius : float
            The greatest distance, in the index's metric.
        recall : float, optional
            The mean share of the true answer to find, above 0 and at most 1. The default is 0.95.
        exact : bool, default False
            Whether to find the whole true answer.
        where : str or pyarrow.compute.Expression, optional
            A filter on the id and the kept columns, such as ``"lang = 'de' and year >= 2020"``.
        same : str or sequence of str, optional
            Kept columns in each of which a hit must have its query's value. The queries must have them too.
        different : str or sequence of str, optional
            Kept columns in each of which a hit must differ from its query. In both, a null matches nothing.
        query_id : str, optional
            A column of the queries, of integers or strings, that names them in the results in place of their numbers.
        column : str or sequence of str, optional
            The column that holds the vectors, or one column for each dimension. By default it is found.
        out : path, optional
            A .parquet, .csv or .jsonl file to stream the results to. A cluster writes a folder of Parquet parts.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown when stderr is a terminal.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        pyarrow.Table or pathlib.Path
            The columns `query`, `id` and `distance`. With `out`, the path that was written.

        Raises
        ------
        InputError
            If a query or option cannot be used, or if the results would not fit `memory`.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.joins.analytics import range_search

        asked = self._radius(radius, recall, exact, same, different)
        searcher = self._searcher(threads, memory, progress, where)
        execution = execution_for(self._located(out, storage_options))
        return range_search(searcher, self._located(queries, storage_options), column, query_id, asked, execution)

    @overload
    def knn_graph(self, k: int = 10, *, out: None = None, **options: Unpack[_Joining]) -> pa.Table: ...
    @overload
    def knn_graph(self, k: int = 10, *, out: PathLike, **options: Unpack[_Joining]) -> Place: ...
    def knn_graph(
        self,
        k: int = 10,
        *,
        recall: float | None = None,
        exact: bool = False,
        where: Any = None,
        same: Columns = None,
        different: Columns = None,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        client: Client | str | None = None,
        storage_options: Options = None,
    ) -> pa.Table | Place:
        """Find every row's k nearest other rows.

        Parameters
        ----------
        k : int, default 10
            The number of neighbours.
        recall : float, optional
            The mean share of the true answer to find, above 0 and at most 1. The default is 0.95.
        exact : bool, default False
            Whether to find the whole true answer.
        where : str or pyarrow.compute.Expression, optional
            A filter that both rows must pass, such as ``"lang = 'de' and year >= 2020"``.
        same : str or sequence of str, optional
            Kept columns in each of which both rows must have one value.
        different : str or sequence of str, optional
            Kept columns in each of which the rows must have different values. In both, a null matches nothing.
        out : path, optional
            A .parquet, .csv or .jsonl file to stream the results to. A cluster writes a folder of Parquet parts.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown when stderr is a terminal.
        client : distributed.Client or str, optional
            A Dask client, or the address of a scheduler, whose workers do the work.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        pyarrow.Table or pathlib.Path
            The columns `id`, `neighbor`, `rank` and `distance`. With `out`, the path that was written.

        Raises
        ------
        InputError
            If an argument cannot be used. The message names it.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.joins.analytics import knn_graph

        options = search_options(k, recall, None, None, exact, same, different)
        execution = execution_for(self._located(out, storage_options), client)
        return knn_graph(self._searcher(threads, memory, progress, where), options, execution)

    @overload
    def pairs(self, radius: float, *, out: None = None, **options: Unpack[_Joining]) -> pa.Table: ...
    @overload
    def pairs(self, radius: float, *, out: PathLike, **options: Unpack[_Joining]) -> Place: ...
    def pairs(
        self,
        radius: float,
        *,
        recall: float | None = None,
        exact: bool = False,
        where: Any = None,
        same: Columns = None,
        different: Columns = None,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        client: Client | str | None = None,
        storage_options: Options = None,
    ) -> pa.Table | Place:
        """Find the pairs of rows that are within a radius of each other.

        Parameters
        ----------
        radius : float
            The greatest distance, in the index's metric.
        recall : float, optional
            The mean share of the true answer to find, above 0 and at most 1. The default is 0.95.
        exact : bool, default False
            Whether to find the whole true answer.
        where : str or pyarrow.compute.Expression, optional
            A filter that both rows must pass, such as ``"lang = 'de' and year >= 2020"``.
        same : str or sequence of str, optional
            Kept columns in each of which both rows must have one value.
        different : str or sequence of str, optional
            Kept columns in each of which the rows must have different values. In both, a null matches nothing.
        out : path, optional
            A .parquet, .csv or .jsonl file to stream the results to. A cluster writes a folder of Parquet parts.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown when stderr is a terminal.
        client : distributed.Client or str, optional
            A Dask client, or the address of a scheduler, whose workers do the work.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        pyarrow.Table or pathlib.Path
            The columns `left`, `right` and `distance`. Each pair comes once, with the earlier row on the left. With
            `out`, the path that was written.

        Raises
        ------
        InputError
            If an option cannot be used, or if the pairs would not fit `memory`.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.joins.analytics import pairs

        asked = self._radius(radius, recall, exact, same, different)
        execution = execution_for(self._located(out, storage_options), client)
        return pairs(self._searcher(threads, memory, progress, where), asked, execution)

    @overload
    def duplicates(self, radius: float, *, out: None = None, **options: Unpack[_Grouping]) -> pa.Table: ...
    @overload
    def duplicates(self, radius: float, *, out: PathLike, **options: Unpack[_Grouping]) -> Place: ...
    def duplicates(
        self,
        radius: float,
        *,
        linkage: str = "connected",
        recall: float | None = None,
        exact: bool = False,
        where: Any = None,
        same: Columns = None,
        different: Columns = None,
        out: PathLike | None = None,
        threads: int | None = None,
        memory: Memory = None,
        progress: bool | None = None,
        storage_options: Options = None,
    ) -> pa.Table | Place:
        """Group the rows that are near-duplicates of each other.

        Parameters
        ----------
        radius : float
            The greatest distance, in the index's metric.
        linkage : {"connected", "representative"}, default "connected"
            A connected group holds all the rows that pairs connect, however far the chain leads. With
            "representative", every row is within the radius of its group's row, and those rows are further than that
            from each other. Use that to decide which rows to drop.
        recall : float, optional
            The mean share of the true answer to find, above 0 and at most 1. The default is 0.95.
        exact : bool, default False
            Whether to find the whole true answer.
        where : str or pyarrow.compute.Expression, optional
            A filter that both rows must pass, such as ``"lang = 'de' and year >= 2020"``.
        same : str or sequence of str, optional
            Kept columns in each of which both rows must have one value.
        different : str or sequence of str, optional
            Kept columns in each of which the rows must have different values. In both, a null matches nothing.
        out : path, optional
            A .parquet, .csv or .jsonl file to stream the results to. A cluster writes a folder of Parquet parts.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown when stderr is a terminal.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        pyarrow.Table or pathlib.Path
            The columns `id` and `group`, for groups of two or more. `group` is the id of the earliest row. With
            `out`, the path that was written.

        Raises
        ------
        InputError
            If an argument cannot be used. The message names it.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.joins.analytics import duplicates

        asked = self._radius(radius, recall, exact, same, different)
        execution = execution_for(self._located(out, storage_options))
        return duplicates(self._searcher(threads, memory, progress, where), asked, linkage, execution)

    def get(self, ids: Any, *, missing_ok: bool = False) -> pa.Table:
        """Read stored rows by id.

        Parameters
        ----------
        ids : int, str or a collection of them
            The ids of the rows.
        missing_ok : bool, default False
            Whether to pass over ids that are not in the index.

        Returns
        -------
        pyarrow.Table
            The id, the kept columns and the `vector` of each row, in the order of `ids`.

        Raises
        ------
        InputError
            If an id is of the wrong type, or is not in the index.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.sources.matching import positions_of

        return row_table(searcher := self._searcher(1), positions_of(ids, searcher.view.snapshot, missing_ok))

    def evaluate(
        self,
        queries: Any,
        k: int = 10,
        *,
        column: Columns = None,
        threads: int | None = None,
        storage_options: Options = None,
    ) -> pa.Table:
        """Measure recall and speed on a sample of at most 2,000 of the queries.

        Parameters
        ----------
        queries : path, array, table or iterable of batches
            Rows of the index's shape, in any form that a source takes, or one such row.
        k : int, default 10
            The number of neighbours.
        column : str or sequence of str, optional
            The column that holds the vectors, or one column for each dimension. By default it is found.
        threads : int, optional
            The number of threads. By default it is that of the index, or every core that the process may use.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        pyarrow.Table
            A row for each of several recalls, with the columns `target`, `probes`, `rerank`, `recall` and
            `queries_per_second`. `probes` is the mean for a query, and `rerank` the most.

        Raises
        ------
        InputError
            If a file, row or option cannot be used. The message names it, and the remedy.
        """
        from fastidx.search.recall.evaluation import evaluate

        sample = some_queries(self._located(queries, storage_options), self._manifest, column)
        return evaluate(self._searcher(threads), sample, search_options(k).k)

    def export(
        self,
        folder: PathLike,
        *,
        vectors: bool = False,
        memory: Memory = None,
        progress: bool | None = None,
        storage_options: Options = None,
    ) -> Place:
        """Write the index as rows.parquet, codes.parquet and buckets.parquet.

        Parameters
        ----------
        folder : path
            The folder to write, which is new or empty.
        vectors : bool, default False
            Whether rows.parquet holds the vectors too.
        memory : int or str, optional
            A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
        progress : bool, optional
            Whether to show a progress bar. By default one is shown when stderr is a terminal.
        storage_options : dict, optional
            Credentials and settings for URLs. By default they are those of the index.

        Returns
        -------
        pathlib.Path
            The folder.

        Raises
        ------
        InputError
            If the folder already holds something.
        StorageError
            If a write fails, or the disk is too small.
        """
        from fastidx.results.export import export

        return export(
            self._searcher(1, memory_budget(memory), progress), self._located(folder, storage_options), vectors
        )

    def info(self) -> dict[str, Any]:
        """Describe the index.

        Returns
        -------
        dict
            Settings, sizes, bucket statistics and warnings, ready for JSON.

        Raises
        ------
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.results.info import describe

        return describe(self._view)

    def verify(self) -> None:
        """Check every byte of the index as it is on disk now.

        Raises
        ------
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        verify(self._view.snapshot.folder)

    def add(
        self,
        source: Any,
        *,
        column: Columns = None,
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
        change = add(source, (column, id_column, ids, metadata), replace, skips_invalid(on_invalid), copy_vectors)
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
        self, queries: Any, *, column: Columns = None, threads: int | None = None, storage_options: Options = None
    ) -> None:
        """Calibrate `recall=` on a sample of at most 2,000 of these queries, and commit that.

        Parameters
        ----------
        queries : path, array, table or iterable of batches
            Rows of the index's shape, in any form that a source takes, or one such row.
        column : str or sequence of str, optional
            The column that holds the vectors, or one column for each dimension. By default it is found.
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

        self._update(tune(self._located(queries, storage_options), column), self._context(threads))

    def close(self) -> None:
        """Let go of the memory maps. Results that were returned stay valid."""
        self._current = None

    def __len__(self) -> int:
        return self._view.rows

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.path, self._manifest, self._threads, self._access)

    def __repr__(self) -> str:
        state = "closed" if self._current is None else f"{len(self):,} rows, {self._manifest.metric}"
        return f"Index({str(self.path)!r}, {state})"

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

    def _radius(self, radius: float, recall: float | None, exact: bool, *keys: Columns) -> Radius:
        return Radius(self._view.metric.checked_radius(radius), checked_recall(recall, exact), checked_keys(*keys))

    def _context(self, threads: int | None = None, memory: Memory = None, progress: bool | None = False) -> Context:
        return Context.checked(self._threads if threads is None else threads, memory, progress)

    def _searcher(
        self, threads: int | None, memory: Memory = None, progress: bool | None = False, where: Any = None
    ) -> Searcher:
        return searcher_for(self._view, self._context(threads, memory, progress), where)

    def _update(self, change: Callable[[IndexWriter], Result], context: Context, *where_to_run: Any) -> Result:
        from fastidx.store.local_transaction import delete_again
        from fastidx.writing.update import update

        with for_writing(context, *where_to_run) as own:
            result, snapshot, undeleted = update(self._view.snapshot, own, change)
        self._current = IndexView(snapshot)
        delete_again(undeleted)
        return result


def _reopen(folder: Place, manifest: Manifest, threads: int | None, access: Access | None = None) -> Index:
    """The same version if its files are still there, and the latest if they are not."""
    try:
        return Index(Snapshot(folder, manifest), threads, access)
    except FastidxError:
        return Index(Snapshot.latest(folder), threads, access)
