"""The calls of an `Index` that find neighbours."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

import pyarrow as pa

from fastidx.calls import execution_for, searcher_for
from fastidx.interface.arguments import Columns, Memory, Options, PathLike, read_column
from fastidx.interface.handle import Handle
from fastidx.io.places import Place
from fastidx.results.hits import Hits
from fastidx.search.few import remember, search_one
from fastidx.search.options import Radius, checked_keys, checked_recall, checked_selection, search_options
from fastidx.search.pipeline import Queries, search
from fastidx.search.queries import some_queries

if TYPE_CHECKING:
    from distributed import Client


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
    text: str | None


class _Searching(_Joining, _Querying, total=False):
    """Those of `search`."""

    probes: int | None
    rerank: int | None
    group_by: str | None
    per_group: int
    exclude: Any
    max_distance: float | None
    metadata: Any


class Searches(Handle):
    """The searches and joins of an index."""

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
        group_by: str | None = None,
        per_group: int = 1,
        exclude: Any = None,
        max_distance: float | None = None,
        query_id: str | None = None,
        column: Columns = None,
        text: str | None = None,
        metadata: Any = None,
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
            The number of neighbours, or of groups with `group_by`.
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
        group_by : str, optional
            A kept column. The hits are then its best k values, ranked by their nearest row. A null is a group of its
            own row.
        per_group : int, default 1
            How many of its nearest rows each group brings.
        exclude : str or sequence of sequences, optional
            The ids that each query must not return: a list column of the queries, or a list for each query. Ids that
            are not in the index are passed over.
        max_distance : float, optional
            Hits that are further than this are left out.
        query_id : str, optional
            A column of the queries, of integers or strings, that names them in the results in place of their numbers.
        column : str or sequence of str, optional
            The column that holds the vectors, or one column for each dimension. By default it is found.
        text : str, optional
            The column that holds the texts, for an index of texts. By default it is that of the build.
        metadata : path, list of paths or table, optional
            A table with a row for each query, in the same order, from which the queries' columns are taken.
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
            Ids and distances, each of shape (queries, k * per_group), and `stats`. With `out`, the path that was
            written.

        Raises
        ------
        InputError
            If a file, row or option cannot be used. The message names it, and the remedy.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        arguments = k, recall, probes, rerank, exact, threads, memory, where
        is_simple = same is different is query_id is column is text is out is client is None
        is_simple = is_simple and group_by is exclude is max_distance is metadata is None and per_group == 1
        if is_simple and (hits := search_one(self._view, queries, arguments)) is not None:
            return hits
        options = search_options(k, recall, probes, rerank, exact, same, different)
        shown, view = bool(progress) if out is client is None else progress, self._view
        selection = checked_selection(view, options.k, group_by, per_group, exclude, max_distance)
        searcher = searcher_for(view, self._context(threads, memory, shown), where)
        execution = execution_for(self._located(out, storage_options), client)
        rows, metadata = self._located(queries, storage_options), self._located(metadata, storage_options)
        asking = Queries(rows, read_column(column, text), query_id, exclude, metadata)
        found = search(searcher, asking, options, selection, execution)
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
        text: str | None = None,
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
        text : str, optional
            The column that holds the texts, for an index of texts. By default it is that of the build.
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
        return range_search(
            searcher, self._located(queries, storage_options), read_column(column, text), query_id, asked, execution
        )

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

    def evaluate(
        self,
        queries: Any,
        k: int = 10,
        *,
        column: Columns = None,
        text: str | None = None,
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
        text : str, optional
            The column that holds the texts, for an index of texts. By default it is that of the build.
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

        searcher = self._searcher(threads)
        sample = some_queries(searcher, self._located(queries, storage_options), read_column(column, text))
        return evaluate(searcher, sample, search_options(k).k)

    def _radius(self, radius: float, recall: float | None, exact: bool, *keys: Columns) -> Radius:
        return Radius(self._view.metric.checked_radius(radius), checked_recall(recall, exact), checked_keys(*keys))
