"""Which files can be written back, and by what."""

import functools
from collections.abc import Callable
from pathlib import Path, PurePath

from fastidx.io.files import open_bytes
from fastidx.joins.dedup.shards import arrays, lines, tables
from fastidx.joins.dedup.shards.shard import Shard
from fastidx.sources.base import reading
from fastidx.sources.formats.registry import format_by_content, format_by_name
from fastidx.sources.options import ReadOptions
from fastidx.sources.text.documents import as_document
from fastidx.sources.text.records import TextFile

Copier = Callable[[Shard, Path], None]

JSON_LINES = "text.jsonl"
_COPIERS: dict[str, Copier] = {  # by the module that reads the format
    JSON_LINES: lines.copy_lines,
    "text.delimited": lines.copy_lines,
    "text.words": functools.partial(lines.copy_lines, has_count=True),
    "text.fps": lines.copy_lines,
    "text.libsvm": lines.copy_lines,
    "formats.parquet": tables.copy_parquet,
    "formats.ipc": tables.copy_arrow,
    "formats.npy": arrays.copy_npy,
    "formats.vecs": arrays.copy_vecs,
    "formats.bins": arrays.copy_bins,
}


def writable_format(path: str) -> str | None:
    """None if the file cannot be written back."""
    kind = format_by_name(path)
    if kind is None or kind.companion or not kind.compressible:
        found = format_by_content(path)
        kind = found if kind is None or (found and kind.companion) else kind
    if kind is None or kind.module not in _COPIERS:
        return None
    if kind.module == JSON_LINES and ".json" in PurePath(path.lower()).suffixes[-2:]:
        with reading(path):
            return None if as_document(TextFile(path, path), ReadOptions()) else JSON_LINES
    return kind.module


def copy_shard(shard: Shard, kind: str, target: Path) -> None:
    if len(shard.dropped):
        _COPIERS[kind](shard, target)
        return
    with open_bytes(shard.path) as stream, target.open("xb") as sink:
        sink.writelines(shard.blocks(stream))
