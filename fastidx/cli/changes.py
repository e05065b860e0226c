"""The commands that commit a new version of an index."""

from __future__ import annotations

from typing import Any

import click

from fastidx.cli.group import TakesIds, commands
from fastidx.cli.options import (
    column_option,
    given_ids,
    incoming_options,
    index_argument,
    opened_index,
    resource_options,
    threads_option,
    together,
)
from fastidx.cli.showing import say


@commands.command()
@index_argument
@click.argument("sources", nargs=-1, required=True)
@click.option("--replace", is_flag=True, help="Replace the rows whose ids are already there.")
@incoming_options
def add(index: str, sources: tuple[str, ...], **options: Any) -> None:
    """Add rows to an index."""
    opened = opened_index(index, options)
    say(f"added {opened.add(list(sources), **options):,} rows; {index} now has {len(opened):,}")


@commands.command(cls=TakesIds)
@index_argument
@click.argument("ids", nargs=-1)
@click.option("--ids-from", type=click.File(encoding="utf-8-sig"), help="A file of ids, one to a line; - for stdin.")
@click.option("--missing-ok", is_flag=True, help="Pass over ids that are not in the index.")
def delete(index: str, ids: tuple[str, ...], ids_from: Any, missing_ok: bool, **options: Any) -> None:
    """Delete rows by id."""
    opened = opened_index(index, options)
    count = opened.delete(given_ids(opened, ids, ids_from), missing_ok=missing_ok)
    say(f"deleted {count:,} rows; {index} now has {len(opened):,}")


@commands.command()
@click.option("--graph/--no-graph", default=None, help="Give the index a graph, or drop it.")
@together(index_argument, resource_options)
def compact(index: str, **options: Any) -> None:
    """Merge segments, drop deleted rows and refit the buckets."""
    opened = opened_index(index, options)
    opened.compact(**options)
    say(f"compacted {index}: {len(opened):,} rows")


@commands.command()
@index_argument
@click.argument("queries", nargs=-1, required=True)
@together(column_option, threads_option)
def tune(index: str, queries: tuple[str, ...], **options: Any) -> None:
    """Calibrate --recall on your own queries."""
    opened_index(index, options).tune(list(queries), **options)
    say(f"tuned {index}")
