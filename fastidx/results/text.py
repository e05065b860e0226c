"""Tables as CSV, JSON Lines and aligned columns. Users' text stays text in each."""

import json
import logging
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fastidx._util.progress import printable

_SHOWN_WIDTH = 60
_BATCH_ROWS = 1 << 14


def write_csv(tables: Iterable[pa.Table], sink: BinaryIO) -> None:
    """Text is quoted, and gets an apostrophe in front where a spreadsheet would run it as a formula."""
    altered = Counter[str]()
    for number, table in enumerate(tables):
        names, count = _defused(pa.array(table.column_names))
        if number == 0:
            header = (n if n.isidentifier() else '"' + n.replace('"', '""') + '"' for n in names.to_pylist())
            sink.write(",".join(header).encode() + b"\n")
            altered["the header"] += count
        # Given an empty batch, Arrow's writer puts out its uninitialised buffer.
        for batch in filter(len, table.to_batches(_BATCH_ROWS)):
            columns, counts = zip(*map(_cells, batch.columns), strict=True)
            altered.update({f"column {name!r}": count for name, count in zip(table.column_names, counts, strict=True)})
            safe, buffer = pa.record_batch(list(columns), table.column_names), pa.BufferOutputStream()
            pyarrow.csv.write_csv(safe, buffer, pyarrow.csv.WriteOptions(include_header=False))
            sink.write(buffer.getvalue())
    if total := altered.total():
        logging.getLogger("fastidx").warning(
            "fastidx: the CSV has an apostrophe before %s in %.200s, so that no spreadsheet runs a formula; "
            "a .parquet or .jsonl file keeps every value as it is",
            f"{total:,} value{'s' * (total > 1)}",
            ", ".join(+altered),
        )


def _cells(column: pa.Array) -> tuple[pa.Array, int]:
    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return _defused(column)
    if pa.types.is_primitive(kind) or pa.types.is_decimal(kind):
        return column, 0
    values = (value if value is None else _plain(value) for value in column.to_pylist())
    return _defused(pa.array([v if v is None or isinstance(v, str) else _json(v) for v in values], pa.large_string()))


def _defused(texts: pa.Array) -> tuple[pa.Array, int]:
    """(the texts, how many of them got an apostrophe)."""
    safe = pc.replace_substring_regex(texts, r"^(\s*[=+\-@]|[\t\r'])", r"'\1", max_replacements=1)
    return safe, pc.not_equal(pc.binary_length(safe), pc.binary_length(texts)).true_count


def write_jsonl(tables: Iterable[pa.Table], sink: BinaryIO) -> None:
    for table in tables:
        for batch in table.to_batches(_BATCH_ROWS):
            sink.write("".join(_json(_plain(row)) + "\n" for row in batch.to_pylist()).encode())


def _json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> Any:
    """What JSON can hold."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, bytes):
        return value.hex()
    return value if value is None or isinstance(value, (int, str)) else str(value)


def write_aligned(tables: Iterable[pa.Table], sink: BinaryIO) -> None:
    """For a terminal."""
    for number, table in enumerate(tables):
        columns = [[_shown(name), *map(_shown, table[name].to_pylist())] for name in table.column_names]
        widths = [max(map(len, column)) for column in columns]
        for row in list(zip(*columns, strict=True))[bool(number) :]:
            sink.write("  ".join(map(str.rjust, row, widths)).encode() + b"\n")


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.5g}"
    text = printable("" if value is None else str(value))
    return text if len(text) <= _SHOWN_WIDTH else text[: _SHOWN_WIDTH - 1] + "…"
