"""Checks on the kinds of option that many calls take."""

import numbers
import os
from pathlib import Path

from fastidx.errors import InputError


def whole_number(value: object, name: str, least: int = 1, most: int | None = None) -> int:
    """Check an integer option."""
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and int(value) > most:
        raise InputError(f"{name} is {value}, above the limit of {most:,}: choose a smaller one")
    return int(value)


def checked_path(path: object, name: str) -> Path:
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"{name} must be a path, given as a string or a Path, not {path!r:.60}")
    return Path(text).expanduser()
