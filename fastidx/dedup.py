"""`deduplicate`: checks the arguments, and hands over to the code that does the work."""

from __future__ import annotations

import numbers
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fastidx.calls import index_place, skips_invalid
from fastidx.context import Context
from fastidx.encoders.base import TextEncoder
from fastidx.encoders.choice import chosen_encoding, encoder_of, metric_for
from fastidx.errors import InputError
from fastidx.index import Index, open
from fastidx.interface.arguments import COSINE, Columns, Memory, Model, Options, PathLike
from fastidx.io.files import is_file
from fastidx.io.places import Access, Url, checked_place, located
from fastidx.joins.dedup.job import Settings
from fastidx.joins.dedup.output import names_folder
from fastidx.joins.dedup.removal import Targets, remove_duplicates
from fastidx.metrics import metric_named
from fastidx.search.options import Radius, checked_recall
from fastidx.sources.options import TextColumn
from fastidx.store.manifest import MANIFEST
from fastidx.views.view import IndexView

if TYPE_CHECKING:
    from distributed import Client

_RECALL = 0.99  # above that of a search, because finding the pairs is a small part of this job


def deduplicate(
    source: Any,
    out: PathLike | None = None,
    *,
    radius: float | None = None,
    metric: str = COSINE,
    column: Columns = None,
    text: str | None = None,
    encoder: str | None = None,
    model: Model = None,
    id_column: str | None = None,
    metadata: Any = None,
    prefer: str | None = None,
    against: Any = None,
    contains: float | None = None,
    seen: PathLike | None = None,
    same: Columns = None,
    recall: float | None = None,
    report: PathLike | None = None,
    on_invalid: str = "error",
    memory: Memory = None,
    threads: int | None = None,
    progress: bool | None = None,
    client: Client | str | None = None,
    storage_options: Options = None,
) -> dict[str, int]:
    """Write a source again, with all its columns and in order, less its near-duplicates.

    A row is dropped only if it is within the radius of a row that is kept. Under "jaccard", an empty set is never
    dropped.

    Parameters
    ----------
    source : path, list of paths, array, table or iterable of batches
        The rows: files, folders or globs in any known format, or data in memory.
    out : path, optional
        A folder, as in ``"clean/"``, which gets one file for each file of the source, with its name, format and
        compression. Or one .parquet, .jsonl or .csv file. Without it, no rows are written.
    radius : float, optional
        The greatest distance between duplicates. ``fastidx dedup`` without a radius helps to choose one. Only
        `contains` does without.
    metric : {"cosine", "l2", "dot", "hamming", "jaccard"}, default "cosine"
        The distance, as in `build`. Texts take that of their encoder.
    column : str or sequence of str, optional
        The column that holds the vectors, or one column for each dimension. By default it is found.
    text : str, optional
        The column that holds each row's text, in place of vectors. That of `Texts` and of a .txt file is "text".
    encoder : {"shingles", "letters"}, optional
        What a text becomes: by default the set of its runs of five words, under "jaccard", or of three with
        "shingles:3". "letters" suits names and addresses.
    model : str, path or callable, optional
        In place of `encoder`, a model that embeds the texts, as in `build`.
    id_column : str, optional
        The column of integer or string ids by which the report names rows. The report then gains `file` and `reason`.
    metadata : path, list of paths or table, optional
        A table with the same rows in the same order, from which `id_column`, `prefer` and `same` are taken.
    prefer : str, optional
        A column whose greatest value decides which of some duplicates is kept, or with a minus in front, as in
        ``"-date"``, whose least value does. For texts, ``"length"`` keeps the longest. Otherwise the earliest is kept.
    against : source, Index or the folder of an index, optional
        Drop the rows that are near one of these instead, as when a training set is cleaned of its test set.
    contains : float, optional
        With `against`, for sets: drop a row that holds at least this share of the shingles of one of its rows.
    seen : path, optional
        The folder of an index of what earlier runs kept, which is made if it is not there. Rows near one of those are
        dropped too, and the kept rows are added once the output has appeared. The same rows give the same output again.
    same : str or sequence of str, optional
        Columns in each of which duplicates must have one value. A row with a null there is always kept.
    recall : float, optional
        The share of the close pairs to find, above 0 and at most 1. The default is 0.99, and 1 finds all.
    report : path, optional
        A .parquet, .csv or .jsonl file to write, with the columns `dropped`, `kept` and `distance`. Rows are named by
        their numbers from 0, and those of an index by their ids.
    on_invalid : {"error", "skip"}, default "error"
        What to do with a row that holds NaN, infinity or a null, or that has the wrong length. A skipped row is
        compared with none, and is kept in the output.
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
        The numbers of `rows`, and of those `kept` and `dropped`. With ``on_invalid="skip"``, also that of the kept rows
        that were `skipped`.

    Raises
    ------
    InputError
        If a file, row or option cannot be used. The message names it, and the remedy.
    StorageError
        If a write fails, or the disk is too small.
    IndexLockedError
        If another run holds `seen` for a minute.
    """
    access, context = Access(storage_options), Context.checked(threads, memory, progress)._replace(model=model)
    against = opened_if_index(located(against, access))
    metric, column, encoding = chosen_reading(source, against, metric, column, text, encoder, model)
    contains, recall = _checked_share(contains, against), checked_recall(_RECALL if recall is None else recall)
    if radius is None and (contains is None or seen is not None):
        raise InputError("give a radius: `fastidx dedup` without one shows what each would drop")
    asked = None if radius is None else Radius(metric_named(metric).checked_radius(radius), recall)
    is_folder = out is not None and names_folder(out)
    source, metadata, out = (located(place, access) for place in (source, metadata, out))
    report = None if report is None else checked_place(located(report, access), "report")
    targets = Targets(out, is_folder, report, None if seen is None else index_place(seen, storage_options)[0])
    reading = id_column, metadata, skips_invalid(on_invalid), encoding, contains
    settings = Settings(metric, column, prefer, against, same, context, client, *reading)
    return remove_duplicates(source, settings, asked, targets)


def chosen_reading(
    source: Any, against: Any, metric: str, column: Any, text: str | None, encoder: str | None, model: Any
) -> tuple[str, Any, TextEncoder | None]:
    """(the metric, the column, the encoder if that holds texts). An index of texts to compare with gives defaults."""
    manifest = against.snapshot.manifest if isinstance(against, IndexView) else None
    if manifest is not None and manifest.encoder is not None and column is None:
        text, metric = text or manifest.columns["text"], manifest.metric if metric is COSINE else metric
        if encoder is model is None and not manifest.has_terms:
            return metric, TextColumn(text), encoder_of(against.snapshot)
        encoder = manifest.encoder["name"] if encoder is model is None else encoder
    column, encoding = chosen_encoding(source, column, text, encoder, model, "shingles")
    if encoding is None:
        return metric, column, None
    if not metric_named(encoding.metric).euclidean:
        raise InputError(
            "bm25 ranks rows for a query, and is no distance between two: deduplicate by shingles or letters"
        )
    return metric_for(encoding, None if metric is COSINE else metric), column, encoding


def _checked_share(contains: Any, against: Any) -> float | None:
    if contains is None:
        return None
    if isinstance(contains, bool) or not isinstance(contains, numbers.Real) or not 0 < float(contains) <= 1:
        raise InputError(f"contains must be a share above 0 and at most 1, not {contains!r}")
    if against is None:
        raise InputError("contains looks for the rows of another source: name that in against= (--against)")
    return float(contains)


def opened_if_index(against: Any) -> Any:
    """The view of an index or of its folder. Anything else is a source."""
    one = against[0] if isinstance(against, (list, tuple)) and len(against) == 1 else against
    if isinstance(one, (str, os.PathLike)) and is_file(
        (one if isinstance(one, Url) else Path(one).expanduser()) / MANIFEST
    ):
        one = open(one)
    return one._view if isinstance(one, Index) else against
