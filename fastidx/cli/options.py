"""The options that several commands share."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import click

import fastidx
from fastidx.cli.showing import say
from fastidx.metrics import METRICS

Command = Callable[..., Any]


def together(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def as_names(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return [name for value in values for name in value.split(",")] or None


def as_list(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> list[str] | None:
    return list(values) or None


def all_of(context: click.Context, parameter: click.Parameter, filters: tuple[str, ...]) -> str | None:
    return " and ".join(f"({text})" for text in filters) if len(filters) > 1 else next(iter(filters), None)


def key_option(flag: str, meaning: str) -> Callable[[Command], Command]:
    return click.option(flag, multiple=True, callback=as_list, metavar="COLUMN", help=f"{meaning} Repeat it for more.")


def _settings(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    if not all("=" in value for value in values):
        raise click.BadParameter("write each as NAME=VALUE")
    for name, count in Counter(value.partition("=")[0] for value in values).items():
        if count > 1:
            say(f"{parameter.opts[0]} sets {name} {count} times: the last one counts")
    return {name: setting for name, _, setting in (value.partition("=") for value in values)} or None


def opened_index(index: str, options: dict[str, Any]) -> fastidx.Index:
    return fastidx.open(index, tag=options.pop("tag", None), storage_options=options.pop("storage_options"))


storage_option = click.option(
    "--storage-options",
    multiple=True,
    callback=_settings,
    metavar="NAME=VALUE",
    help="A setting for s3://, gs:// and az:// URLs. Default: the environment.",
)
changed_index_argument = together(click.argument("index"), storage_option)
index_argument = together(
    changed_index_argument, click.option("--tag", metavar="NAME", help="Read the version with this tag.")
)
k_option = click.option("-k", "--k", default=10, show_default=True, help="Neighbours for each query or row.")
radius_option = click.option(
    "--radius", type=float, required=True, help="The greatest distance, in the index's metric."
)
column_option = click.option(
    "--column", multiple=True, callback=as_names, help="The vector column, or one for each dimension."
)
text_option = click.option("--text", metavar="COLUMN", help="The column of texts. Default: that of the build.")
threads_option = click.option("--threads", type=int, help="Default: every core that the process may use.")
memory_option = click.option("--memory", help="A budget such as 512MB. Default: a quarter of the machine's memory.")
progress_option = click.option("--progress/--no-progress", default=None, help="Default: on when stderr is a terminal.")
resource_options = together(threads_option, memory_option, progress_option)
scheduler_option = click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask cluster.")
json_option = click.option("--json", "as_json", is_flag=True, help="Describe the index as JSON.")
counts_option = click.option("--json", "as_json", is_flag=True, help="Print the counts as one line of JSON.")
where_option = click.option(
    "--where",
    multiple=True,
    callback=all_of,
    help="A filter on id and kept columns, such as \"lang = 'de' and year >= 2020\". Repeat it for more.",
)
missing_option = click.option("--missing-ok", is_flag=True, help="Pass over ids that are not in the index.")
row_options = together(
    click.argument("ids", nargs=-1),
    click.option(
        "--ids-from", type=click.File(encoding="utf-8-sig"), help="A file of ids, one to a line; - for stdin."
    ),
    where_option,
    missing_option,
)
query_id_option = click.option("--query-id", metavar="COLUMN", help="Name the queries by this column of theirs.")
answer_options = together(
    click.option("--recall", type=float, help="The share of the true answer to find.  [default: 0.95]"),
    click.option("--exact", is_flag=True, help="Compare with every row."),
    where_option,
    key_option("--same", "A match must have the same value in this kept column."),
    key_option("--different", "A match must have another value in this kept column."),
    click.option("-o", "--out", help="A .parquet, .csv or .jsonl file. Default: stdout."),
    resource_options,
)


def encoding_options(usual: str) -> Callable[[Command], Command]:
    return together(
        click.option(
            "--text", metavar="COLUMN", help="The column of texts, in place of vectors. In a .txt file, text."
        ),
        click.option("--encoder", help=f"bm25, letters, shingles or shingles:N.  [default: {usual}]"),
        click.option("--model", help="Embed the texts with this sentence-transformers or Model2Vec model or folder."),
    )


def metric_option(usual: str) -> Callable[[Command], Command]:
    """Its default is the very object that the call takes for none given."""
    return click.option(
        "--metric",
        type=click.Choice(list(METRICS)),
        callback=lambda context, parameter, metric: metric or usual,
        help=f"[default: {usual}, or that of the encoder]",
    )


incoming_options = together(
    column_option,
    click.option("--id-column", help="Integer or string ids. Default: row numbers."),
    click.option(
        "--metadata",
        multiple=True,
        callback=as_list,
        help="A table, folder or quoted glob with the ids and kept columns of the same rows.",
    ),
    click.option("--on-invalid", type=click.Choice(["error", "skip"]), default="error", show_default=True),
    click.option("--copy-vectors/--no-copy-vectors", default=True, help="Not copied, they are read from the source."),
    click.option("--device", type=click.Choice(["cpu", "cuda"]), default="cpu", show_default=True),
    resource_options,
    scheduler_option,
)


def given_ids(
    index: fastidx.Index, listed: tuple[str, ...], file: Any, where: str | None
) -> list[str] | list[int] | None:
    if not listed and file is None:
        if where is None:
            raise click.UsageError("name some ids, or a file of them with --ids-from, or give --where")
        return None
    try:
        texts = [*listed, *filter(None, (line.rstrip("\r\n") for line in file or ()))]
        return texts if index._view.snapshot.columns.has_text_ids else [int(text) for text in texts]
    except UnicodeError:
        raise fastidx.InputError(f"{file.name} is not UTF-8 text: save it so, with one id to a line") from None
    except ValueError as error:
        raise fastidx.InputError(
            f"the ids of this index are integers, and {str(error).split(': ', 1)[-1]} is not"
        ) from None
