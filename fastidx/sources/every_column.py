"""`keep="*"`: finds the columns of a source, and then opens it as if they had been named."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from fastidx.sources.base import Source
from fastidx.sources.batches import Batches
from fastidx.sources.objects import open_object
from fastidx.sources.options import ReadOptions

EVERY_COLUMN = "*"
_UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")  # the row labels that pandas writes


def open_keeping(source: Any, name: str | None, request: ReadOptions) -> Source:
    if EVERY_COLUMN not in request.keep:
        return open_object(source, name, request)
    named = tuple(column for column in request.keep if column != EVERY_COLUMN)
    found, reopen = surveyed(source, name, replace(request, keep=named))
    return reopen(replace(request, keep=tuple(dict.fromkeys([*found, *named]))))


def surveyed(source: Any, name: str | None, request: ReadOptions) -> tuple[list[str], Callable[[ReadOptions], Source]]:
    """The columns besides the ids and the vectors, and what opens the source again, even if it is a stream."""
    whole = open_object(source, name, replace(request, keeps_all=True, range_labels=False))
    if isinstance(whole, Batches):
        return _other_columns(whole), whole.reopened
    return _other_columns(whole), functools.partial(
        open_object, whole.files if isinstance(source, Iterator) else source, name
    )


def _other_columns(whole: Source) -> list[str]:
    vector, names = whole.columns["vector"], whole.kept_schema.names
    vectors = [vector] if isinstance(vector, str) else ["vector"] if vector is None else vector
    # A record that has the vectors inside it would store them twice.
    records = [re.split(r"[.\[]", path)[0] for path in vectors if path not in names]
    taken = {*vectors, *records, whole.columns["id"]}
    return [column for column in names if column not in taken and not _UNNAMED.fullmatch(column)]
