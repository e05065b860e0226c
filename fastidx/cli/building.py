"""The command that makes an index."""

from __future__ import annotations

import json
from typing import Any

import click

import fastidx
from fastidx.cli.group import commands
from fastidx.cli.options import (
    as_names,
    encoding_options,
    incoming_options,
    json_option,
    metric_option,
    storage_option,
    together,
)
from fastidx.cli.showing import say
from fastidx.interface.arguments import L2

_FAMILY_OPTIONS = {
    "tables": int,
    "hashes": int,
    "buckets": int,
    "width": float,
    "order": int,
    "rank": int,
    "entries": str,
    "dimension": int,
    "reduced_dimension": int,
}
_family_options = together(
    *(
        click.option(f"--{name.replace('_', '-')}", type=kind, help="An option of the family.")
        for name, kind in _FAMILY_OPTIONS.items()
    )
)


@commands.command()
@click.argument("sources", nargs=-1, required=True)
@click.option("-o", "--out", "path", required=True, metavar="INDEX", help="The folder to write.")
@metric_option(L2)
@encoding_options("bm25")
@click.option("--family", default="auto", show_default=True, help="A hash family, such as cs-srp or cross-polytope.")
@click.option("--graph", is_flag=True, help="Also store a graph, for quicker searches at more build time and disk.")
@click.option("--keep", multiple=True, callback=as_names, help="Columns to keep for filters and results.")
@incoming_options
@click.option("--seed", default=0, show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace an index that is there.")
@click.option("--resume", is_flag=True, help="Carry an unfinished build on.")
@together(_family_options, storage_option, json_option)
def build(sources: tuple[str, ...], path: str, family: str, as_json: bool, **options: Any) -> None:
    """Build an index from files, folders or globs."""
    from fastidx.results.info import summary

    chosen = fastidx.Family(family, **{name: options.pop(name) for name in _FAMILY_OPTIONS})
    info = fastidx.build(list(sources), path, family=chosen, **options).info()
    say(f"built {path}: {summary(info)}", *info["warnings"])
    if as_json:
        click.echo(json.dumps(info, indent=2))
