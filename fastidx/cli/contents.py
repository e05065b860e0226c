"""The commands that show what an index holds."""

from __future__ import annotations

import json
from typing import Any

import click

from fastidx.cli.group import TakesIds, commands
from fastidx.cli.options import (
    as_names,
    counts_option,
    given_ids,
    index_argument,
    json_option,
    memory_option,
    opened_index,
    progress_option,
    row_options,
    together,
    where_option,
)
from fastidx.cli.showing import say, show


@commands.command(cls=TakesIds)
@together(index_argument, row_options)
@click.option(
    "--columns", multiple=True, callback=as_names, help="Show only these beside id. Default: all, and vector."
)
@click.option("-o", "--out", help="A .parquet, .csv or .jsonl file. Default: stdout.")
def get(index: str, ids: tuple[str, ...], ids_from: Any, out: str | None, **options: Any) -> None:
    """Show stored rows by id or by a filter."""
    opened = opened_index(index, options)
    show(opened.get(given_ids(opened, ids, ids_from, options["where"]), **options), opened._located(out, None))


@commands.command()
@together(index_argument, where_option)
def count(index: str, **options: Any) -> None:
    """Count the rows, or those that pass a filter."""
    click.echo(opened_index(index, options).count(**options))


@commands.command()
@index_argument
def verify(index: str, **options: Any) -> None:
    """Check every file against its checksum."""
    opened_index(index, options).verify()
    say(f"{index} is whole")


@commands.command()
@together(index_argument, json_option)
def info(index: str, as_json: bool, **options: Any) -> None:
    """Show settings, sizes and bucket statistics."""
    from fastidx.results.info import listing

    described = opened_index(index, options).info()
    click.echo(json.dumps(described, indent=2) if as_json else listing(described))
    say(*described["warnings"])


@commands.command()
@index_argument
@click.argument("folder", required=False)
@click.option("-o", "--out", metavar="FOLDER", help="The same as FOLDER.")
@click.option("--vectors", is_flag=True, help="Put the vectors in rows.parquet too.")
@together(memory_option, progress_option, counts_option)
def export(index: str, folder: str | None, out: str | None, as_json: bool, **options: Any) -> None:
    """Write rows, codes and buckets as Parquet."""
    if (folder is None) == (out is None):
        raise click.UsageError("name one folder to write to")
    opened = opened_index(index, options)
    show(written := opened.export(str(folder or out), **options))
    if as_json:
        click.echo(json.dumps({"rows": len(opened), "version": opened._manifest.version, "path": str(written)}))
