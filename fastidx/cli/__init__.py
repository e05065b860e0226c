"""The command line. Nothing heavy is imported until a command runs."""

from fastidx.cli import building, changes, contents, dedup, searches  # noqa: F401  each joins its commands to the group
from fastidx.cli.group import commands, main

__all__ = ["commands", "main"]
