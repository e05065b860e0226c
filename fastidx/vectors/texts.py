"""Texts as rows, on their way from a source to an encoder."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pyarrow as pa

from fastidx.arrays import Ragged
from fastidx.vectors.nested import wrap_numbers

TEXT = "text"  # their form, and the column of texts that come without a table


class TextRows:
    """Strings of valid UTF-8 without nulls, with what a chunk asks of its rows."""

    def __init__(self, strings: pa.LargeStringArray) -> None:
        self.strings = strings

    def __len__(self) -> int:
        return len(self.strings)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        if isinstance(rows, slice):
            return type(self)(self.strings[rows])
        return type(self)(self.strings.take(wrap_numbers(np.arange(len(self))[rows])))

    @property
    def utf8(self) -> Ragged:
        _, offsets, data = self.strings.buffers()
        own = np.frombuffer(offsets, np.int64, len(self) + 1, 8 * self.strings.offset)
        return Ragged(own, np.frombuffer(data or b"", np.uint8))

    @property
    def nbytes(self) -> int:
        offsets = self.utf8.offsets
        return int(offsets[-1] - offsets[0]) + offsets.nbytes

    def scaled(self, factors: np.ndarray) -> Self:
        """A text times 0 is empty."""
        import pyarrow.compute as pc

        return type(self)(pc.if_else(factors != 0, self.strings, pa.scalar("", pa.large_string())))

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        return cls(pa.concat_arrays([batch.strings for batch in batches]))

    def finite(self) -> np.ndarray:
        return np.ones(len(self), np.bool_)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (pa.concat_arrays([self.strings]),)  # a slice would take all of its buffer along

    def to_arrow(self) -> pa.Array:
        return self.strings
