"""`deduplicate`: checks the arguments, and hands over to the code that does the work."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastidx.context import Context
from fastidx.index import Index, open
from fastidx.interface.arguments import Columns, Memory, Options, PathLike
from fastidx.io.files import is_file
from fastidx.io.places import Access, Url, located
from fastidx.joins.dedup.job import Settings
from fastidx.joins.dedup.removal import remove_duplicates
from fastidx.metrics import metric_named
from fastidx.search.options import Radius, checked_recall
from fastidx.store.manifest import MANIFEST

if TYPE_CHECKING:
    from distributed import Client

_RECALL = 0.99  # above that of a search, because finding the pairs is a small part of this job


def deduplicate(
    source: Any,
    out: PathLike,
    *,
    radius: float,
    metric: str = "cosine",
    column: Columns = None,
    prefer: str | None = None,
    against: Any = None,
    same: Columns = None,
    recall: float | None = None,
    report: PathLike | None = None,
    memory: Memory = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: Client | str | None = None,
    storage_options: Options = None,
) -> dict[str, int]:
    """Write a source to Parquet, with all its columns and in order, less its near-duplicates.

    A row is dropped only if it is within the radius of a row that is kept. Under "jaccard", an empty set is never
    dropped.

    Parameters
    ----------
    source : path, list of paths, array, table or iterable of batches
        The rows: files, folders or globs in any known format, or data in memory.
    out : path
        The .parquet file to write. Its folder also holds a temporary index while the call lasts.
    radius : float
        The greatest distance between duplicates. ``fastidx dedup`` without a radius helps to choose one.
    metric : {"cosine", "l2", "dot", "hamming", "jaccard"}, default "cosine"
        The distance, as in `build`.
    column : str or sequence of str, optional
        The column that holds the vectors, or one column for each dimension. By default it is found.
    prefer : str, optional
        A column whose greatest value decides which of some duplicates is kept, or with a minus in front, as in
        ``"-date"``, whose least value does. Otherwise the earliest is kept.
    against : source, Index or the folder of an index, optional
        Drop the rows that are near one of these instead, as when a training set is cleaned of its test set.
    same : str or sequence of str, optional
        Columns in each of which duplicates must have one value. A row with a null there is always kept.
    recall : float, optional
        The share of the close pairs to find, above 0 and at most 1. The default is 0.99, and 1 finds all.
    report : path, optional
        A .parquet, .csv or .jsonl file to write, with the columns `dropped`, `kept` and `distance`. Rows are named by
        their numbers from 0, and those of an index by their ids.
    memory : int or str, optional
        A budget in bytes, or as a size such as "512MB". By default it is a quarter of the machine's memory.
    threads : int, optional
        The number of threads. By default it is every core that the process may use.
    progress : bool, optional
        Whether to show progress bars. By default they are shown when stderr is a terminal.
    client : distributed.Client or str, optional
        A Dask client, or the address of a scheduler, whose workers build the index and find the pairs.
    storage_options : dict, optional
        Credentials and settings for URLs. By default they come from the environment.

    Returns
    -------
    dict
        The numbers of `rows`, and of those `kept` and `dropped`.

    Raises
    ------
    InputError
        If a file, row or option cannot be used. The message names it, and the remedy.
    StorageError
        If a write fails, or the disk is too small.
    """
    asked = Radius(metric_named(metric).checked_radius(radius), checked_recall(_RECALL if recall is None else recall))
    access, context = Access(storage_options), Context.checked(threads, memory, progress)
    source, out, against, report = (located(place, access) for place in (source, out, against, report))
    settings = Settings(metric, column, prefer, opened_if_index(against), same, context, client)
    return remove_duplicates(source, settings, asked, out, report)


def opened_if_index(against: Any) -> Any:
    """The view of an index or of its folder. Anything else is a source."""
    one = against[0] if isinstance(against, (list, tuple)) and len(against) == 1 else against
    if isinstance(one, (str, os.PathLike)) and is_file(
        (one if isinstance(one, Url) else Path(one).expanduser()) / MANIFEST
    ):
        one = open(one)
    return one._view if isinstance(one, Index) else against
