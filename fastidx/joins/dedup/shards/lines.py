"""Text files less some rows, byte for byte.

Nothing is parsed here. The reader has said on which line each row starts, so headers, quotes and comments mean what
they meant to it. A row's *span* runs from its line to that of the next row.
"""

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from fastidx.joins.dedup.shards.shard import BLOCK_BYTES, Shard
from fastidx.kernels.cpu.text.lines import copy_outside
from fastidx.sources.base import reading
from fastidx.sources.text.records import TextFile
from fastidx.sources.unpacking import open_unpacked

_END = np.iinfo(np.int64).max  # a line past any file's last
_MARKS = {  # UTF-32 comes before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_LE: "<u4",
    codecs.BOM_UTF32_BE: ">u4",
    codecs.BOM_UTF16_LE: "<u2",
    codecs.BOM_UTF16_BE: ">u2",
    codecs.BOM_UTF8: "u1",
}
_UNMARKED = {None: "u1", "utf-16-le": "<u2", "utf-16-be": ">u2"}
_FEED, _RETURN = b"\n\r"
_GZIP_LEVEL = 6  # that of the gzip command


def copy_lines(shard: Shard, target: Path, has_count: bool = False) -> None:
    """With the file's compression. If it `has_count`, a first line may state the number of rows, as word2vec's does."""
    with open_unpacked(shard.path) as stream, target.open("xb") as file, _packed_like(stream, file) as sink:
        blocks = shard.blocks(stream)
        if has_count and shard.lines is not None and shard.lines[0] > 1:
            stated, kept = rb"\A(\xef\xbb\xbf|)\s*%d(?=[ \t]+\d+\s*\n)" % shard.rows, shard.rows - len(shard.dropped)
            first = re.sub(stated, lambda found: found[0].replace(b"%d" % shard.rows, b"%d" % kept), next(blocks, b""))
            blocks = itertools.chain([first], blocks)
        _write_own_bytes(shard, blocks, sink)


def join_lines(shards: list[Shard], sink: IO[bytes]) -> None:
    """Unpacked, and under one header. Several files may differ in encoding, so they all become UTF-8."""
    shards = [shard for shard in shards if shard.rows] or shards[:1]
    if len(shards) == 1:
        with open_unpacked(shards[0].path) as stream:
            _write_own_bytes(shards[0], shards[0].blocks(stream), sink)
        return
    for number, shard in enumerate(shards):
        assert shard.lines is not None
        edges = np.concatenate([[1, shard.lines[0] if number else 1], _edges(shard)])
        for piece in _outside(edges, _as_utf8(shard), np.dtype("u1"), shard):
            sink.write(piece)


def header_of(shard: Shard) -> tuple[bytes, ...]:
    """The lines before the first row that are not blank."""
    assert shard.lines is not None
    text, count = b"", int(shard.lines[0]) - 1
    for block in _as_utf8(shard):
        if (text := text + block).count(b"\n") >= count:
            break
    return tuple(filter(None, map(bytes.strip, text.split(b"\n", count)[:count])))


def _as_utf8(shard: Shard) -> Iterator[bytes]:
    with reading(shard.path):
        yield from TextFile(shard.path, shard.path).blocks(BLOCK_BYTES)


def _write_own_bytes(shard: Shard, blocks: Iterator[bytes], sink: IO[bytes]) -> None:
    first = next(blocks, b"")
    mark = next((mark for mark in _MARKS if first.startswith(mark)), b"")
    unit = _MARKS[mark] if mark else _UNMARKED[TextFile(shard.path, shard.path).encoding(first)]
    sink.write(mark)  # also when the first line goes
    for piece in _outside(_edges(shard), itertools.chain([first[len(mark) :]], blocks), np.dtype(unit), shard):
        sink.write(piece)


def _edges(shard: Shard) -> np.ndarray:
    """The lines at which the spans of the dropped rows start and stop, in turn."""
    if shard.lines is None:
        return np.empty(0, np.int64)
    return np.column_stack([shard.lines[shard.dropped], np.append(shard.lines, _END)[shard.dropped + 1]]).ravel()


def _outside(edges: np.ndarray, blocks: Iterable[bytes], unit: np.dtype, shard: Shard) -> Iterator[Any]:
    """The bytes outside the spans, each piece valid until the next. A line may run over any number of blocks."""
    line, passed, is_open, returns_end_lines = 1, int(edges.searchsorted(1, "right")), False, None
    edges, native, out = np.append(edges, _END), unit.newbyteorder("="), np.empty(0)
    for block in blocks:
        if len(block) % unit.itemsize:
            raise shard.changed()
        if not len(units := np.frombuffer(block, native)):
            continue
        if returns_end_lines is None:
            returns_end_lines = _do_returns_end_lines(units.view(unit))
        ends = np.array([_FEED, _RETURN if returns_end_lines else _FEED], unit).view(native)
        out = out if len(out) >= len(units) else np.empty_like(units)
        size, line, passed = copy_outside(units, ends, edges, line, passed, out)
        yield out[:size].view(np.uint8).data
        is_open = units[-1] not in ends
    if shard.lines is not None and shard.lines[-1] >= line + is_open:
        raise shard.changed()


def _do_returns_end_lines(units: np.ndarray) -> bool | None:
    """As for the reader, the first line end decides. None if these code units show none."""
    text = (units if units.itemsize == 1 else np.minimum(units, 255).astype(np.uint8)).tobytes()
    found = re.search(rb"\r*\n|\r(?=[^\r])", text)
    return None if found is None else found[0] == b"\r"


def _packed_like(stream: IO[bytes], file: IO[bytes]) -> contextlib.AbstractContextManager[Any]:
    if isinstance(stream, gzip.GzipFile):
        return gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0)  # no name or time, so a rerun gives the same bytes
    if isinstance(stream, bz2.BZ2File):
        return bz2.BZ2File(file, "wb")
    if isinstance(stream, lzma.LZMAFile):
        return lzma.LZMAFile(file, "wb")
    if isinstance(stream, pa.CompressedInputStream):
        return pa.CompressedOutputStream(file, "zstd")
    return contextlib.nullcontext(file)
