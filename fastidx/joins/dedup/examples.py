"""Rows in words, for the examples of a preview."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fastidx._util.progress import printable
from fastidx.joins.dedup.rows import Rows
from fastidx.search.searcher import Searcher
from fastidx.values.types import is_text, plain_type

_TEXT_COLUMNS, _TEXT_WIDTH = 3, 100
_COMPARED = 1 << 16  # characters, in which two texts are searched for their first difference


class Words(NamedTuple):
    """What names a row, and the text that was encoded if there is one."""

    name: str
    text: str | None = None


def side_by_side(one: Words, other: Words) -> tuple[str, str]:
    """Near-copies mostly begin alike, so texts are shown from a little before their first difference."""
    texts = [own.text or "" for own in (one, other)]
    alike = next((at for at, (a, b) in enumerate(itertools.zip_longest(*texts)) if a != b), 0)
    start = alike - _TEXT_WIDTH // 3 if alike > 2 * _TEXT_WIDTH // 3 else 0
    first, second = (
        own.name if own.text is None else f"{own.name}: {'…' * bool(start)}{_shortened(own.text[start:])}"
        for own in (one, other)
    )
    return first, second


def described(rows: Rows, numbers: np.ndarray) -> dict[int, Words]:
    numbers, first, parts = np.unique(numbers), 0, []
    if rows.plain is not rows.vectors:
        return _described_texts(rows, numbers)
    for table in rows.tables(may_lose=True):
        parts.append(table.take(numbers[slice(*numbers.searchsorted([first, first + len(table)]))] - first))
        first += len(table)
    texts = _texts(pa.concat_tables(parts), rows.vector_columns())
    return {number: Words(f"row {number}{text}") for number, text in zip(numbers.tolist(), texts, strict=True)}


def _described_texts(rows: Rows, numbers: np.ndarray) -> dict[int, Words]:
    first, words = 0, {}
    for chunk in rows.plain.chunks(rows.chunk_bytes):
        texts: Any = chunk.vectors
        for number in numbers[slice(*numbers.searchsorted([first, first + len(chunk)]))].tolist():
            words[number] = Words(f"row {number}", " ".join(texts.strings[number - first].as_py()[:_COMPARED].split()))
        first += len(chunk)
    return words


def described_by_position(rows: Rows, searcher: Searcher, positions: np.ndarray) -> dict[int, Words]:
    """In an index of the rows, which lacks those that were skipped."""
    words = described(rows, numbers := searcher.view.snapshot.columns.ids(positions))
    return {position: words[number] for position, number in zip(positions.tolist(), numbers.tolist(), strict=True)}


def described_in_index(searcher: Searcher, positions: np.ndarray) -> dict[int, Words]:
    table = searcher.view.snapshot.columns.take(positions)
    named = zip(positions.tolist(), table["id"].to_pylist(), _texts(table, ["id"]), strict=True)
    return {position: Words(f"id {printable(str(name))}{text}") for position, name, text in named}


def _texts(table: pa.Table, others: list[str]) -> list[str]:
    """Each row's longest columns of text, in their order and safe for a terminal."""
    names = [field.name for field in table.schema if is_text(plain_type(field.type)) and field.name not in others]
    cells = {name: [_shortened(value) for value in table[name].to_pylist()] for name in names}
    longest = sorted(names, key=lambda name: -sum(map(len, cells[name])))[:_TEXT_COLUMNS]
    shown = [cells[name] for name in names if name in longest]
    return [": " + " | ".join(row) for row in zip(*shown, strict=True)] if names else [""] * len(table)


def _shortened(text: str | None) -> str:
    text = printable(" ".join((text or "")[: 10 * _TEXT_WIDTH].split()))
    return text if len(text) <= _TEXT_WIDTH else text[: _TEXT_WIDTH - 1] + "…"
