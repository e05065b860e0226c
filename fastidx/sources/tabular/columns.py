"""Which columns of a table are the vector, the id and the kept ones."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from fastidx.errors import InputError
from fastidx.sources.options import ReadOptions, listing, spell

Kind = Literal["vector", "number", "other"]

_FRAME_INDEX = re.compile(r"|Unnamed: \d+(\.\d+)?|__index_level_\d+__")
_LABEL_NAME = re.compile(
    r"(?i:(.*[\W_])?(ids?|idx|index|key|pk|uid|uuid|rowid|labels?|class|target|category|cluster)|row|#|no\.?|nr\.?)"
    r"|.*[a-z](Id|ID)|(?i:id[\W_].*)"
)
_LEAST_COUNTER_ROWS = 5  # fewer rising integers are too likely to be chance


class Choice(NamedTuple):
    vector: str | list[str]  # a list has one column for each dimension
    id: str | None
    kept: list[str]
    ignored: list[str]

    @property
    def vector_names(self) -> list[str]:
        return [self.vector] if isinstance(self.vector, str) else self.vector

    @property
    def other_names(self) -> list[str]:
        return list(dict.fromkeys(self.kept if self.id is None else [self.id, *self.kept]))

    def report(self) -> dict[str, Any]:
        return {"vector": self.vector, "id": self.id, "ignored": self.ignored}


def choose_columns(
    name: str,
    names: Sequence[str],
    kinds: Sequence[Kind],
    request: ReadOptions,
    sample: Callable[[str], np.ndarray],
    index_columns: Collection[str] = (),
) -> Choice:
    """`sample` gives the first values of a column of numbers, in an integer dtype if that is how they are stored."""
    kind_of = dict(zip(names, kinds, strict=True))
    kept = [column for column in request.keep if column in kind_of or column not in request.partition_keys]
    others = kept if request.id_column is None else [request.id_column, *kept]
    chosen = [column for entry in request.column for column in _expand(entry, names)]
    for column in *chosen, *others:
        if column not in kind_of:
            raise InputError(f"{name} has no column {column!r}: its columns are {listing(names)}")
    if not chosen:
        taken = {*others, *request.partition_keys, *index_columns}
        free = [column for column in names if column not in taken and not _FRAME_INDEX.fullmatch(column)]
        chosen = _usual_vector(free, kind_of, request) or _find_vector(name, free, kind_of, request, sample)
        _refuse_shuffled(name, chosen, request.usual)
    used = {*chosen, *others}
    if repeated := [column for column, count in Counter(names).items() if count > 1 and column in used]:
        raise InputError(f"{name} has more than one column named {repeated[0]!r}: rename them")
    whole = len(chosen) == 1 and kind_of[chosen[0]] == "vector"
    if not whole and (wrong := [column for column in chosen if kind_of[column] != "number"]):
        wanted = "vectors or numbers" if len(chosen) == 1 else "one number in each row"
        raise InputError(f"{name}: column {wrong[0]!r} does not hold {wanted}: name another with {spell('column')}")
    ignored = [column for column in names if column not in used]
    return Choice(chosen[0] if whole else chosen, request.id_column, kept, ignored)


def _expand(entry: str, names: Sequence[str]) -> Sequence[str]:
    """A name, or the columns of a range `first:last`."""
    first, colon, last = entry.partition(":")
    if colon and entry not in names and first in names and last in names:
        return names[names.index(first) : names.index(last) + 1] or [entry]
    return [entry]


def _usual_vector(free: list[str], kind_of: dict[str, Kind], request: ReadOptions) -> list[str]:
    """An index's own columns, in their order, unless they are missing or new ones carry their numbering on."""
    usual = list(request.usual)
    if not usual or not set(usual) <= set(free) or (len(usual) == 1 and kind_of[usual[0]] == "other"):
        return []
    series, new = _series(usual), set(free) - {*usual, *request.unusual}
    return [] if series is not None and any(_stem(column) == series for column in new) else usual


def _refuse_shuffled(name: str, chosen: list[str], usual: tuple[str, ...]) -> None:
    """Columns of other names count by their place, so a known name must not have moved. Numbers are only places."""
    places = {column: place for place, column in enumerate(usual) if not column.isdigit()}
    if len(chosen) == len(usual) and any(places.get(column, at) != at for at, column in enumerate(chosen)):
        raise InputError(
            f"{name} has the columns {listing(chosen)}, but the index has {listing(usual)}: "
            f"name the dimensions alike, or give them in order in {spell('column')}"
        )


def _find_vector(
    name: str, free: list[str], kind_of: dict[str, Kind], request: ReadOptions, sample: Callable[[str], np.ndarray]
) -> list[str]:
    vectors = [column for column in free if kind_of[column] == "vector"]
    if len(vectors) > 1:
        raise InputError(f"{name} has several vector columns ({listing(vectors)}): choose one with {spell('column')}")
    if vectors:
        return vectors
    numbers = [column for column in free if kind_of[column] == "number"]
    if not numbers:
        raise InputError(f"{name} has no column of vectors or numbers to use: its columns are {listing(kind_of)}")
    series = _series(numbers)
    for column in free:
        if series and kind_of[column] == "other" and _stem(column) == series:
            raise InputError(
                f"{name}: column {column!r} is named like a dimension but does not hold numbers: "
                f"correct it, or set it aside with {spell('keep')}"
            )
    named = [column for column in numbers if _LABEL_NAME.fullmatch(column)]
    if not named and len(numbers) == request.dimension:
        return numbers
    suspects = named + _odd_ones(numbers, series, sample)
    rest = [column for column in numbers if column not in suspects]
    if not suspects or len(rest) == request.dimension:
        return rest
    raise InputError(
        f"{name}: column {suspects[0]!r} may be an id or a label rather than a dimension: name it in "
        f"{spell('id_column')} or {spell('keep')}, or give the dimensions in {spell('column')}, "
        f"where '{numbers[0]}:{numbers[-1]}' takes them all"
    )


def _stem(column: str) -> str | None:
    """What is left of a numbered name, such as `pixel12`, without its numbers."""
    stem, found = re.subn(r"\d+", "", column)
    return stem if found else None


def _series(numbers: list[str]) -> str | None:
    """The stem that most of the columns share."""
    stem, count = Counter(map(_stem, numbers)).most_common(1)[0]
    return stem if count >= 2 and 2 * count >= len(numbers) else None


def _odd_ones(numbers: list[str], series: str | None, sample: Callable[[str], np.ndarray]) -> list[str]:
    """Columns that stand out from the rest by their name or their values."""
    stems = Counter(map(_stem, numbers))
    if series is not None:
        odd = [column for column in numbers if _stem(column) is None or stems[_stem(column)] == 1]
        if odd or series:
            return odd
    if len(numbers) == 1:
        return []
    values = {column: sample(column) for column in numbers}
    # Where the names are mere positions, an id or label is at one end, and np.savetxt writes it as a float.
    positional = series == ""
    ends = [numbers[0], numbers[-1]]
    integers = [column for column in numbers if _integral(values[column], by_value=positional)]
    if len(integers) < len(numbers) and (not positional or set(integers) <= {*ends, numbers[1]}):
        return integers
    return numbers[:1] if numbers[0] in integers and _rises(values[ends[0]]) and not _rises(values[ends[1]]) else []


def _rises(values: np.ndarray) -> bool:
    return len(values) >= _LEAST_COUNTER_ROWS and bool((values[1:] > values[:-1]).all())


def _integral(values: np.ndarray, by_value: bool) -> bool:
    if values.dtype.kind != "f":
        return len(values) > 0
    return by_value and len(values) >= _LEAST_COUNTER_ROWS and bool((values == np.floor(values)).all())
