"""What an encoder of texts must do."""

from abc import ABC, abstractmethod
from typing import Any, Self

from fastidx.vectors.base import Vectors
from fastidx.vectors.texts import TextRows


class TextEncoder(ABC):
    """Makes a row of each text. It is small enough to send to a worker."""

    metric: str  # the one that its rows are meant for
    form: str
    shape: tuple[int, ...]  # () until it has made a row
    is_costly = False  # so that no text may be encoded twice

    @property
    @abstractmethod
    def record(self) -> dict[str, Any]:
        """What the manifest says of it."""

    @abstractmethod
    def encode(self, texts: TextRows, queries: bool) -> Vectors: ...

    def adopted(self, rows: Vectors, maker: Self) -> Vectors:
        """Rows that the encoder of another index, with the same `record`, has made."""
        return rows
