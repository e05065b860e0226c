"""`build`, `open` and `Index`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import pyarrow as pa

from fastidx._util.checks import whole_number
from fastidx._util.resources import memory_budget
from fastidx.calls import for_writing, index_place, searcher_for, skips_invalid
from fastidx.context import Context
from fastidx.errors import FastidxError, InputError
from fastidx.hashing.family import Family, as_family
from fastidx.interface.arguments import L2, Columns, Memory, Model, Options, PathLike
from fastidx.interface.changes import Changes
from fastidx.interface.handle import with_indexes_opened
from fastidx.interface.searches import Searches
from fastidx.io.places import Access, Place, located
from fastidx.metrics import metric_named
from fastidx.results.tables import row_table
from fastidx.store.manifest import Manifest, read_manifest
from fastidx.store.snapshot import Snapshot, verify

if TYPE_CHECKING:
    from distributed import Client


def build(
    source: Any,
    path: PathLike,
    *,
    metric: str = L2,
    family: Family | str = "auto",
    graph: bool = False,
    column: Columns = None,
    text: str | None = None,
    encoder: str | None = None,
    model: Model = None,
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
    source : path, list of paths, array, table, iterable of batches or Index
        The rows: files, folders or globs in any known format, or data in memory. An array is (n, *shape).
        An index, or its folder, gives its live rows with their ids and, unless `keep` names some, all its kept columns.
    path : path
        The folder to write, which is new or empty. Any path may also be a URL with s3://, gs:// or az://.
    metric : {"l2", "cosine", "dot", "hamming", "jaccard"}, default "l2"
        Euclidean distance, 1 − cosine, the negated inner product, the number of differing bits, or 1 − shared / either.
        Smaller is nearer. The last two take bytes of packed bits, or sparse rows as sets of their non-zero columns.
        Texts take the metric of their encoder, and "cosine" under a model.
    family : str or Family, default "auto"
        How rows are put into buckets. The default is an inverted file whose centroids are fitted by k-means.
    graph : bool, default False
        Also store a graph of the rows, which answers most searches sooner, above all one query at a time. It costs
        build time and disk, and needs dense rows under "l2" or "cosine".
    column : str or sequence of str, optional
        The column that holds the vectors, or one column for each dimension. By default it is found.
    text : str, optional
        The column that holds each row's text, in place of vectors. That of `Texts` and of a .txt file is "text".
    encoder : {"bm25", "letters", "shingles"}, optional
        What a text becomes: its words under BM25, which is the default; its letter triples under TF-IDF, for names;
        or the set of its runs of five words, or of three with "shingles:3".
    model : str, path or callable, optional
        In place of `encoder`, the Hugging Face name or the folder of a sentence-transformers or Model2Vec model, or a
        callable from a list of strings to an array. The index records a name or a folder, and never code.
    id_column : str, optional
        The column of unique integer or string ids. Without it or `ids`, ids are row numbers.
    ids : array-like of int or str, shape (n,), optional
        An id for each row, in place of `id_column`.
    keep : str or sequence of str, default ()
        The columns to store for filters and results. "*" is every column but the ids and the vectors.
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
        Whether to replace an index at `path`, whose tags stay. Any other folder is never touched.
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
    from fastidx.encoders.choice import adopted, chosen_encoding, encoder_of, metric_for
    from fastidx.encoders.encoded import Encoded
    from fastidx.sources import open_source
    from fastidx.sources.indexes import Indexes
    from fastidx.sources.options import counted_by
    from fastidx.writing import build as building

    folder, access = index_place(path, storage_options)
    source, metadata = with_indexes_opened(located(source, access)), located(metadata, access)
    column, encoding = chosen_encoding(source, column, text, encoder, model, "bm25")
    if encoding is not None:
        metric = metric_for(encoding, None if metric is L2 else metric)
    elif isinstance(source, Indexes) and (first := source.views[0]).snapshot.manifest.encoder is not None:
        metric = first.metric.name if metric is L2 else metric_for(encoder_of(first.snapshot), metric)
    how = whole_number(seed, "seed", least=0), bool(copy_vectors), "skip" if skips_invalid(on_invalid) else "error"
    recipe = building.Recipe(metric_named(metric).name, as_family(family), *how, bool(graph))
    with for_writing(Context.checked(threads, memory, progress), device, client) as context:
        columns = {"column": column, "id_column": id_column, "ids": ids, "keep": keep, "metadata": metadata}
        opened = open_source(source, **({} if encoding else counted_by(metric_named(metric))), **columns)
        if isinstance(source, Indexes):
            source.warn_of_metric(recipe.metric)
            opened = adopted(opened, *(view.snapshot for view in source.views))
        elif encoding is not None:
            opened = Encoded(opened, encoding, context)
        snapshot = building.build(opened, folder, recipe, context, overwrite, resume)
        return Index(snapshot, threads, access, model=model)


def open(
    path: PathLike,
    *,
    tag: str | None = None,
    model: Model = None,
    threads: int | None = None,
    storage_options: Options = None,
) -> Index:
    """Open the latest version of an index, or a tagged one, by memory map.

    Parameters
    ----------
    path : path
        The folder that a build wrote, or its URL.
    tag : str, optional
        The name that `Index.tag` gave a version. That version can be read, and refuses every write.
    model : str, path or callable, optional
        The callable that embedded the index's texts, or the place that their model has moved to.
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
        If the folder is not an index, or has no such tag.
    CorruptIndexError
        If a file of the index, or a source that it links to, is missing or altered.
    FormatVersionError
        If a newer fastidx wrote it.
    """
    folder, access = index_place(path, storage_options)
    snapshot = Snapshot.latest(folder, tag=tag)
    if model is not None and (snapshot.manifest.encoder is None or snapshot.manifest.has_terms):
        raise InputError(f"{folder} was built without a model: leave out model=")
    return Index(snapshot, threads, access, tag, model)


class Index(Searches, Changes):
    """One version of an index, as returned by `build` or `open`.

    It moves to a newer version when it writes, and not when others do. It can be shared between threads, pickled,
    used as a context manager and, unless it is at a URL, used after `fork`. `len` gives the number of live rows.

    Attributes
    ----------
    path : pathlib.Path or str
        The index's folder, or its URL.
    """

    def get(self, ids: Any = None, *, where: Any = None, columns: Columns = None, missing_ok: bool = False) -> pa.Table:
        """Read stored rows by id or by a filter.

        Parameters
        ----------
        ids : int, str or a collection of them, optional
            The ids of the rows.
        where : str or pyarrow.compute.Expression, optional
            A filter on the id and the kept columns, as in `search`. With `ids`, a row must meet both.
        columns : str or sequence of str, optional
            The kept columns to return beside the id. The vectors are read only if "vector" is among them.
        missing_ok : bool, default False
            Whether to pass over ids that are not in the index.

        Returns
        -------
        pyarrow.Table
            The id, the kept columns and the `vector` of each row, in the order of `ids`, or else of insertion.

        Raises
        ------
        InputError
            If an id is of the wrong type or is not in the index, or the filter or a column cannot be used.
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.search.selection import named_columns, selected

        view = self._view
        names = None if columns is None else named_columns(view.snapshot, columns)
        positions = selected(view, ids, where, missing_ok)
        if names is not None and "vector" not in names:
            return view.snapshot.columns.take(positions, names)
        kept = names and [name for name in names if name != "vector"]
        table = row_table(searcher_for(view, self._context(1)), positions, kept)
        return table if names is None else table.select(names)

    def count(self, where: Any = None) -> int:
        """Count the live rows that pass a filter. No vector is read.

        Parameters
        ----------
        where : str or pyarrow.compute.Expression, optional
            A filter on the id and the kept columns, as in `search`. By default every row counts.

        Returns
        -------
        int
            The number of rows.

        Raises
        ------
        InputError
            If the filter cannot be used.
        CorruptIndexError
            If a file of the index is missing or altered.
        """
        from fastidx.search.filters import filtered

        return len(self) if where is None else filtered(self._view, where).rows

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
            Settings, sizes, bucket statistics, tags and warnings, ready for JSON.

        Raises
        ------
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        from fastidx.results.info import describe

        return describe(self._view, self._manifest if self._tag is None else read_manifest(self.path))

    def verify(self) -> None:
        """Check every byte of the index and of its tagged versions, as they are on disk now.

        Raises
        ------
        CorruptIndexError
            If a file of the index, or a source that it links to, is missing or altered.
        """
        verify(self._view.snapshot.folder)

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
        return _reopen, (self.path, self._manifest, self._threads, self._access, self._tag)

    def __repr__(self) -> str:
        state = "closed" if self._current is None else f"{len(self):,} rows, {self._manifest.metric}"
        tag = "" if self._tag is None else f", tag {self._tag!r}"
        return f"Index({str(self.path)!r}{tag}, {state})"


def _reopen(
    folder: Place, manifest: Manifest, threads: int | None, access: Access | None = None, tag: str | None = None
) -> Index:
    """The same version if its files are still there. If they are not, it is the latest, or the one with its tag."""
    try:
        return Index(Snapshot(folder, manifest), threads, access, tag)
    except FastidxError:
        return Index(Snapshot.latest(folder, tag=tag), threads, access, tag)
