"""`keep="*"`: finds the columns of a source, and then opens it as if they had been named."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fastidx.errors import InputError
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
    survey = Survey(source, name, replace(request, keep=named))
    return survey.opened(replace(request, keep=tuple(dict.fromkeys([*survey.names, *named]))), takes_all=True)


class Survey:
    """A first look at a source. `names` are its columns besides the ids and the vectors."""

    def __init__(self, source: Any, name: str | None, request: ReadOptions) -> None:
        self._source, self._name = source, name
        self._whole = open_object(source, name, replace(request, keeps_all=True, range_labels=False))
        self.names = _other_columns(self._whole)

    def opened(self, request: ReadOptions, takes_all: bool) -> Source:
        """The source from its first row, even if it is a stream."""
        if isinstance(whole := self._whole, Batches):
            return whole.reopened(request, self._open_batch if takes_all and whole.reads_once else open_object)
        return open_object(whole.files if isinstance(self._source, Iterator) else self._source, self._name, request)

    def _open_batch(self, batch: Any, name: str, request: ReadOptions) -> Source:
        """The columns of a stream are fixed by its first batch, so a later one would be lost."""
        part = open_object(batch, name, request)
        if late := [column for column in part.columns["ignored"] if column not in self._whole.kept_schema.names]:
            raise InputError(f"{name} has the column {late[0]!r}, which the first lacks: give every batch all columns")
        return part


def _other_columns(whole: Source) -> list[str]:
    vector, names = whole.columns["vector"], whole.kept_schema.names
    vectors = [vector] if isinstance(vector, str) else ["vector"] if vector is None else vector
    # A record that has the vectors inside it would store them twice.
    records = [re.split(r"[.\[]", path)[0] for path in vectors if path not in names]
    taken = {*vectors, *records, whole.columns["id"]}
    return [column for column in names if column not in taken and not _UNNAMED.fullmatch(column)]
