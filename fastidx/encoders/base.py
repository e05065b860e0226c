"""What an encoder must do, and which one an index has."""

from collections.abc import Iterator
from typing import Protocol

from fastidx.encoders.forms import FormEncoder
from fastidx.sources import Chunk, Source
from fastidx.store.manifest import Manifest


class Encoder(Protocol):
    """Makes an index's rows from a source's, once. It is small enough to send to a worker."""

    def chunks(
        self, source: Source, chunk_bytes: int, start: int = 0, stop: int | None = None, queries: bool = False
    ) -> Iterator[Chunk]: ...


def encoder_of(manifest: Manifest) -> Encoder:
    return FormEncoder(manifest.coerced_form)
