"""The group that the commands join, and how their arguments are parsed."""

from __future__ import annotations

import sys
from collections import Counter

import click

import fastidx
from fastidx._util.termination import Terminated, interrupted_by_sigterm
from fastidx.cli.showing import say


class _Command(click.Command):
    """A command that says so when an option is given twice, and only the last value counts."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple:
                flags = " or ".join([option.opts[-1], *option.secondary_opts])
                say(f"{flags} is given {count} times: the last one counts")
        return super().parse_args(ctx, args)


class _Commands(click.Group):
    """A group whose commands are each a `_Command`."""

    command_class = _Command


class TakesIds(_Command):
    """A command whose arguments are ids. -1 is one, but a mistyped option must not become one."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        self.make_parser(ctx).parse_args([word[1:] if word[1:].isdigit() and word[0] == "-" else word for word in args])
        ctx.ignore_unknown_options = True
        return super().parse_args(ctx, args)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120})
@click.version_option(fastidx.__version__, prog_name="fastidx", message="%(prog)s %(version)s")
def commands() -> None:
    """Index vectors, tensors or text, and find their nearest neighbours."""


def main() -> None:
    """A user's mistake is one line on stderr and a non-zero status."""
    try:
        with interrupted_by_sigterm(ends_process=False):  # an orderly exit also removes the cache of a store
            status = commands.main(prog_name="fastidx", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = 2
    except click.ClickException as error:
        say(f"error: {' '.join(error.format_message().split())} (see --help)")
        status = 2
    except (click.Abort, KeyboardInterrupt) as error:
        say("interrupted")
        status = 143 if isinstance(error.__cause__ or error, Terminated) else 130
    except (fastidx.FastidxError, OSError) as error:
        say(f"error: {error}")
        status = 1
    except MemoryError:
        say("error: out of memory: set a smaller --memory, or stream the results to a file with --out")
        status = 1
    sys.exit(status)
