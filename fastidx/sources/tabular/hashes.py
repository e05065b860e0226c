"""Packed bits in a column of integers, or written as text: in 0s and 1s, hexadecimal, decimal or base64."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx.sources.bits import are_bytes, bytes_of, integer_bytes
from fastidx.sources.chunk import Faults
from fastidx.sources.options import ReadOptions
from fastidx.sources.tabular.layouts import Layout
from fastidx.sources.tabular.lists import element_type, list_rows, list_sizes, spread, to_numpy
from fastidx.sources.tabular.packed import float_type, from_base64
from fastidx.sources.text.records import decoded
from fastidx.values.types import is_list, is_text
from fastidx.values.written import matches
from fastidx.vectors.base import Vectors

_PREFIX = r"(?:0[xX]|\\x)"  # of Python's hex(), and of Postgres
_BASE64 = r"(?:[A-Za-z0-9+/]{4})+(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?"
HASH = re.compile(rf"{_PREFIX}[0-9a-fA-F]+|[0-9a-fA-F]{{8,}}|-[0-9]{{8,}}|(?=.{{8}}){_BASE64}")
_DIGITS = np.zeros(256, np.uint8)
_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_SIXTETS = np.zeros(256, np.uint8)
_SIXTETS[list(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/")] = range(64)
_LARGEST = str(2**64 - 1), str(2**63)  # without a sign, and after a minus


class Integers(Layout):
    """An integer in each row, or a list of them, whose bytes are the packed bits."""

    dtype, keeps_integers = np.dtype(np.uint8), True

    @staticmethod
    def suits(sample: pa.Array, request: ReadOptions) -> bool:
        if not (request.bits and len(sample) and pa.types.is_integer(element_type(sample.type) or sample.type)):
            return False
        return integer_bytes(_integers(sample, _sizes(sample), {}), request) is not None

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        self._sizes = _sizes(sample)
        rows = _integers(sample, self._sizes, {})
        self._bytes = integer_bytes(rows, request) or 1
        self.shape = (rows.shape[1] * self._bytes,)

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        return bytes_of(_integers(values, self._sizes, faults), self._bytes, faults)


def _sizes(sample: pa.Array) -> tuple[int, ...]:
    return (list_sizes(sample, None) or (1,)) if is_list(sample.type) else (1,)


def _integers(values: pa.Array, sizes: tuple[int, ...], faults: Faults) -> np.ndarray:
    lists = values if element_type(values.type) else pa.FixedSizeListArray.from_arrays(values, 1)
    return list_rows(lists, sizes, faults)


class Spelled(Layout):
    """Packed bits as text. The first values decide the spelling, and every other must have it too."""

    dtype = np.dtype(np.uint8)

    @staticmethod
    def suits(sample: pa.Array, request: ReadOptions) -> bool:
        return request.bits and is_text(sample.type) and _spelling(sample, request) is not None

    def _inspect(self, sample: pa.Array, request: ReadOptions) -> None:
        spelling = _spelling(sample, request)
        assert spelling is not None
        self._spelling, self._length, size = spelling
        self.shape, self.is_decimal = (size,), self._spelling == "decimal"

    def rows(self, values: pa.Array, faults: Faults) -> Vectors:
        texts, (size,) = values.cast(pa.large_string()), self.shape
        if self._spelling == "hexadecimal":
            texts = _bare_hexadecimal(texts, self._length)
        fits = _is_integer(texts) if self.is_decimal else self._is_whole(texts)
        good = np.asarray(fits.fill_null(False))
        bad = np.flatnonzero(~good)
        for row, text in zip(bad.tolist(), decoded(values.cast(pa.large_string()).take(bad)), strict=True):
            wrong = f"{text[:40]!r} is not {size} bytes in {self._spelling}, as the first rows are"
            faults[row] = wrong if text else "the vector is missing"
        places, texts = np.flatnonzero(good), texts.filter(good)
        if self.is_decimal:
            return bytes_of(spread(_decimals(texts)[:, None], places, len(values)), size, faults)
        return spread(self._decoded(texts), places, len(values))

    def _is_whole(self, texts: pa.Array) -> pa.Array:
        padding = "=" * (-self.shape[0] % 3)
        pattern = {"0s and 1s": "[01]+", "hexadecimal": "[0-9a-fA-F]+", "base64": f"[A-Za-z0-9+/]+{padding}"}
        return pc.and_(matches(texts, pattern[self._spelling]), pc.equal(pc.binary_length(texts), self._length))

    def _decoded(self, texts: pa.Array) -> np.ndarray:
        even = texts.cast(pa.binary(self._length))
        count = len(even) * self._length
        letters = np.frombuffer(even.buffers()[1] or b"", np.uint8, count, even.offset * self._length)
        letters = letters.reshape(len(even), self._length)
        if self._spelling == "0s and 1s":
            return np.packbits(letters & 1, axis=1)
        if self._spelling == "hexadecimal":
            return _DIGITS[letters[:, ::2]] << 4 | _DIGITS[letters[:, 1::2]]
        a, b, c, d = (_SIXTETS[letters[:, place::4]] for place in range(4))
        triples = np.stack([a << 2 | b >> 4, b << 4 | c >> 2, c << 6 | d], axis=2)
        return np.ascontiguousarray(triples.reshape(len(even), 3 * a.shape[1])[:, : self.shape[0]])


def _spelling(sample: pa.Array, request: ReadOptions) -> tuple[str, int, int] | None:
    """(the name of the spelling that most cells have, their usual length, the bytes that they stand for)."""
    cells, wanted = decoded(sample.cast(pa.large_string())), request.dimension

    def having(pattern: str) -> list[str]:
        found = [cell for cell in cells if re.fullmatch(pattern, cell)]
        return found if 4 * len(found) >= 3 * len(cells) else []

    if not cells:
        return None
    length = Counter(map(len, cells)).most_common(1)[0][0]
    if having(f"[01]{{{length}}}") and (length >= 8 if wanted is None else 1 < length > 8 * wanted - 8):
        return "0s and 1s", length, -(-length // 8)
    if prefixed := having(f"{_PREFIX}[0-9a-fA-F]+"):
        size = (max(map(len, prefixed)) - 1) // 2
        size = size if prefixed[0][0] == "\\" else wanted or _padded_size(size, prefixed)
        return "hexadecimal", 2 * size, size
    even = having(f"[0-9a-fA-F]{{{length}}}") if length % 2 == 0 else []
    is_decimal = all(re.fullmatch(r"0|[1-9][0-9]{0,19}", cell) for cell in even)
    if even and (not is_decimal or (length == 2 * wanted > 2 if wanted else length == 16)):
        return "hexadecimal", length, length // 2
    if integers := having(r"0|-?[1-9][0-9]{0,19}"):
        is_wide = wanted in (2, 4, 8) if wanted else not are_bytes(np.array(integers, float)).all()
        return ("decimal", 0, wanted or 8) if is_wide else None
    blobs = [from_base64(cell) for cell in having(_BASE64) if len(cell) == length]
    if 4 * len(blobs) < 3 * len(cells) or "".join(cells).islower() or _are_floats_of_bytes(blobs):
        return None
    return "base64", length, len(blobs[0])


def _padded_size(size: int, cells: list[str]) -> int:
    """`hex` leaves out leading zeros, so hashes of unequal length have the next size that hashes come in."""
    return size if len(set(map(len, cells))) == 1 else 1 << (size - 1).bit_length()


def _are_floats_of_bytes(blobs: list[bytes]) -> bool:
    if (kind := float_type(blobs)) is None:
        return False
    numbers = np.frombuffer(b"".join(blobs), kind)
    return bool(numbers.any() and np.isin(numbers, np.arange(-128, 256)).all())


def _bare_hexadecimal(texts: pa.Array, length: int) -> pa.Array:
    if not (prefixed := matches(texts, f"{_PREFIX}[0-9a-fA-F]+")).true_count:
        return texts
    digits = pc.binary_slice(texts.view(pa.large_binary()), 2, 1 << 30).view(pa.large_string())
    return pc.if_else(
        prefixed, pc.if_else(pc.starts_with(texts, "0"), pc.ascii_lpad(digits, length, "0"), digits), texts
    )


def _is_integer(texts: pa.Array) -> pa.Array:
    """Of 64 bits, with or without a sign."""
    largest = pc.if_else(pc.starts_with(texts, "-"), *(pa.scalar(own.zfill(20), texts.type) for own in _LARGEST[::-1]))
    small = pc.less_equal(pc.ascii_lpad(pc.ascii_ltrim(texts, "-"), 20, "0"), largest)
    return pc.and_(matches(texts, "-?[0-9]{1,20}"), small)


def _decimals(texts: pa.Array) -> np.ndarray:
    sizes = to_numpy(pc.ascii_ltrim(texts, "-").cast(pa.uint64()))
    return np.where(np.asarray(pc.starts_with(texts, "-"), bool), -sizes, sizes).view(np.int64)
