"""The types of the arguments that many calls share."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any


class Usual(str):
    """A default that gives way to what the other options imply."""


L2, COSINE = Usual("l2"), Usual("cosine")
Model = str | os.PathLike[str] | Callable[[list[str]], Any] | None
PathLike = str | os.PathLike[str]
Columns = str | Sequence[str] | None
Memory = int | str | None
Options = Mapping[str, Any] | None


def read_column(column: Columns, text: str | None) -> Columns:
    """Sources are imported only for a call that needs them."""
    if text is None:
        return column
    from fastidx.sources.options import column_or_text

    return column_or_text(column, text)
