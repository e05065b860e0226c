"""Numbers that stand for packed bits without being their bytes: wider integers, signs and booleans."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from fastidx.sources.base import Reader, is_unpacked
from fastidx.sources.chunk import Chunk, Faults
from fastidx.sources.options import ReadOptions
from fastidx.vectors.nested import write_block

SAMPLE_ROWS = 1024  # the first hashes may all be small, as those of blank images are
_SIGN_SAMPLE_BYTES = 1 << 16
_FEWEST_SURE_SIGNS = 8  # fewer may be the bytes 1 and 255
_LEAST_SIGNS = 0.9  # of the values. The others are faults, such as the 0 that numpy.sign gives.


def are_bytes(numbers: np.ndarray) -> np.ndarray:
    """Signed or not."""
    return (numbers >= -128) & (numbers <= 255)


def integer_bytes(rows: np.ndarray, request: ReadOptions, are_hashes: bool = False) -> int | None:
    """How many bytes each of (rows, n) integers stands for, if that is more than one.

    Unless they surely `are_hashes`, numbers that fit a byte are bytes.
    """
    count, size = rows.shape[1], rows.dtype.itemsize
    if not request.bits or rows.dtype.kind not in "iu" or size == 1 or not rows.size:
        return None
    # Several numbers to a row may be bytes with a fault among them, or the ids of tokens, unless they fill their type.
    fills = 2 * (~are_bytes(rows >> 8 * (size // 2 - 1))).sum() >= rows.size and (size == 8 or not request.sets)
    if request.dimension is None:
        return size if (are_hashes or not are_bytes(rows).all() if count == 1 else fills) else None
    stated, rest = divmod(request.dimension, count)
    return (
        stated
        if not rest and stated in (2, 4, 8) and (count == 1 or fills or stated == size < 8 or rows.dtype == np.uint64)
        else None
    )


def bytes_of(rows: np.ndarray, size: int, faults: Faults) -> np.ndarray:
    """(rows, n) integers as (rows, n * size) bytes, least significant first."""
    if size < rows.dtype.itemsize:
        beyond = ((rows < -(1 << 8 * size - 1)) | (rows >= 1 << 8 * size)).any(axis=1)
        faults |= dict.fromkeys(np.flatnonzero(beyond).tolist(), f"the hash has more than {8 * size} bits")
    return rows.astype(f"<u{size}", order="C").view(np.uint8)


def as_packed(reader: Reader, request: ReadOptions) -> Reader:
    """The reader, or one that packs its rows if they have a number for each bit."""
    if not request.bits or reader.form != "dense" or not reader.shape or reader.rows == 0:
        return reader
    if is_unpacked(reader.shape, request):
        return _Packing(reader, request)
    # A 0 or a 1 is as far from the other when it is stored as a byte, so only signs must be packed.
    first = None if reader.dtype == np.uint8 else next(reader.chunks(_SIGN_SAMPLE_BYTES), None)
    values = np.empty(0) if first is None else np.delete(np.asarray(first.vectors), list(first.faults), axis=0)
    counts = (values == 1).sum(), (values == -1).sum()
    if not min(counts) or sum(counts) < _LEAST_SIGNS * values.size:
        return reader
    if request.dimension is None:
        return _Packing(reader, request)
    if request.dimension >= _FEWEST_SURE_SIGNS:  # an earlier release built such indexes, and they keep answering
        logging.getLogger("fastidx").warning(
            "fastidx: %s holds -1 and 1, but the index has a byte for each of them, and counts -1 as eight bits: "
            "give 0 and 1 if it was built from those, or else build it again",
            reader.name,
        )
    return reader


class _Packing(Reader):
    """Rows of -1 and 1, or of 0 and 1, as `numpy.packbits` packs those that are 1."""

    def __init__(self, reader: Reader, request: ReadOptions) -> None:
        super().__init__(reader.name)
        self._resemble(reader)
        self._reader, self.rows, self.reusable = reader, reader.rows, reader.reusable
        self.shape, self.dtype = (-(-math.prod(reader.shape) // 8),), np.dtype(np.uint8)
        self._keeps_signs = request.keeps_all and reader.columns["vector"] is None
        if self._keeps_signs:
            kind = pa.list_(pa.from_numpy_dtype(reader.dtype), math.prod(reader.shape))
            self.kept_schema = self.kept_schema.append(pa.field("vector", kind))

    def options_for_parts(self, request: ReadOptions, others: Iterable[Reader]) -> ReadOptions:
        return replace(request, shape=self.shape)

    def _read(self, chunk_bytes: int, start: int) -> Iterator[Chunk]:
        for chunk in self._reader.chunks(chunk_bytes, start):
            values = np.asarray(chunk.vectors)
            ones = values == 1
            good = (ones | (values == -1)).all(axis=1) | (ones | (values == 0)).all(axis=1)
            reason = "the row has a number for each bit, but is neither all -1 and 1 nor all 0 and 1"
            packed = replace(chunk, vectors=np.packbits(ones, axis=1), location=None)
            if self._keeps_signs:
                columns = [*(chunk.kept.columns if chunk.kept else ()), write_block(values)]
                packed = replace(packed, kept=pa.record_batch(columns, schema=self.kept_schema))
            yield packed.with_faults(dict.fromkeys(np.flatnonzero(~good).tolist(), reason))

    def fingerprint(self) -> str | None:
        return self._reader.fingerprint()
