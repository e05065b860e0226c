"""Queries from standard input."""

from __future__ import annotations

import contextlib
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from fastidx.errors import InputError, writing

_NAME = "standard input"
# The formats that a file is known to have only by its suffix. Any other text is CSV, or a text on each line.
_STREAM, _JSON = rb"\xff\xff\xff\xff", rb"(\xef\xbb\xbf)?\s*[\[{]"
_JSON_RECORD = rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"'  # a plain text may begin with a bracket too
_FIRST_BYTES = 4096


@contextlib.contextmanager
def with_standard_input(paths: Sequence[str], text: str | None) -> Iterator[list[str]]:
    """The paths, with a temporary copy of standard input for `-`: some formats, and a check of recall, read twice.

    `text` is the column of texts, if the queries are such.
    """
    if "-" not in paths:
        yield list(paths)
        return
    if paths.count("-") > 1:
        raise click.UsageError(f"{_NAME} can be read only once: give - once")
    with tempfile.TemporaryDirectory(prefix="fastidx-") as folder:
        copy = str(_copied(Path(folder) / "queries", text))
        try:
            yield [copy if path == "-" else path for path in paths]
        except InputError as error:
            raise InputError(str(error).replace(copy, _NAME)) from error


def _copied(path: Path, text: str | None) -> Path:
    from fastidx.sources.formats.registry import format_by_content

    if sys.stdin is None or sys.stdin.isatty():
        raise click.UsageError(f"- reads the queries from {_NAME}: pipe them in, or name a file")
    with writing(path.parent), path.open("wb") as file:
        file.write(start := sys.stdin.buffer.read(_FIRST_BYTES))
        shutil.copyfileobj(sys.stdin.buffer, file)
    if format_by_content(str(path)):
        return path
    header = [
        name.strip('\ufeff\r "') for name in re.split("[,;|\t]", start.partition(b"\n")[0].decode(errors="replace"))
    ]
    plain = ".csv" if text is None or text in header else ".txt"
    suffixes = {_STREAM: ".arrows", _JSON if text is None else _JSON_RECORD: ".jsonl"}
    suffix = next((suffix for pattern, suffix in suffixes.items() if re.match(pattern, start)), plain)
    return path.rename(path.with_suffix(suffix))
