"""Vectors as the bytes of little-endian floats, in a BLOB or in base64, and as the bytes of packed bits."""

import binascii
import re
from collections import Counter

import numpy as np
import pyarrow as pa

from fastidx.sources.chunk import Faults
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.layouts import Layout
from fastidx.sources.tabular.lists import spread
from fastidx.values.types import is_bytes, is_text
from fastidx.vectors.base import Vectors

_SERIALIZED = re.compile(rb"\x93NUMPY.*|\x80[\x02-\x05].*\.", re.DOTALL)  # .npy and pickle have headers
_LEAST_VALUES = 8  # fewer are too likely to look like floats by chance
_LEAST_HALVES = 32


class Packed(Layout):
    """Vectors as the bytes of floats."""

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        return Packed.may_fit(sample) and sum(map(len, _usual(sample))) >= 4 * _LEAST_VALUES

    @staticmethod
    def may_fit(sample: pa.Array) -> bool:
        return (is_bytes(sample.type) or is_text(sample.type)) and float_type(_usual(sample)) is not None

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        blobs = _usual(sample)
        self.dtype = np.dtype(float_type(blobs))
        self.shape = (len(blobs[0]) // self.dtype.itemsize,)

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        blobs, size = _blobs(values), self.row_bytes
        good = [row for row, blob in enumerate(blobs) if len(blob) == size]
        for row in set(range(len(blobs))).difference(good):
            found = len(blobs[row])
            faults[row] = f"the vector has {found} bytes, not {size}" if found else "the vector is missing or garbled"
        rows = np.frombuffer(b"".join(blobs[row] for row in good), self.dtype).reshape(len(good), *self.shape)
        return spread(rows, np.array(good, np.int64), len(blobs))


class PackedBits(Packed):
    """Vectors as the bytes of packed bits."""

    @staticmethod
    def fits(sample: pa.Array) -> bool:
        return is_bytes(sample.type) and any(_usual(sample))

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        self.dtype, self.shape = np.dtype(np.uint8), (len(_usual(sample)[0]),)


def from_base64(text: str | bytes) -> bytes:
    """Empty if the text is not base64."""
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        return b""


def float_type(blobs: list[bytes]) -> str | None:
    """The type under which blobs of one length are numbers of ordinary size. Bytes do not state their type."""
    data = b"".join(blobs)
    if not data or len(blobs[0]) % 4 or all(map(_SERIALIZED.fullmatch, blobs)):
        return None
    if data.isascii() and min(data) >= ord("\t"):
        return None
    halves = np.frombuffer(data, "<f2")[::2]
    # The low half of a float32 is noise or zero. In 16-bit floats it is one more small number.
    if len(halves) >= _LEAST_HALVES and (halves != 0).mean() > 0.5 and (np.abs(halves) < 256).all():
        return None
    singles = np.frombuffer(data, "<f4")
    doubles = len(blobs[0]) % 8 == 0 and _ordinary(np.frombuffer(data, "<f8"))
    short_doubles = doubles and singles.any() and not singles[::2].any()
    return "<f4" if _ordinary(singles) and not short_doubles else "<f8" if doubles else None


def _ordinary(numbers: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(numbers[~np.isnan(numbers)])
    return bool(len(sizes) and ((sizes == 0) | ((sizes > 1e-12) & (sizes < 1e12))).mean() >= 0.9)


def _blobs(values: pa.Array) -> list[bytes]:
    cells = values.cast(pa.large_binary()).fill_null(b"").to_pylist()
    return list(map(from_base64, cells)) if is_text(values.type) else cells


def _usual(sample: pa.Array) -> list[bytes]:
    """The blobs of the usual length, if they are at least half of all."""
    blobs = _blobs(sample)
    size, count = Counter(map(len, blobs)).most_common(1)[0] if blobs else (0, 0)
    return [blob for blob in blobs if len(blob) == size] if 2 * count >= len(blobs) else []
