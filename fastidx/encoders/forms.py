"""Brings vectors into the form of an index: dense, sparse, packed bits or sets."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastidx._util.threads import spans
from fastidx.errors import InputError
from fastidx.sources import Chunk, Source
from fastidx.sources.options import OPEN_DIMENSION
from fastidx.vectors.base import Vectors

_FACTORED = ("cp", "tt")


class FormEncoder(NamedTuple):
    """Makes the rows of an index whose `Manifest.coerced_form` this is. It is small enough to send to a worker."""

    form: str

    def chunks(
        self, source: Source, chunk_bytes: int, start: int = 0, stop: int | None = None, queries: bool = False
    ) -> Iterator[Chunk]:
        """Factored rows can also meet queries that are not."""
        form, as_counted = _COUNTED.get(self.form, (self.form, lambda chunk: chunk))
        as_is = source.form == form or (queries and form in _FACTORED and source.form != "sparse")
        if not as_is and form != "dense" and (form, source.form) != ("sparse", "dense") and source.rows != 0:
            raise InputError(
                f"{source.name} holds {source.form} rows, but the index holds {form} rows: convert them first"
            )
        for chunk in source.chunks(chunk_bytes, start, stop):
            if as_is:
                yield as_counted(_widened(chunk, source.shape[0]) if source.shape == (OPEN_DIMENSION,) else chunk)
                continue
            for rows in spans(len(chunk), chunk_bytes // (8 * math.prod(source.shape))):
                part = chunk.part(rows.start, rows.stop)
                yield as_counted(dataclasses.replace(part, vectors=_converted(part.vectors), location=None))


def _widened(chunk: Chunk, dimension: int) -> Chunk:
    """Sparse rows of a stated dimension, for an index that has none."""
    from fastidx.vectors.sparse import SparseRows

    rows = chunk.vectors
    if not isinstance(rows, SparseRows) or rows.dimension == dimension:
        return chunk
    return dataclasses.replace(chunk, vectors=SparseRows(rows.indptr, rows.indices, rows.values, dimension))


def _converted(vectors: Vectors) -> Vectors:
    from fastidx.vectors.sparse import SparseRows

    if isinstance(vectors, np.ndarray):
        return SparseRows.from_dense(vectors)
    return np.ascontiguousarray(vectors.to_dense().reshape(len(vectors), -1))


def _as_bits(chunk: Chunk) -> Chunk:
    """A signed byte keeps its bits. Lists and text give wider numbers, which serve if they are whole bytes."""
    values = np.asarray(chunk.vectors)
    if values.dtype == np.uint8:
        return chunk
    with np.errstate(invalid="ignore"):
        whole = values.clip(-128, 255 if values.itemsize > 1 else 127).astype(np.int16)
    reason = (
        "the row is not packed bits, which are whole numbers from 0 to 255: pack booleans with "
        "numpy.packbits(bits, axis=1), or view wider integers as numpy.uint8"
    )
    faults = dict.fromkeys(np.flatnonzero((whole != values).any(axis=1)).tolist(), reason)
    return dataclasses.replace(chunk, vectors=whole.astype(np.uint8), location=None).with_faults(faults)


def _as_sets(chunk: Chunk) -> Chunk:
    return dataclasses.replace(chunk, vectors=chunk.vectors.as_sets())  # type: ignore[union-attr]


_COUNTED = {"bits": ("dense", _as_bits), "sets": ("sparse", _as_sets)}
