"""How hard a search of the buckets tries, and the table from recall to that effort."""

import bisect
import math
from typing import Any, NamedTuple, Self

from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK, Adaptation
from fastidx.store.versions import CALIBRATION_DEFAULTS

ALL_BUCKETS = 0
RECALLS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
KS = (1, 3, 10, 30, 100)
ALWAYS_EXACT_ROWS = 2048  # comparing so few is quicker than ranking buckets [peers]
# Where a share f of the rows pass a filter, probes are divided by f to this power. The difficulty covers the rest.
DENSITY_POWER = 0.5  # a higher one wastes probes, and a lower one loses recall [upkeep]


class Calibrated(NamedTuple):
    """What a calibration says about all its efforts."""

    adaptation: Adaptation
    first_probes: int
    bucket_share: float  # of the stored rows, that one probe scans


class Effort(NamedTuple):
    """How many buckets a query visits, and which of their rows get an exact distance."""

    probes: float  # or ALL_BUCKETS; for a query of the usual difficulty, if the effort adapts
    rerank: int  # the most candidates to measure; 0 for an exact search
    margin: float = math.inf  # of those, only the ones within this many times a score's noise of the k-th
    calibrated: Calibrated | None = None  # None if the probes were set by hand
    slack: float = 0.0  # under a radius: by what share a sketch's squared distance may exceed it

    @property
    def adapts(self) -> bool:
        return self.calibrated is not None and self.calibrated.adaptation.slope > 0

    def within(self, k: int, rows: int) -> Self:
        """With room for k hits, and for no more than there are rows."""
        return self._replace(rerank=min(max(self.rerank, k, DIFFICULTY_RANK * self.adapts), rows))

    def raised(self, factor: float) -> Self:
        """An effort that misses about `factor` times fewer neighbours."""
        if self.calibrated is None or not self.adapts:
            return self._replace(probes=self.probes * factor, rerank=math.ceil(self.rerank * factor**0.75))
        # Multiples of next to nothing would change no answer.
        probes, margin = max(self.probes, self.calibrated.first_probes), max(self.margin, 1.0)
        return self._replace(
            probes=probes * factor, rerank=math.ceil(self.rerank * factor**0.5), margin=margin * factor**0.25
        )


EXACT = Effort(ALL_BUCKETS, 0)


def as_calibration(table: list[list[Effort]], calibrated: Calibrated, source: str) -> dict[str, Any]:
    """The manifest's record of an effort for each of KS and RECALLS."""

    def rounded(value: float) -> float:
        return float(f"{value:.4g}")

    efforts = [
        [[0, 0] if p == EXACT else [rounded(p.probes), p.rerank, rounded(p.margin)] for p in row] for row in table
    ]
    return {
        "source": source,
        "k": list(KS),
        "recall": list(RECALLS),
        "effort": efforts,
        "adaptation": {name: rounded(value) for name, value in calibrated.adaptation._asdict().items()},
        "first_probes": calibrated.first_probes,
        "bucket_share": rounded(calibrated.bucket_share),
    }


def calibrated_effort(calibration: dict[str, Any], k: int, recall: float) -> Effort:
    """The effort for the next calibrated k and recall up. Past the largest k it grows in proportion."""
    if not calibration or recall > calibration["recall"][-1]:
        return EXACT
    row = min(bisect.bisect_left(calibration["k"], k), len(calibration["k"]) - 1)
    probes, rerank, *margin = calibration["effort"][row][bisect.bisect_left(calibration["recall"], recall)]
    if not rerank:
        return EXACT
    growth = max(1.0, k / calibration["k"][row])
    record = CALIBRATION_DEFAULTS | calibration
    calibrated = Calibrated(Adaptation(**record["adaptation"]), record["first_probes"], record["bucket_share"])
    return Effort(probes * growth, math.ceil(rerank * growth), margin[0] if margin else math.inf, calibrated)
