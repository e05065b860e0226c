"""Puts results on stdout, and messages on stderr."""

from __future__ import annotations

import contextlib
import logging
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from fastidx._util.progress import CLOSING_LOG, printable


@contextlib.contextmanager
def closing_remarks() -> Iterator[list[str]]:
    """Collects what a call logs for the command's last line."""
    remarks: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        remarks.append(record.getMessage())
        return False

    log = logging.getLogger(CLOSING_LOG)
    level = log.level
    log.setLevel(logging.INFO)
    log.addFilter(keep)
    try:
        yield remarks
    finally:
        log.removeFilter(keep)
        log.setLevel(level)


def show(result: Any, out: str | None = None, remarks: Sequence[str] = ()) -> None:
    from fastidx.results.output import checked_output, write_tables
    from fastidx.results.text import write_aligned, write_csv

    result = write_tables([result], checked_output(out)) if out else result
    if isinstance(result, (Path, str)):
        say("; ".join([f"wrote {result}", *remarks]))
    else:
        (write_aligned if sys.stdout.isatty() else write_csv)([result], sys.stdout.buffer)
        sys.stdout.flush()
        say(*remarks)


def say(*messages: str) -> None:
    for message in messages:
        click.echo(f"fastidx: {printable(message)}", err=True)
