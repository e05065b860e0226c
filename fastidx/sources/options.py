"""What the caller wants from a source."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from fastidx.errors import InputError


class NoColumnsError(InputError):
    """A column was named for a source that has none."""


@dataclass(frozen=True)
class ReadOptions:
    column: tuple[str, ...] = ()
    id_column: str | None = None
    keep: tuple[str, ...] = ()
    shape: tuple[int, ...] | None = None  # of one row
    queries: bool = False
    usual: tuple[str, ...] = ()  # the column or columns that held an index's vectors
    unusual: tuple[str, ...] = ()  # the other columns that its source had
    texts: tuple[str, ...] = ()  # columns to read as they are written, even if they look like numbers
    partition_keys: tuple[str, ...] = ()  # columns that the folder names supply if the file does not

    @property
    def dimension(self) -> int | None:
        return math.prod(self.shape) if self.shape else None

    def refuse_columns(self, name: str) -> None:
        """For sources that hold vectors and nothing else."""
        kept = set(self.keep) - set(self.partition_keys)
        for option, given in ("id_column", self.id_column), ("keep", kept), ("column", self.column):
            if given:
                raise NoColumnsError(
                    f"{name} has no columns: leave out {spell(option)}, or use a table such as Parquet"
                )


def spell(option: str) -> str:
    """An option as both Python and the command line write it."""
    return f"{option}= (--{option.replace('_', '-')})"


def listing(names: Iterable[str]) -> str:
    quoted = [repr(name[:40]) for name in names]
    return ", ".join(quoted if len(quoted) <= 8 else [*quoted[:6], "...", quoted[-1]]) or "none"
