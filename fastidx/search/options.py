"""What a search is asked for."""

import logging
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_K
from fastidx.effort import ALWAYS_EXACT_ROWS, EXACT, Effort
from fastidx.errors import InputError
from fastidx.structures import cheapest_way, effort_for
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView

DEFAULT_RECALL = 0.95
LISTED_EXCLUSIONS = "\0exclude"  # the column that lists given beside the queries become, which no table has
_MOST_EFFORT = 1 << 48  # more than any index has buckets or rows, and small enough for the kernels' integers


class Keys(NamedTuple):
    """The columns in which a hit must have its query's value, and those in each of which it must have another."""

    same: tuple[str, ...] | None = None
    different: tuple[str, ...] | None = None

    def __bool__(self) -> bool:
        return self.same is not None or self.different is not None


NO_KEYS = Keys()


def checked_keys(same: str | Sequence[str] | None = None, different: str | Sequence[str] | None = None) -> Keys:
    keys = Keys(_key_names("same", same), _key_names("different", different))
    if both := [name for name in keys.same or () if name in (keys.different or ())]:
        raise InputError(f"same and different both name {both[0]!r}, which no row could pass: leave one of them out")
    return keys


def _key_names(option: str, given: object) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, (str, bytes, Mapping)) else [given]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{option} must be the name of a column, or a list of names, not {given!r:.200}")
    return tuple(dict.fromkeys(map(str, names))) or None


def stored_name(view: IndexView, option: str, name: str) -> str:
    """The column that an option such as `same` names. The id column also answers to the name that it had."""
    schema = view.snapshot.schema
    stored = "id" if name not in schema.names and name == view.snapshot.manifest.columns["id"] else name
    if stored not in schema.names:
        raise InputError(
            f"{option}={name!r} is not a column of the index, which has {', '.join(schema.names)}: "
            f"build it with keep={name!r} (--keep)"
        )
    if pa.types.is_nested(kind := schema.field(stored).type) or isinstance(kind, pa.BaseExtensionType):
        raise InputError(f"{option}={name!r} holds {kind}, which cannot be compared: name a column of text or numbers")
    return stored


class SearchOptions(NamedTuple):
    """What a search for the k nearest is asked for."""

    k: int
    recall: float | None = None
    probes: int | None = None
    rerank: int | None = None
    exact: bool = False
    keys: Keys = NO_KEYS

    @property
    def is_by_hand(self) -> bool:
        return self.probes is not None or self.rerank is not None


class Selection(NamedTuple):
    """Which of a query's nearest rows are its hits."""

    group_by: str | None = None
    per_group: int = 1
    exclude: str | None = None  # the queries' column
    max_distance: float = math.inf

    @property
    def sifts(self) -> bool:
        """Whether the hits may lie beyond the k nearest rows."""
        return self.group_by is not None or self.exclude is not None


def checked_selection(
    view: IndexView, k: int, group_by: object, per_group: int, exclude: object, max_distance: object
) -> Selection:
    per_group, least = whole_number(per_group, "per_group"), view.metric.least_distance
    if group_by is None and per_group > 1:
        raise InputError("per_group counts the rows of each group: name their column in group_by= (--group-by)")
    if group_by is not None:
        if not isinstance(group_by, str):
            raise InputError(f"group_by must be the name of one kept column, not {group_by!r:.200}")
        stored_name(view, "group_by", group_by)
    if k * per_group > MAX_K:
        raise InputError(f"k times per_group must be at most {MAX_K:,}, not {k * per_group:,}: lower one of them")
    most = math.inf if max_distance is None else max_distance
    if isinstance(most, bool) or not isinstance(most, (float, numbers.Real)) or not least <= float(most):
        bound = f" of at least {least:g}" if math.isfinite(least) else ""
        raise InputError(f"max_distance must be a number{bound}, not {max_distance!r:.200}")
    column = exclude if exclude is None or isinstance(exclude, str) else LISTED_EXCLUSIONS
    return Selection(group_by, per_group, column, min(float(most), view.farthest_hit))


class Radius(NamedTuple):
    """What a range search or a join is asked for."""

    radius: float
    recall: float
    keys: Keys = NO_KEYS


def search_options(
    k: int,
    recall: float | None = None,
    probes: int | None = None,
    rerank: int | None = None,
    exact: bool = False,
    *keys: str | Sequence[str] | None,
) -> SearchOptions:
    for name, value in ("probes", probes), ("rerank", rerank):
        if value is not None:
            whole_number(value, name)
            if exact:
                raise InputError(f"exact=True measures every row, so {name} has no meaning: leave one of them out")
    if recall is not None and probes is not None and rerank is not None:
        logging.getLogger("fastidx").warning("fastidx: recall is ignored, because probes and rerank are both given")
    probes, rerank = (None if value is None else min(int(value), _MOST_EFFORT) for value in (probes, rerank))
    recall = None if recall is None else checked_recall(recall)
    return SearchOptions(whole_number(k, "k", 1, MAX_K), recall, probes, rerank, bool(exact), checked_keys(*keys))


def checked_recall(recall: object, exact: bool = False) -> float:
    recall = DEFAULT_RECALL if recall is None else recall
    if isinstance(recall, bool) or not isinstance(recall, (float, numbers.Real)) or not 0 < float(recall) <= 1:
        raise InputError(f"recall must be above 0 and at most 1, such as 0.95, not {recall!r}")
    return 1.0 if exact else float(recall)


def plan(view: IndexView, options: SearchOptions) -> Effort:
    """The effort that a search starts with."""
    if options.exact or not view.snapshot.manifest.is_sketched:
        return EXACT
    if options.probes is not None and options.rerank is not None:
        return Effort(int(options.probes), int(options.rerank))
    # Where one half is given, the other is generous, so that the given half decides.
    recall = options.recall or (0.99 if options.is_by_hand else DEFAULT_RECALL)
    rest = effort_for(view, options.k, recall) if view.rows > ALWAYS_EXACT_ROWS else EXACT
    if not options.is_by_hand:
        return rest
    if options.rerank is None:
        return Effort(int(options.probes or 0), rest.rerank or view.rows)
    return rest._replace(rerank=int(options.rerank), margin=math.inf, care=0.0)


def plan_for(reader: ViewReader, options: SearchOptions, count: float) -> Effort:
    """`plan`, by the cheapest structure for so many queries. Probes and a depth by hand are those of the buckets."""
    effort = plan(reader.view, options)
    return (
        effort
        if options.is_by_hand
        else cheapest_way(reader, effort, options.k, options.recall or DEFAULT_RECALL, count)
    )
