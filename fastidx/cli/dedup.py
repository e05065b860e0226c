"""The command that takes duplicates out of a source."""

from __future__ import annotations

import json
import sys
from typing import Any

import click

import fastidx
from fastidx.cli.group import commands
from fastidx.cli.options import (
    as_list,
    column_option,
    encoding_options,
    key_option,
    metric_option,
    resource_options,
    scheduler_option,
    storage_option,
    together,
)
from fastidx.cli.showing import closing_remarks, say
from fastidx.interface.arguments import COSINE

_NOT_PREVIEWED = "out", "report", "recall", "seen", "json"


@commands.command()
@click.argument("sources", nargs=-1, required=True)
@click.option(
    "-o", "--out", help="A folder such as clean/ for the source's own files, or one .parquet, .jsonl or .csv."
)
@click.option("--radius", type=float, help="The greatest distance between duplicates. Leave it out for a preview.")
@metric_option(COSINE)
@column_option
@encoding_options("shingles")
@click.option("--id-column", help="Name rows by this column in the report, which then gains file and reason.")
@click.option(
    "--metadata",
    multiple=True,
    callback=as_list,
    help="A table, folder or quoted glob with the ids and other columns of the same rows.",
)
@click.option(
    "--prefer",
    metavar="COLUMN",
    help="Keep the duplicate with the greatest value, or with -COLUMN the least, or the longest text by length. "
    "Default: the earliest.",
)
@click.option("--against", multiple=True, help="Drop the rows that are near one in this source or index instead.")
@click.option("--contains", type=float, metavar="SHARE", help="With --against, drop a row that holds this much of one.")
@click.option("--seen", metavar="INDEX", help="Also drop what earlier runs kept, and add what this run keeps.")
@key_option("--same", "Duplicates must have the same value in this column.")
@click.option("--recall", type=float, help="The share of the close pairs to find.  [default: 0.99]")
@click.option("--report", help="A .parquet, .csv or .jsonl file of each dropped row, its kept row and their distance.")
@click.option(
    "--on-invalid",
    type=click.Choice(["error", "skip"]),
    default="error",
    show_default=True,
    help="A skipped row is kept in the output.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the counts as JSON.")
@click.option("--plot", metavar="FILE", help="In a preview, draw the nearest distances as .png, .svg or .pdf.")
@together(resource_options, scheduler_option, storage_option)
def dedup(
    sources: tuple[str, ...], out: str | None, radius: float | None, plot: str | None, as_json: bool, **options: Any
) -> None:
    """Write rows again, less their near-duplicates. Without --radius, show what some radii would drop."""
    options["against"] = list(options["against"]) or None
    if radius is None and options["contains"] is None:
        given = {"out": out, "json": as_json} | options
        if unused := [f"--{name}" for name in _NOT_PREVIEWED if given[name]]:
            say(f"without --radius this is a preview, which makes no use of {' and '.join(unused)}")
        _preview(list(sources), plot, options)
        return
    if plot is not None:
        raise click.UsageError("--plot is for a preview: leave out --radius")
    if out is None and options["report"] is None and not as_json:
        raise click.UsageError("name a file or a folder to write with -o, or ask for only --report or --json")
    with closing_remarks() as remarks:
        counts = fastidx.deduplicate(list(sources), out, radius=radius, **options)
    if as_json:
        click.echo(json.dumps(counts))
    done = (
        f"wrote {out or options['report'] or 'nothing'}: kept {counts['kept']:,} rows and dropped {counts['dropped']:,}"
    )
    skipped = [f"{counts['skipped']:,} of the kept rows were skipped"] if counts.get("skipped") else []
    say("; ".join([done, *skipped, *dict.fromkeys(remarks)]))


def _preview(sources: list[str], plot: str | None, options: dict[str, Any]) -> None:
    from fastidx.context import Context
    from fastidx.dedup import chosen_reading, opened_if_index
    from fastidx.io.places import Access, located
    from fastidx.joins.dedup.job import Settings
    from fastidx.joins.dedup.preview import preview
    from fastidx.results.plot import Plot

    picture, access = Plot(plot) if plot else None, Access(options["storage_options"])
    options["against"] = opened_if_index(located(options["against"], access))
    reading = (options[name] for name in ("against", "metric", "column", "text", "encoder", "model"))
    options["metric"], options["column"], options["encoder"] = chosen_reading(sources, *reading)
    options["context"] = Context.checked(options["threads"], options["memory"], options["progress"])
    options |= {"metadata": located(options["metadata"], access), "skips": options["on_invalid"] == "skip"}
    found = preview(located(sources, access), Settings._make(map(options.get, Settings._fields)))
    sys.stdout.buffer.write("\n".join(found.lines()).encode())
    sys.stdout.flush()
    if picture:
        picture.nearest_distances(found.nearest, options["metric"], {rung.radius: rung.share for rung in found.rungs})
    say(
        f"no rows were written. The suggested radius is {found.suggested():g}, after which the dropped share grows "
        "most slowly: take the largest whose examples are duplicates, and run again with --radius and -o"
    )
