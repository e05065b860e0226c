"""What every batch of rows offers, whatever its form."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pyarrow as pa


class Structured(ABC):
    """Rows that are kept sparse or factored, because their dense form may not fit in any memory."""

    form: ClassVar[str]  # "sparse", "cp" or "tt"

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(rows, *dimensions), as the dense form would have."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    def __len__(self) -> int:
        return self.shape[0]

    @abstractmethod
    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        """The rows of a slice, an array of row numbers or a boolean mask."""

    @classmethod
    @abstractmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self: ...

    @classmethod
    @abstractmethod
    def empty(cls, dimensions: tuple[int, ...]) -> Self: ...

    @abstractmethod
    def scaled(self, factors: np.ndarray) -> Self:
        """Each row times its factor."""

    @abstractmethod
    def plus(self, other: Self) -> Self:
        """Each row plus that of another batch."""

    @abstractmethod
    def finite(self) -> np.ndarray:
        """(rows,) True where a row holds neither NaN nor infinity."""

    @abstractmethod
    def to_dense(self) -> np.ndarray:
        """The rows as an array of `shape`."""

    @abstractmethod
    def to_arrow(self) -> pa.Array:
        """One Arrow value for each row, in the layout of docs/tensors.md."""

    @classmethod
    @abstractmethod
    def from_arrow(cls, array: pa.Array, dimensions: tuple[int, ...] | None = None) -> Self:
        """The reverse of `to_arrow`, without a copy where the layout allows. Raises InputError on a bad layout."""


# Dense rows are a C-contiguous (rows, dimension) array of one of DENSE_TYPES, in native byte order.
Vectors: TypeAlias = np.ndarray | Structured

DENSE_TYPES = tuple(map(np.dtype, (np.uint8, np.int8, np.float16, np.float32, np.float64)))


def joined(batches: Sequence[Any]) -> Vectors:
    """Batches of one form as one."""
    if len(batches) == 1:
        return batches[0]
    return np.concatenate(batches) if isinstance(batches[0], np.ndarray) else batches[0].concatenate(batches)
