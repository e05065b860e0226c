"""The commands that find neighbours."""

from __future__ import annotations

import contextlib
from typing import Any

import click

import fastidx
from fastidx._util.progress import is_shown
from fastidx.cli.group import commands
from fastidx.cli.options import (
    answer_options,
    as_list,
    column_option,
    index_argument,
    k_option,
    opened_index,
    query_id_option,
    radius_option,
    scheduler_option,
    text_option,
    threads_option,
    together,
)
from fastidx.cli.piped import with_standard_input
from fastidx.cli.showing import closing_remarks, show

_queries = together(
    click.argument("queries", nargs=-1),
    click.option("--query", multiple=True, metavar="TEXT", help="A text, in place of files. Repeat it for more."),
)


def _given(
    index: fastidx.Index, paths: tuple[str, ...], options: dict[str, Any]
) -> contextlib.AbstractContextManager[Any]:
    if bool(texts := options.pop("query")) == bool(paths):
        raise click.UsageError("give the queries as files, as - for standard input, or as texts in --query")
    if texts:
        return contextlib.nullcontext(fastidx.Texts(texts))
    return with_standard_input(
        paths, None if options["column"] else options["text"] or index._manifest.columns.get("text")
    )


@commands.command()
@index_argument
@_queries
@together(k_option, answer_options, column_option, text_option, query_id_option, scheduler_option)
@click.option("--probes", type=int, help="Buckets to visit for each query, in place of --recall.")
@click.option("--rerank", type=int, help="Candidates that get an exact distance.")
@click.option("--group-by", metavar="COLUMN", help="Find the best k values of this kept column, by their nearest row.")
@click.option("--per-group", default=1, show_default=True, help="The nearest rows to give for each group.")
@click.option("--exclude", metavar="COLUMN", help="The queries' column that lists the ids each must not return.")
@click.option("--max-distance", type=float, help="Leave out hits that are further than this.")
@click.option(
    "--metadata", multiple=True, callback=as_list, help="A table, folder or quoted glob with the queries' columns."
)
def search(index: str, queries: tuple[str, ...], progress: bool | None, **options: Any) -> None:
    """Find the nearest rows of each query. Give - to read the queries from standard input."""
    opened = opened_index(index, options)
    with _given(opened, queries, options) as source, closing_remarks() as remarks:
        found = opened.search(source, progress=is_shown(progress), **options)
    show(found.to_arrow() if isinstance(found, fastidx.Hits) else found, remarks=remarks)


@commands.command("range-search")
@index_argument
@_queries
@together(radius_option, answer_options, column_option, text_option, query_id_option)
def range_search(index: str, queries: tuple[str, ...], **options: Any) -> None:
    """Find all rows within a radius of each query. Give - to read the queries from standard input."""
    opened = opened_index(index, options)
    with _given(opened, queries, options) as source:
        found = opened.range_search(source, **options)
    show(found)


@commands.command("knn-graph")
@together(index_argument, k_option, answer_options, scheduler_option)
def knn_graph(index: str, **options: Any) -> None:
    """Find every row's nearest other rows."""
    with closing_remarks() as remarks:
        show(opened_index(index, options).knn_graph(**options), remarks=remarks)


@commands.command()
@together(index_argument, radius_option, answer_options, scheduler_option)
def pairs(index: str, **options: Any) -> None:
    """Find the pairs of rows within a radius."""
    with closing_remarks() as remarks:
        show(opened_index(index, options).pairs(**options), remarks=remarks)


@commands.command()
@together(index_argument, radius_option, answer_options)
@click.option(
    "--linkage",
    type=click.Choice(["connected", "representative"]),
    default="connected",
    show_default=True,
    help="Join all the rows that close pairs connect, or only those near a group's own row.",
)
def duplicates(index: str, **options: Any) -> None:
    """Group the rows that are near-duplicates."""
    with closing_remarks() as remarks:
        show(opened_index(index, options).duplicates(**options), remarks=remarks)


@commands.command()
@index_argument
@click.argument("queries", nargs=-1, required=True)
@together(k_option, column_option, text_option, threads_option)
@click.option("--plot", metavar="FILE", help="Draw recall against speed, and the bucket sizes, as .png, .svg or .pdf.")
@click.option("-o", "--out", help="A .parquet, .csv or .jsonl file. Default: stdout.")
def evaluate(index: str, queries: tuple[str, ...], plot: str | None, out: str | None, **options: Any) -> None:
    """Measure recall and speed on your own queries."""
    from fastidx.results.output import checked_output
    from fastidx.results.plot import Plot
    from fastidx.sources.paths import list_files

    picture, opened = Plot(plot) if plot else None, opened_index(index, options)
    if out := opened._located(out, None):
        checked_output(out, list_files(opened._located(queries, None)))
    table = opened.evaluate(list(queries), **options)
    show(table, out)
    if picture:
        picture.evaluation(table, options["k"], opened._view)
