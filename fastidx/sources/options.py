"""What the caller wants from a source."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from fastidx._util.limits import MAX_SPARSE_DIMENSION
from fastidx.errors import InputError
from fastidx.metrics import Metric

OPEN_DIMENSION = MAX_SPARSE_DIMENSION  # of sparse rows that state none, so that later rows may bring any token


class NoColumnsError(InputError):
    """A column was named for a source that has none."""


class TextColumn(str):
    """The name of a column of texts, where that of the vectors would stand."""


def column_or_text(column: Any, text: str | None) -> Any:
    if text is None:
        return column
    if column is not None:
        raise InputError(f"give either {spell('text')} or {spell('column')}, not both")
    if not isinstance(text, str):
        raise InputError(f"text must name one column, not {text!r:.80}: give strings as fastidx.Texts(strings)")
    return TextColumn(text)


@dataclass(frozen=True)
class ReadOptions:
    """The columns, shape and types that a reader is asked for."""

    column: tuple[str, ...] = ()
    id_column: str | None = None
    keep: tuple[str, ...] = ()
    shape: tuple[int, ...] | None = None  # of one row
    queries: bool = False
    usual: tuple[str, ...] = ()  # the column or columns that held an index's vectors
    unusual: tuple[str, ...] = ()  # the other columns that its source had
    texts: tuple[str, ...] = ()  # columns to read as they are written, even if they look like numbers
    partition_keys: tuple[str, ...] = ()  # columns that the folder names supply if the file does not
    form: str | None = None  # to take where a column may be read as dense or as sparse
    bits: bool = False  # a column of bytes holds packed bits, and not floats
    is_part: bool = False  # one of several files, which may hold just one vector
    own_ids: bool = True  # whether names that come with the vectors, such as words, are to be the ids
    keeps_all: bool = False  # every column is kept, in its order and with the vectors' own, to be written out again
    without_vectors: bool = False  # a table of metadata, whose rows get a single zero for a vector
    # The text of these options is in a source's fingerprint, by which a build of an earlier release is resumed.
    optional: bool = field(default=False, repr=False)  # a table may lack a kept column
    verbatim: tuple[str, ...] = field(default=(), repr=False)  # columns that are numbers only if no spelling is lost
    sets: bool = field(default=False, repr=False)  # a list of whole numbers or of words may be a set of tokens
    sparse: bool = field(default=False, repr=False)  # the rows are for an index of sparse rows
    range_labels: bool = field(default=True, repr=False)  # with `keeps_all`, a pandas RangeIndex becomes a column

    @property
    def text(self) -> str | None:
        """The column of texts, if the rows are such."""
        return self.column[0] if self.column and isinstance(self.column[0], TextColumn) else None

    @property
    def others(self) -> tuple[str, ...]:
        """The id and the kept columns."""
        return self.keep if self.id_column is None else (self.id_column, *self.keep)

    def with_id(self, column: str) -> Self:
        """For a source whose vectors come with names, in this column."""
        return replace(self, id_column=column) if self.id_column is None and self.own_ids else self

    @property
    def dimension(self) -> int | None:
        return math.prod(self.shape) if self.shape else None

    def refuse_columns(self, name: str) -> None:
        """For sources that hold vectors and nothing else."""
        if self.without_vectors:
            raise NoColumnsError(f"{name} has no columns: give {spell('metadata')} a table, such as Parquet or CSV")
        if self.text is not None:
            raise NoColumnsError(
                f"{name} has no column of texts: give a table or a .txt file, or strings as fastidx.Texts(strings)"
            )
        kept = set(self.keep) - set(self.partition_keys)
        for option, given in ("id_column", self.id_column), ("keep", kept), ("column", self.column):
            if given:
                beside = "" if option == "column" else f", or name one in {spell('metadata')}"
                raise NoColumnsError(
                    f"{name} has no columns: leave out {spell(option)}, or use a table such as Parquet{beside}"
                )


def counted_by(metric: Metric) -> dict[str, Any]:
    """The options for a new index. Lists of tokens are sets only under the metric that weighs a set by its size."""
    return {"bits": metric.counts_bits, "sets": metric.counts_bits and metric.normalises}


def spell(option: str) -> str:
    """An option as both Python and the command line write it."""
    return f"{option}= (--{option.replace('_', '-')})"


def listing(names: Iterable[str]) -> str:
    quoted = [repr(name[:100]) for name in names]
    return ", ".join(quoted if len(quoted) <= 8 else [*quoted[:6], "...", quoted[-1]]) or "none"
