"""Parameters in the form that is stored: a flat mapping of dotted names to arrays and JSON values."""

from typing import Any

State = dict[str, Any]


def nested(name: str, state: State) -> State:
    return {f"{name}.{key}": value for key, value in state.items()}


def section(name: str, state: State) -> State:
    """The reverse of `nested`."""
    return {key.removeprefix(f"{name}."): value for key, value in state.items() if key.startswith(f"{name}.")}
