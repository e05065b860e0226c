"""What a search is asked for, and the effort that delivers it."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.limits import MAX_K
from fastidx.arrays import Nearest
from fastidx.errors import InputError
from fastidx.kernels.cpu.encode.values import usable_rows
from fastidx.query.parameters import ALWAYS_EXACT_ROWS, EXACT, Costs, Effort, calibrated_effort
from fastidx.query.searcher import Searcher
from fastidx.store.manifest import Manifest
from fastidx.vectors.base import Vectors

DEFAULT_RECALL = 0.95
_SURVEYED_QUERIES = 384
_EXACT_BELOW_SCANS = 0.25  # a filtered search goes exact when that costs less than this share of a full scan


@dataclass(frozen=True)
class Request:
    k: int
    recall: float | None = None
    probes: int | None = None
    rerank: int | None = None
    exact: bool = False

    def __post_init__(self) -> None:
        whole_number(self.k, "k", most=MAX_K)
        for name, value in ("probes", self.probes), ("rerank", self.rerank):
            if value is not None:
                whole_number(value, name)
                if self.exact:
                    raise InputError(f"exact=True measures every row, so {name} has no meaning: leave one of them out")
        checked_recall(self.recall)

    def effort(self, searcher: Searcher) -> Effort:
        if self.exact:
            return EXACT
        if self.probes is not None and self.rerank is not None:
            return Effort(int(self.probes), int(self.rerank))
        calibration = searcher.scope.snapshot.manifest.calibration if searcher.scope.rows > ALWAYS_EXACT_ROWS else {}
        if self.probes is None and self.rerank is None:
            return calibrated_effort(calibration, self.k, self.recall or DEFAULT_RECALL)
        # The half that was left out is generous, so that the given half decides.
        rest = calibrated_effort(calibration, self.k, self.recall or 0.99)
        return Effort(int(self.probes or rest.probes), int(self.rerank or rest.rerank or searcher.scope.rows))

    def answer(self, searcher: Searcher, queries: Vectors, filtered: bool = False) -> Nearest:
        effort = self.effort(searcher)
        if filtered and effort != EXACT and self.probes is None and self.rerank is None and len(queries):
            return _answer_filtered(searcher, queries, self.k, self.recall or DEFAULT_RECALL)
        return searcher.search(queries, self.k, effort)


def checked_recall(recall: object, exact: bool = False) -> float:
    recall = DEFAULT_RECALL if recall is None else recall
    if isinstance(recall, bool) or not isinstance(recall, (float, numbers.Real)) or not 0 < float(recall) <= 1:
        raise InputError(f"recall must be above 0 and at most 1, such as 0.95, not {recall!r}")
    return 1.0 if exact else float(recall)


def _answer_filtered(searcher: Searcher, queries: Vectors, k: int, recall: float) -> Nearest:
    """The stored calibration knows nothing of a filter, so some of the queries are surveyed and calibrate the rest."""
    from fastidx.query.tuning.calibration import cheapest_efforts
    from fastidx.query.tuning.ground_truth import survey

    costs, rows = Costs(searcher.scope), searcher.scope.rows
    if rows <= k or costs.exact < _EXACT_BELOW_SCANS * costs.full_scan:
        return searcher.search(queries, k, EXACT)
    chosen = np.zeros(len(queries), np.bool_)
    chosen[np.random.default_rng(0).permutation(len(queries))[:_SURVEYED_QUERIES]] = True
    found, nearest = survey(searcher, queries[chosen], k), Nearest.empty(len(queries), k)
    nearest.put(chosen, Nearest(*(field[:, :k] for field in found.nearest)))
    if not chosen.all():
        ((effort,),) = cheapest_efforts(searcher, queries[chosen], found, [k], [recall])
        nearest.put(~chosen, searcher.search(queries[~chosen], k, effort))
    return nearest


def plain_queries(queries: Any, manifest: Manifest) -> np.ndarray | None:
    """The queries themselves if they need no reading: opening a source would double the time of a single one."""
    if type(queries) is not np.ndarray or manifest.form != "dense" or queries.dtype != np.float32:
        return None
    dimension, flags = math.prod(manifest.shape), queries.flags
    shapes = (manifest.shape, (dimension,))
    if not (flags.c_contiguous and flags.aligned and (queries.shape[1:] in shapes or queries.shape in shapes)):
        return None
    rows = queries.reshape(-1, dimension)
    return rows if len(rows) <= 64 and np.count_nonzero(usable_rows(rows)) == len(rows) else None
