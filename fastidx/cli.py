"""The command line. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import contextlib
import json
import logging
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click

import fastidx
from fastidx._util.progress import CLOSING_LOG, is_shown, printable
from fastidx._util.termination import Terminated, interrupted_by_sigterm
from fastidx.metrics import METRICS

Command = Callable[..., Any]


def _options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


class _Command(click.Command):
    """A command that says so when an option is given twice, and only the last value counts."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple:
                flags = " or ".join([option.opts[-1], *option.secondary_opts])
                _say(f"{flags} is given {count} times: the last one counts")
        return super().parse_args(ctx, args)


class _Commands(click.Group):
    """A group whose commands are each a `_Command`."""

    command_class = _Command


class _TakesIds(_Command):
    """A command whose arguments are ids. -1 is one, but a mistyped option must not become one."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        self.make_parser(ctx).parse_args([word[1:] if word[1:].isdigit() and word[0] == "-" else word for word in args])
        ctx.ignore_unknown_options = True
        return super().parse_args(ctx, args)


def _names(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return [name for value in values for name in value.split(",")] or None


def _listed(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return list(values) or None


def _all_of(context: click.Context, parameter: click.Parameter, filters: tuple[str, ...]) -> str | None:
    return " and ".join(f"({text})" for text in filters) if len(filters) > 1 else next(iter(filters), None)


def _key(flag: str, meaning: str) -> Callable[[Command], Command]:
    return click.option(flag, multiple=True, callback=_listed, metavar="COLUMN", help=f"{meaning} Repeat it for more.")


def _settings(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    if not all("=" in value for value in values):
        raise click.BadParameter("write each as NAME=VALUE")
    for name, count in Counter(value.partition("=")[0] for value in values).items():
        if count > 1:
            _say(f"{parameter.opts[0]} sets {name} {count} times: the last one counts")
    return {name: setting for name, _, setting in (value.partition("=") for value in values)} or None


def _opened(index: str, options: dict[str, Any]) -> fastidx.Index:
    return fastidx.open(index, storage_options=options.pop("storage_options"))


_storage = click.option(
    "--storage-options",
    multiple=True,
    callback=_settings,
    metavar="NAME=VALUE",
    help="A setting for s3://, gs:// and az:// URLs. Default: the environment.",
)
_index = _options(click.argument("index"), _storage)
_k = click.option("-k", "--k", default=10, show_default=True, help="Neighbours for each query or row.")
_radius = click.option("--radius", type=float, required=True, help="The greatest distance, in the index's metric.")
_column = click.option("--column", multiple=True, callback=_names, help="The vector column, or one for each dimension.")
_threads = click.option("--threads", type=int, help="Default: every core that the process may use.")
_memory = click.option("--memory", help="A budget such as 512MB. Default: a quarter of the machine's memory.")
_progress = click.option("--progress/--no-progress", default=None, help="Default: on when stderr is a terminal.")
_resources = _options(_threads, _memory, _progress)
_scheduler = click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask cluster.")
_json = click.option("--json", "as_json", is_flag=True, help="Describe the index as JSON.")
_query_id = click.option("--query-id", metavar="COLUMN", help="Name the queries by this column of theirs.")
_answer = _options(
    click.option("--recall", type=float, help="The share of the true answer to find.  [default: 0.95]"),
    click.option("--exact", is_flag=True, help="Compare with every row."),
    click.option(
        "--where",
        multiple=True,
        callback=_all_of,
        help="A filter on id and kept columns, such as \"lang = 'de' and year >= 2020\". Repeat it for more.",
    ),
    _key("--same", "A match must have the same value in this kept column."),
    _key("--different", "A match must have another value in this kept column."),
    click.option("-o", "--out", help="A .parquet, .csv or .jsonl file. Default: stdout."),
    _resources,
)
_incoming = _options(
    _column,
    click.option("--id-column", help="Integer or string ids. Default: row numbers."),
    click.option(
        "--metadata",
        multiple=True,
        callback=_listed,
        help="A table, folder or quoted glob with the ids and kept columns of the same rows.",
    ),
    click.option("--on-invalid", type=click.Choice(["error", "skip"]), default="error", show_default=True),
    click.option("--copy-vectors/--no-copy-vectors", default=True, help="Not copied, they are read from the source."),
    click.option("--device", type=click.Choice(["cpu", "cuda"]), default="cpu", show_default=True),
    _resources,
    _scheduler,
)
_NOT_PREVIEWED = "out", "report", "recall"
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
_family_options = _options(
    *(
        click.option(f"--{name.replace('_', '-')}", type=kind, help="An option of the family.")
        for name, kind in _FAMILY_OPTIONS.items()
    )
)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(fastidx.__version__, prog_name="fastidx", message="%(prog)s %(version)s")
def commands() -> None:
    """Index vectors or tensors, and find their nearest neighbours."""


@commands.command()
@click.argument("sources", nargs=-1, required=True)
@click.option("-o", "--out", "path", required=True, metavar="INDEX", help="The folder to write.")
@click.option("--metric", type=click.Choice(list(METRICS)), default="l2", show_default=True)
@click.option("--family", default="auto", show_default=True, help="A hash family, such as cs-srp or cross-polytope.")
@click.option("--graph", is_flag=True, help="Also store a graph, for quicker searches at more build time and disk.")
@click.option("--keep", multiple=True, callback=_names, help="Columns to keep for filters and results.")
@_incoming
@click.option("--seed", default=0, show_default=True)
@click.option("--overwrite", is_flag=True, help="Replace an index that is there.")
@click.option("--resume", is_flag=True, help="Carry an unfinished build on.")
@_options(_family_options, _storage, _json)
def build(sources: tuple[str, ...], path: str, family: str, as_json: bool, **options: Any) -> None:
    """Build an index from files, folders or globs."""
    from fastidx.results.info import summary

    chosen = fastidx.Family(family, **{name: options.pop(name) for name in _FAMILY_OPTIONS})
    info = fastidx.build(list(sources), path, family=chosen, **options).info()
    _say(f"built {path}: {summary(info)}", *info["warnings"])
    if as_json:
        click.echo(json.dumps(info, indent=2))


@commands.command()
@_index
@click.argument("queries", nargs=-1, required=True)
@_options(_k, _answer, _column, _query_id, _scheduler)
@click.option("--probes", type=int, help="Buckets to visit for each query, in place of --recall.")
@click.option("--rerank", type=int, help="Candidates that get an exact distance.")
def search(index: str, queries: tuple[str, ...], progress: bool | None, **options: Any) -> None:
    """Find the nearest rows of each query."""
    with _closing_remarks() as remarks:
        found = _opened(index, options).search(list(queries), progress=is_shown(progress), **options)
    _show(found.to_arrow() if isinstance(found, fastidx.Hits) else found, remarks=remarks)


@commands.command("range-search")
@_index
@click.argument("queries", nargs=-1, required=True)
@_options(_radius, _answer, _column, _query_id)
def range_search(index: str, queries: tuple[str, ...], **options: Any) -> None:
    """Find all rows within a radius of each query."""
    _show(_opened(index, options).range_search(list(queries), **options))


@commands.command("knn-graph")
@_options(_index, _k, _answer, _scheduler)
def knn_graph(index: str, **options: Any) -> None:
    """Find every row's nearest other rows."""
    with _closing_remarks() as remarks:
        _show(_opened(index, options).knn_graph(**options), remarks=remarks)


@commands.command()
@_options(_index, _radius, _answer, _scheduler)
def pairs(index: str, **options: Any) -> None:
    """Find the pairs of rows within a radius."""
    with _closing_remarks() as remarks:
        _show(_opened(index, options).pairs(**options), remarks=remarks)


@commands.command()
@_options(_index, _radius, _answer)
@click.option(
    "--linkage",
    type=click.Choice(["connected", "representative"]),
    default="connected",
    show_default=True,
    help="Join all the rows that close pairs connect, or only those near a group's own row.",
)
def duplicates(index: str, **options: Any) -> None:
    """Group the rows that are near-duplicates."""
    with _closing_remarks() as remarks:
        _show(_opened(index, options).duplicates(**options), remarks=remarks)


@commands.command()
@click.argument("sources", nargs=-1, required=True)
@click.option("-o", "--out", help="The .parquet file to write.")
@click.option("--radius", type=float, help="The greatest distance between duplicates. Leave it out for a preview.")
@click.option("--metric", type=click.Choice(list(METRICS)), default="cosine", show_default=True)
@_column
@click.option(
    "--prefer",
    metavar="COLUMN",
    help="Keep the duplicate with the greatest value, or with -COLUMN the least. Default: the earliest.",
)
@click.option("--against", multiple=True, help="Drop the rows that are near one in this source or index instead.")
@_key("--same", "Duplicates must have the same value in this column.")
@click.option("--recall", type=float, help="The share of the close pairs to find.  [default: 0.99]")
@click.option("--report", help="A .parquet, .csv or .jsonl file of each dropped row, its kept row and their distance.")
@click.option("--plot", metavar="FILE", help="In a preview, draw the nearest distances as .png, .svg or .pdf.")
@_options(_resources, _scheduler, _storage)
def dedup(sources: tuple[str, ...], out: str | None, radius: float | None, plot: str | None, **options: Any) -> None:
    """Write rows to Parquet, less their near-duplicates. Without --radius, show what some radii would drop."""
    options["against"] = list(options["against"]) or None
    if radius is None:
        if unused := [
            f"--{name}" for name, value in ({"out": out} | options).items() if name in _NOT_PREVIEWED and value
        ]:
            _say(f"without --radius this is a preview, which makes no use of {' and '.join(unused)}")
        _preview(list(sources), plot, options)
        return
    if out is None or plot is not None:
        raise click.UsageError(
            "--plot is for a preview: leave out --radius" if plot else "name a file to write with -o"
        )
    with _closing_remarks() as remarks:
        counts = fastidx.deduplicate(list(sources), out, radius=radius, **options)
    _say("; ".join([f"wrote {out}: kept {counts['kept']:,} rows and dropped {counts['dropped']:,}", *remarks]))


def _preview(sources: list[str], plot: str | None, options: dict[str, Any]) -> None:
    from fastidx.context import Context
    from fastidx.dedup import opened_if_index
    from fastidx.io.places import Access, located
    from fastidx.joins.dedup.job import Settings
    from fastidx.joins.dedup.preview import preview
    from fastidx.results.plot import Plot

    picture, access = Plot(plot) if plot else None, Access(options["storage_options"])
    options["against"] = opened_if_index(located(options["against"], access))
    options["context"] = Context.checked(options["threads"], options["memory"], options["progress"])
    found = preview(located(sources, access), Settings._make(map(options.get, Settings._fields)))
    sys.stdout.buffer.write("\n".join(found.lines()).encode())
    sys.stdout.flush()
    if picture:
        picture.nearest_distances(found.nearest, options["metric"], {rung.radius: rung.share for rung in found.rungs})
    _say("no rows were written: take the largest radius whose examples are duplicates, and run again with it and -o")


@commands.command()
@_index
@click.argument("sources", nargs=-1, required=True)
@click.option("--replace", is_flag=True, help="Replace the rows whose ids are already there.")
@_incoming
def add(index: str, sources: tuple[str, ...], **options: Any) -> None:
    """Add rows to an index."""
    opened = _opened(index, options)
    _say(f"added {opened.add(list(sources), **options):,} rows; {index} now has {len(opened):,}")


@commands.command(cls=_TakesIds)
@_index
@click.argument("ids", nargs=-1)
@click.option("--ids-from", type=click.File(encoding="utf-8-sig"), help="A file of ids, one to a line; - for stdin.")
@click.option("--missing-ok", is_flag=True, help="Pass over ids that are not in the index.")
def delete(index: str, ids: tuple[str, ...], ids_from: Any, missing_ok: bool, **options: Any) -> None:
    """Delete rows by id."""
    opened = _opened(index, options)
    count = opened.delete(_ids(opened, ids, ids_from), missing_ok=missing_ok)
    _say(f"deleted {count:,} rows; {index} now has {len(opened):,}")


@commands.command(cls=_TakesIds)
@_index
@click.argument("ids", nargs=-1)
@click.option("--ids-from", type=click.File(encoding="utf-8-sig"), help="A file of ids, one to a line; - for stdin.")
@click.option("--missing-ok", is_flag=True, help="Pass over ids that are not in the index.")
@click.option("-o", "--out", help="A .parquet, .csv or .jsonl file. Default: stdout.")
def get(index: str, ids: tuple[str, ...], ids_from: Any, missing_ok: bool, out: str | None, **options: Any) -> None:
    """Show stored rows by id."""
    opened = _opened(index, options)
    _show(opened.get(_ids(opened, ids, ids_from), missing_ok=missing_ok), opened._located(out, None))


@commands.command()
@click.option("--graph/--no-graph", default=None, help="Give the index a graph, or drop it.")
@_options(_index, _resources)
def compact(index: str, **options: Any) -> None:
    """Merge segments, drop deleted rows and refit the buckets."""
    opened = _opened(index, options)
    opened.compact(**options)
    _say(f"compacted {index}: {len(opened):,} rows")


@commands.command()
@_index
def verify(index: str, **options: Any) -> None:
    """Check every file against its checksum."""
    _opened(index, options).verify()
    _say(f"{index} is whole")


@commands.command()
@_options(_index, _json)
def info(index: str, as_json: bool, **options: Any) -> None:
    """Show settings, sizes and bucket statistics."""
    from fastidx.results.info import listing

    described = _opened(index, options).info()
    click.echo(json.dumps(described, indent=2) if as_json else listing(described))
    _say(*described["warnings"])


@commands.command()
@_index
@click.argument("queries", nargs=-1, required=True)
@_options(_k, _column, _threads)
@click.option("--plot", metavar="FILE", help="Draw recall against speed, and the bucket sizes, as .png, .svg or .pdf.")
@click.option("-o", "--out", help="A .parquet, .csv or .jsonl file. Default: stdout.")
def evaluate(index: str, queries: tuple[str, ...], plot: str | None, out: str | None, **options: Any) -> None:
    """Measure recall and speed on your own queries."""
    from fastidx.results.output import checked_output
    from fastidx.results.plot import Plot
    from fastidx.sources.paths import list_files

    picture, opened = Plot(plot) if plot else None, _opened(index, options)
    if out := opened._located(out, None):
        checked_output(out, list_files(opened._located(queries, None)))
    table = opened.evaluate(list(queries), **options)
    _show(table, out)
    if picture:
        picture.evaluation(table, options["k"], opened.path)


@commands.command()
@_index
@click.argument("queries", nargs=-1, required=True)
@_options(_column, _threads)
def tune(index: str, queries: tuple[str, ...], **options: Any) -> None:
    """Calibrate --recall on your own queries."""
    _opened(index, options).tune(list(queries), **options)
    _say(f"tuned {index}")


@commands.command()
@_index
@click.argument("folder", required=False)
@click.option("-o", "--out", metavar="FOLDER", help="The same as FOLDER.")
@click.option("--vectors", is_flag=True, help="Put the vectors in rows.parquet too.")
@_options(_memory, _progress)
def export(index: str, folder: str | None, out: str | None, **options: Any) -> None:
    """Write rows, codes and buckets as Parquet."""
    if (folder is None) == (out is None):
        raise click.UsageError("name one folder to write to")
    _show(_opened(index, options).export(str(folder or out), **options))


def _ids(index: fastidx.Index, listed: tuple[str, ...], file: Any) -> list[str] | list[int]:
    if not listed and file is None:
        raise click.UsageError("name some ids, or a file of them with --ids-from")
    try:
        texts = [*listed, *filter(None, (line.rstrip("\r\n") for line in file or ()))]
        return texts if index.info()["id_type"] == "string" else [int(text) for text in texts]
    except UnicodeError:
        raise fastidx.InputError(f"{file.name} is not UTF-8 text: save it so, with one id to a line") from None
    except ValueError as error:
        raise fastidx.InputError(
            f"the ids of this index are integers, and {str(error).split(': ', 1)[-1]} is not"
        ) from None


@contextlib.contextmanager
def _closing_remarks() -> Iterator[list[str]]:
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


def _show(result: Any, out: str | None = None, remarks: Sequence[str] = ()) -> None:
    from fastidx.results.output import checked_output, write_tables
    from fastidx.results.text import write_aligned, write_csv

    result = write_tables([result], checked_output(out)) if out else result
    if isinstance(result, (Path, str)):
        _say("; ".join([f"wrote {result}", *remarks]))
    else:
        (write_aligned if sys.stdout.isatty() else write_csv)([result], sys.stdout.buffer)
        sys.stdout.flush()
        _say(*remarks)


def _say(*messages: str) -> None:
    for message in messages:
        click.echo(f"fastidx: {printable(message)}", err=True)


def main() -> None:
    """A user's mistake is one line on stderr and a non-zero status."""
    try:
        with interrupted_by_sigterm(ends_process=False):  # an orderly exit also removes the cache of a store
            status = commands.main(prog_name="fastidx", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = 2
    except click.ClickException as error:
        _say(f"error: {' '.join(error.format_message().split())} (see --help)")
        status = 2
    except (click.Abort, KeyboardInterrupt) as error:
        _say("interrupted")
        status = 143 if isinstance(error.__cause__ or error, Terminated) else 130
    except (fastidx.FastidxError, OSError) as error:
        _say(f"error: {error}")
        status = 1
    except MemoryError:
        _say("error: out of memory: set a smaller --memory, or stream the results to a file with --out")
        status = 1
    sys.exit(status)
