"""Checks of the options that projections share."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_ORDER
from fastidx.errors import InputError

Shape: TypeAlias = int | Sequence[int]
Seed: TypeAlias = int | np.random.SeedSequence | np.random.Generator

_MOST_PARAMETERS = 1 << 31
_MOST_DIVISORS_TRIED = 4096


def as_shape(shape: Shape, name: str = "shape") -> tuple[int, ...]:
    lengths = shape if isinstance(shape, (tuple, list)) else (shape,)
    if not 1 <= len(lengths) <= MAX_ORDER:
        raise InputError(f"{name} must have 1 to {MAX_ORDER} modes, not {len(lengths)}")
    return tuple(whole_number(length, name) for length in lengths)


def as_generator(seed: Seed) -> np.random.Generator:
    given = isinstance(seed, (np.random.SeedSequence, np.random.Generator))
    return np.random.default_rng(seed if given else whole_number(seed, "seed", least=0))


def one_of(value: str, name: str, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def check_parameter_count(count: int) -> None:
    if count > _MOST_PARAMETERS:
        raise InputError(
            f"this projection needs {count:,} random parameters, above the limit of {_MOST_PARAMETERS:,}: "
            "choose a smaller size, or a CP, TT or higher-order projection with more modes"
        )


def fold(shape: tuple[int, ...], order: int | None) -> tuple[int, ...]:
    """`order` modes of about equal length that hold `shape`. By default a tensor keeps its own and a vector gets 2."""
    order = max(2, len(shape)) if order is None else whole_number(order, "order", most=MAX_ORDER)
    if order == len(shape):
        return shape
    modes, rest = [], math.prod(shape)
    for remaining in range(order, 1, -1):
        root = round(math.exp(min(math.log(rest) / remaining, math.log(_MOST_PARAMETERS))))
        nearby = range(root, root + min(root, _MOST_DIVISORS_TRIED))
        modes.append(next((length for length in nearby if rest % length == 0), root))
        rest = -(-rest // modes[-1])
    return (rest, *reversed(modes))
