"""Strings in memory as a source."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from fastidx.errors import InputError
from fastidx.values.types import is_bytes, is_text, plain_type

_BATCH_ROWS = 4096


class Texts:
    """Strings as the rows of a source, or as queries. A bare string or a list of them would be taken for paths.

    Parameters
    ----------
    strings : str or iterable of str
        A list, an array, a series or an iterator of texts, or one text.
    """

    def __init__(self, strings: str | Iterable[str | None]) -> None:
        if isinstance(strings, (Mapping, set, frozenset, bytes)) or not isinstance(strings, Iterable):
            raise InputError(f"Texts takes strings in order, as a list has them, and not a {type(strings).__name__}")
        if hasattr(strings, "columns"):
            raise InputError(
                "Texts takes one column: give the table itself as the source, and name the column in text="
            )
        self._strings: Any = [strings] if isinstance(strings, str) else strings

    def __repr__(self) -> str:
        return f"Texts({f'{len(self._strings):,} strings' if hasattr(self._strings, '__len__') else 'a stream'})"


def as_tables(texts: Texts, column: str) -> pa.Table | Iterator[pa.Table]:
    """One table, or a stream of them for an iterator."""
    strings = texts._strings
    if hasattr(strings, "__len__"):
        return pa.table({column: _as_column(strings, 0)})
    rest = iter(strings)
    batches = iter(lambda: list(itertools.islice(rest, _BATCH_ROWS)), [])
    return (pa.table({column: _as_column(batch, number * _BATCH_ROWS)}) for number, batch in enumerate(batches))


def _as_column(strings: Any, first: int) -> pa.Array | pa.ChunkedArray:
    strings = strings.to_arrow() if hasattr(strings, "to_arrow") else strings
    if isinstance(strings, (pa.Array, pa.ChunkedArray)):
        if is_text(kind := plain_type(strings.type)) or is_bytes(kind):
            return strings
        strings = strings.to_pylist()
    strings = strings.tolist() if hasattr(strings, "tolist") else list(strings)
    try:
        return pa.array(strings, pa.large_string())
    except (pa.ArrowException, UnicodeError):
        return pa.array([_as_bytes(text, row) for row, text in enumerate(strings, first)], pa.large_binary())


def _as_bytes(text: Any, row: int) -> bytes | None:
    """A missing text, or half of a surrogate pair, stays a fault of its row, which may be skipped."""
    if isinstance(text, str):
        return text.encode(errors="surrogatepass")
    if isinstance(text, bytes):
        return text
    if text is None or str(text) in ("nan", "<NA>"):
        return None
    raise InputError(f"the texts, row {row}: it is a {type(text).__name__}, and not a string: convert it first")
