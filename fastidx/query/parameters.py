"""How hard a search tries, what that costs, and the table from recall to effort."""

from __future__ import annotations

import bisect
import math
from typing import Any, NamedTuple

import numpy as np

from fastidx.store.view import Scope

ALL_BUCKETS = 0
RECALLS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
KS = (1, 3, 10, 30, 100)
ALWAYS_EXACT_ROWS = 2048


class Effort(NamedTuple):
    probes: int  # or ALL_BUCKETS
    rerank: int  # 0 for an exact search

    def covering(self, other: Effort) -> Effort:
        """The least effort that is as great as both."""
        if EXACT in (self, other):
            return EXACT
        probes = ALL_BUCKETS if ALL_BUCKETS in (self.probes, other.probes) else max(self.probes, other.probes)
        return Effort(probes, max(self.rerank, other.rerank))


EXACT = Effort(ALL_BUCKETS, 0)


def as_calibration(efforts: list[list[Effort]], source: str) -> dict[str, Any]:
    """The manifest's record of an effort for each of KS and RECALLS."""
    table = [[list(effort) for effort in row] for row in efforts]
    return {"source": source, "k": list(KS), "recall": list(RECALLS), "effort": table}


def calibrated_effort(calibration: dict[str, Any], k: int, recall: float) -> Effort:
    """The effort for the next calibrated k and recall up. Past the largest k it grows in proportion."""
    if not calibration or recall > calibration["recall"][-1]:
        return EXACT
    row = min(bisect.bisect_left(calibration["k"], k), len(calibration["k"]) - 1)
    probes, rerank = calibration["effort"][row][bisect.bisect_left(calibration["recall"], recall)]
    growth = max(1.0, k / calibration["k"][row])
    return Effort(math.ceil(probes * growth), math.ceil(rerank * growth))


class Costs:
    """Rough nanoseconds per query in a batch. They are constants, so that a calibration is the same on any machine."""

    def __init__(self, scope: Scope) -> None:
        vectors, form, encoder = scope.snapshot.vectors, scope.snapshot.manifest.form, scope.encoder
        self.per_probe = 80.0 if encoder.tables.family.buckets else 200.0
        self.per_scanned = (encoder.sketcher.width + 24) / 120
        self.per_reranked = 70 + vectors.row_bytes / 5 if form == "dense" else 400 + vectors.row_bytes / 2
        per_compared = {"dense": 0.2 + vectors.row_values / 45, "sparse": 20.0}.get(form, vectors.row_bytes / 8)
        self.exact = scope.rows * per_compared
        self.full_scan = float(scope.snapshot.bases[-1]) * self.per_scanned

    def of_probes(self, probes: np.ndarray, scanned: np.ndarray) -> np.ndarray:
        return probes * self.per_probe + scanned * self.per_scanned
