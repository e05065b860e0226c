"""How hard a search tries, what that costs, and the table from recall to effort."""

from __future__ import annotations

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from fastidx.store.view import IndexView

ALL_BUCKETS = 0
RECALLS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
KS = (1, 3, 10, 30, 100)
ALWAYS_EXACT_ROWS = 2048


class SearchParameters(NamedTuple):
    probes: int  # or ALL_BUCKETS
    rerank: int  # 0 for an exact search

    def covering(self, other: SearchParameters) -> SearchParameters:
        """The least effort that is as great as both."""
        if EXACT in (self, other):
            return EXACT
        probes = ALL_BUCKETS if ALL_BUCKETS in (self.probes, other.probes) else max(self.probes, other.probes)
        return SearchParameters(probes, max(self.rerank, other.rerank))


EXACT = SearchParameters(ALL_BUCKETS, 0)


def as_calibration(parameters_table: list[list[SearchParameters]], source: str) -> dict[str, Any]:
    """The manifest's record of an effort for each of KS and RECALLS."""
    table = [[list(parameters) for parameters in row] for row in parameters_table]
    return {"source": source, "k": list(KS), "recall": list(RECALLS), "effort": table}


def calibrated_parameters(calibration: dict[str, Any], k: int, recall: float) -> SearchParameters:
    """The effort for the next calibrated k and recall up. Past the largest k it grows in proportion."""
    if not calibration or recall > calibration["recall"][-1]:
        return EXACT
    row = min(bisect.bisect_left(calibration["k"], k), len(calibration["k"]) - 1)
    probes, rerank = calibration["effort"][row][bisect.bisect_left(calibration["recall"], recall)]
    growth = max(1.0, k / calibration["k"][row])
    return SearchParameters(math.ceil(probes * growth), math.ceil(rerank * growth))


class Costs:
    """Rough nanoseconds per query in a batch. They are constants, so that a calibration is the same on any machine."""

    def __init__(self, view: IndexView) -> None:
        vectors, form, encoder = view.snapshot.vectors, view.snapshot.manifest.form, view.encoder
        self.per_probe = encoder.partitioner.probe_cost
        self.per_scanned = (encoder.quantizer.width + 24) / 120
        self.per_reranked = 70 + vectors.row_bytes / 5 if form == "dense" else 400 + vectors.row_bytes / 2
        per_compared = {"dense": 0.2 + vectors.row_values / 45, "sparse": 20.0}.get(form, vectors.row_bytes / 8)
        self.exact = view.rows * per_compared
        self.full_scan = float(view.snapshot.bases[-1]) * self.per_scanned

    def of_probes(self, probes: np.ndarray, scanned: np.ndarray) -> np.ndarray:
        return probes * self.per_probe + scanned * self.per_scanned
