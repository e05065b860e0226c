"""Text files as blocks of UTF-8 records with their line numbers, whatever the compression, encoding and line ends."""

import codecs
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastidx._util.limits import MAX_LINE_BYTES, MAX_TEXT_LINE_BYTES
from fastidx.errors import InputError
from fastidx.sources.tabular.lists import to_numpy
from fastidx.sources.unpacking import open_unpacked

SAMPLE_BYTES = 1 << 16
_SAMPLE_RECORDS = 256
_LEAST_SAMPLE_RECORDS = 16
_MOST_SAMPLE_BYTES = 1 << 22
_MOST_BLOCK_BYTES = 1 << 22
_NEWLINE, _QUOTE = b'\n"'
_LEFT_OPEN = r'(?:^|\t) *"(?:[^"]|"")*$'
_HAS_VALUE = r"(?:^|\t)[\[({]?[-+ ]*[0-9.]+(?:[eE][-+]?[0-9]+)?(?:[\s,:\]]|$)|[A-Za-z0-9+/]{40}"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Records(NamedTuple):
    """Some records of a text file, and the lines that they start on."""

    texts: pa.Array  # large_string, not checked to be valid UTF-8
    lines: np.ndarray  # where each begins, from 1

    def filled(self, delimiter: str | None = None) -> np.ndarray:
        """Which are not blank."""
        return lengths(pc.ascii_ltrim(self.texts, f" \t\r\x1a{delimiter or ''}")) > 0

    def where(self, mask: np.ndarray) -> Self:
        return self if mask.all() else type(self)(self.texts.filter(mask), self.lines[mask])


@dataclass(frozen=True)
class TextFile:
    """A text file of any encoding and compression."""

    path: str
    name: str
    holds_texts: bool = field(default=False, kw_only=True)  # which may be far longer than vectors

    @property
    def most_line_bytes(self) -> int:
        return MAX_TEXT_LINE_BYTES if self.holds_texts else MAX_LINE_BYTES

    def records(self, chunk_bytes: int, delimiter: str | None = None, first_line: int = 1) -> Iterator[Records]:
        """Lines that are not blank. With a delimiter, a line break within a quoted field does not end one."""
        for records in self.lines(chunk_bytes, delimiter):
            if len((records := records.where(records.filled(delimiter) & (records.lines >= first_line))).lines):
                yield records

    def lines(self, chunk_bytes: int, delimiter: str | None = None) -> Iterator[Records]:
        """With the blank ones."""
        pending, line, tabs, waiting = b"", 1, Counter[int](), bytearray()
        for block in itertools.chain(self.blocks(block_bytes(chunk_bytes)), [None]):
            # An unfinished record is looked through again only when it has doubled, which keeps the time linear.
            if block is not None and len(waiting) + len(block) < min(len(pending), self.most_line_bytes - len(pending)):
                waiting += block
                continue
            data, waiting = b"".join([pending, waiting, block or b""]), bytearray()
            if delimiter == "\t" and (_QUOTE in data or not tabs):
                data = _with_stray_quotes_escaped(data, tabs, ended=block is None)
            breaks = np.flatnonzero(np.frombuffer(data, np.uint8) == _NEWLINE)
            ending = np.flatnonzero(unquoted(data, breaks, delimiter)) if delimiter else np.arange(len(breaks))
            offsets = np.concatenate([[0], breaks[ending] + 1])
            lines = line + np.concatenate([[0], ending + 1])
            if (long := np.flatnonzero(np.diff(offsets, append=len(data)) > self.most_line_bytes)).size:
                raise self.too_long(lines[long[0]])
            pending, line = data[offsets[-1] :], int(lines[-1])
            if len(ending):
                yield Records(pc.ascii_rtrim(strings(data, offsets), "\r\n"), lines[:-1])
        if pending:
            raise InputError(f"{self.name}, line {line}: a quote is never closed: close or remove it")

    def too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.name}, line {line}: the line is longer than the limit of {self.most_line_bytes:,} bytes, "
            "or a quote in it is never closed"
        )

    def sample(self, delimiter: str | None = None) -> Records:
        """The first records."""
        blocks = [Records(pa.array([], pa.large_string()), np.empty(0, np.int64))]
        for records in self.records(SAMPLE_BYTES, delimiter):
            blocks.append(records)
            count, size = sum(len(block.lines) for block in blocks), sum(block.texts.nbytes for block in blocks)
            if count >= _LEAST_SAMPLE_RECORDS or (count > 2 and size > _MOST_SAMPLE_BYTES):
                break
        texts, lines = zip(*blocks, strict=True)
        return Records(pa.concat_arrays(texts)[:_SAMPLE_RECORDS], np.concatenate(lines)[:_SAMPLE_RECORDS])

    def checked(self, texts: pa.Array, lines: np.ndarray) -> pa.Array:
        """Refuse text that is not UTF-8: guessing a code page would change ids silently."""
        try:
            texts.validate(full=True)
        except pa.ArrowInvalid as error:
            row = next(row for row, text in enumerate(decoded(texts)) if "\ufffd" in text)
            raise InputError(
                f"{self.name}, line {lines[row]}: the text is not UTF-8: save the file as UTF-8"
            ) from error
        return texts

    def blocks(self, size: int) -> Iterator[bytes]:
        """The text as UTF-8, ending in a line break."""
        with open_unpacked(self.path) as stream:
            block = stream.read(size)
            encoding = self.encoding(block)
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            line_end, last = None, b"\n"
            block = block.removeprefix(codecs.BOM_UTF8)
            while block:
                text = decoder.decode(block).encode() if decoder else block
                if line_end is None and (b"\n" in text or b"\r" in text):  # a pattern is slow to say that there is none
                    line_end = (found := re.search(rb"\r*\n|\r(?=[^\r])", text)) and found[0]
                text = text.replace(b"\r", b"\n") if line_end == b"\r" else text
                yield text
                last = text[-1:] or last
                # Reading ever more of a very long line keeps the time to find its end linear.
                size = size if b"\n" in text else min(2 * size, MAX_LINE_BYTES)
                block = stream.read(size)
            if decoder:
                decoder.decode(b"", final=True)
            if last != b"\n":
                yield b"\n"

    def encoding(self, start: bytes) -> str | None:
        """None for UTF-8."""
        for mark, encoding in _MARKS.items():
            if start.startswith(mark):
                return encoding
        start = start[:256]
        for encoding, high, low in ("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2]):
            if 2 * high.count(0) > len(high) and 0 not in low:
                return encoding
        if 0 in start.partition(b"\n")[0] or start.startswith(b"PK\x03\x04"):
            raise InputError(f"{self.name} is not a text file: give it the suffix of its format")
        return None


def block_bytes(chunk_bytes: int) -> int:
    """A value of two bytes of text takes several times that while it is split and parsed."""
    return min(max(chunk_bytes // 4, SAMPLE_BYTES), _MOST_BLOCK_BYTES)


def _with_stray_quotes_escaped(data: bytes, seen: Counter[int], ended: bool) -> bytes:
    """Many writers of TSV never quote. A quote left open in a whole row, between whole rows, is mere text.

    `seen` counts the lines so far by their number of tabs.
    """
    characters = np.frombuffer(data, np.uint8)
    offsets = np.concatenate([[0], np.flatnonzero(characters == _NEWLINE) + 1])
    lines = strings(data, offsets).view(pa.large_binary())
    tabs, quotes = (np.diff(np.flatnonzero(characters == mark).searchsorted(offsets)) for mark in b'\t"')
    odd = quotes % 2 == 1
    seen.update(tabs[~odd & (tabs > 0)].tolist())
    if not odd.any() or not seen:
        return data
    whole = tabs == seen.most_common(1)[0][0]
    valued = whole & np.asarray(pc.match_substring_regex(lines, _HAS_VALUE))
    between = np.append(True, whole[:-1]) & np.append(valued[1:], ended)
    strays = np.flatnonzero(odd & valued & between & np.asarray(pc.match_substring_regex(lines, _LEFT_OPEN)))
    pieces, done = [], 0
    for start, stop in zip(offsets[strays].tolist(), offsets[strays + 1].tolist(), strict=True):
        fields = data[start:stop].rstrip(b"\r\n").split(b"\t")
        quoted = (b'"%s"' % field.replace(b'"', b'""') if field.count(b'"') % 2 else field for field in fields)
        pieces += [data[done:start], b"\t".join(quoted), b"\n"]
        done = stop
    return b"".join([*pieces, data[done:]])


def unquoted(data: bytes, places: np.ndarray, delimiter: str) -> np.ndarray:
    """Which of the places in `data`, which begins with a record, lie outside quoted fields."""
    if _QUOTE not in data:
        return np.ones(len(places), bool)
    characters = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(characters == _QUOTE)
    opening = quotes[::2]
    if not np.isin(characters[opening[opening > 0] - 1], [ord(delimiter), _NEWLINE, _QUOTE]).all():
        # Some quote is within a field, as in `5" disk`, so counting quotes would mislead.
        field = rb'(?<![^\n%s]) *+(")(?:[^"]++|"")*+(")?' % re.escape(delimiter.encode())
        found = [match.start(group) for match in re.finditer(field, data) for group in (1, 2) if match[group]]
        quotes = np.array(found, np.int64)
    return np.searchsorted(quotes, places) % 2 == 0


def strings(data: bytes | np.ndarray, offsets: np.ndarray) -> pa.Array:
    return pa.LargeStringArray.from_buffers(len(offsets) - 1, pa.py_buffer(offsets), pa.py_buffer(data))


def lengths(texts: pa.Array) -> np.ndarray:
    return to_numpy(pc.binary_length(texts))


def joined(texts: pa.Array) -> tuple[bytes, np.ndarray]:
    """The texts with a line break after each, and their offsets."""
    lines = pc.binary_join_element_wise(texts, *pa.array(["", "\n"], pa.large_string()))
    offsets = np.frombuffer(lines.buffers()[1], np.int64, len(lines) + 1)
    return lines.buffers()[2][: offsets[-1]].to_pybytes(), offsets


def decoded(texts: pa.Array) -> list[str]:
    return [(text or b"").decode(errors="replace") for text in texts.view(pa.large_binary()).to_pylist()]
