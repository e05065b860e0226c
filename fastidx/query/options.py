"""What a search is asked for."""

from __future__ import annotations

import numbers
from typing import NamedTuple

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_K
from fastidx.errors import InputError

DEFAULT_RECALL = 0.95


class SearchOptions(NamedTuple):
    k: int
    recall: float | None = None
    probes: int | None = None
    rerank: int | None = None
    exact: bool = False


def search_options(
    k: int, recall: float | None = None, probes: int | None = None, rerank: int | None = None, exact: bool = False
) -> SearchOptions:
    for name, value in ("probes", probes), ("rerank", rerank):
        if value is not None:
            whole_number(value, name)
            if exact:
                raise InputError(f"exact=True measures every row, so {name} has no meaning: leave one of them out")
    recall = None if recall is None else checked_recall(recall)
    return SearchOptions(whole_number(k, "k", 1, MAX_K), recall, probes, rerank, bool(exact))


def checked_recall(recall: object, exact: bool = False) -> float:
    recall = DEFAULT_RECALL if recall is None else recall
    if isinstance(recall, bool) or not isinstance(recall, (float, numbers.Real)) or not 0 < float(recall) <= 1:
        raise InputError(f"recall must be above 0 and at most 1, such as 0.95, not {recall!r}")
    return 1.0 if exact else float(recall)
