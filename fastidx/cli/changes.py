"""The commands that commit a new version of an index."""

from __future__ import annotations

import json
from typing import Any

import click

import fastidx
from fastidx.cli.group import TakesIds, commands
from fastidx.cli.options import (
    as_names,
    changed_index_argument,
    column_option,
    counts_option,
    given_ids,
    incoming_options,
    missing_option,
    opened_index,
    resource_options,
    row_options,
    text_option,
    threads_option,
    together,
)
from fastidx.cli.showing import say

_change_options = together(changed_index_argument, counts_option)
_tag_options = together(_change_options, click.argument("name"))


def _report(index: fastidx.Index, as_json: bool, message: str, **counts: int) -> None:
    say(message)
    if as_json:
        click.echo(json.dumps(counts | {"rows": len(index), "version": index._manifest.version}))


@commands.command()
@_change_options
@click.argument("sources", nargs=-1, required=True)
@click.option("--replace", is_flag=True, help="Replace the rows whose ids are already there.")
@click.option(
    "--replace-by", metavar="COLUMN", help="Delete the old rows whose value in this kept column a new row has."
)
@text_option
@incoming_options
def add(index: str, sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Add rows to an index, from files or from other indexes."""
    opened = opened_index(index, options)
    added = opened.add(list(sources), **options)
    deleted = opened._rows_before + added - len(opened)
    done = f"added {added:,} rows" + f" in place of {deleted:,}" * (options["replace_by"] is not None)
    _report(opened, as_json, f"{done}; {index} now has {len(opened):,}", added=added, deleted=deleted)


@commands.command(cls=TakesIds)
@together(_change_options, row_options)
def delete(index: str, ids: tuple[str, ...], ids_from: Any, as_json: bool, **options: Any) -> None:
    """Delete rows by id or by a filter."""
    opened = opened_index(index, options)
    count = opened.delete(given_ids(opened, ids, ids_from, options["where"]), **options)
    _report(opened, as_json, f"deleted {count:,} rows; {index} now has {len(opened):,}", deleted=count)


@commands.command()
@_change_options
@click.argument("rows", nargs=-1, required=True)
@click.option("--id-column", help="The column of the ids. Default: that of the build, or id.")
@click.option("--columns", multiple=True, callback=as_names, help="The columns to set. Default: all but the ids.")
@missing_option
def update(index: str, rows: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Set kept values from a table of ids and columns."""
    opened = opened_index(index, options)
    count = opened.update(list(rows), **options)
    _report(opened, as_json, f"updated {count:,} rows of {index}", updated=count)


@commands.command()
@click.option("--graph/--no-graph", default=None, help="Give the index a graph, or drop it.")
@together(_change_options, resource_options)
def compact(index: str, as_json: bool, **options: Any) -> None:
    """Merge segments, drop deleted rows and refit the buckets."""
    opened = opened_index(index, options)
    opened.compact(**options)
    _report(opened, as_json, f"compacted {index}: {len(opened):,} rows")


@commands.command()
@_change_options
@click.argument("queries", nargs=-1, required=True)
@together(column_option, text_option, threads_option)
def tune(index: str, queries: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Calibrate --recall on your own queries."""
    opened = opened_index(index, options)
    opened.tune(list(queries), **options)
    _report(opened, as_json, f"tuned {index}")


@commands.command()
@_tag_options
def tag(index: str, name: str, as_json: bool, **options: Any) -> None:
    """Name the latest version, so that it can be read or restored later."""
    opened = opened_index(index, options)
    opened.tag(name)
    _report(opened, as_json, f"tagged {index} as {name}: {len(opened):,} rows")


@commands.command()
@_tag_options
def untag(index: str, name: str, as_json: bool, **options: Any) -> None:
    """Remove a tag, and free the files that only it needed."""
    opened = opened_index(index, options)
    opened.untag(name)
    _report(opened, as_json, f"removed the tag {name} from {index}")


@commands.command()
@_tag_options
def restore(index: str, name: str, as_json: bool, **options: Any) -> None:
    """Commit a tagged version as the newest."""
    opened = opened_index(index, options)
    opened.restore(name)
    _report(opened, as_json, f"restored {name}; {index} now has {len(opened):,} rows")
