"""How hard a search tries, and the tables from recall to that effort."""

import bisect
import math
from typing import Any, NamedTuple, Self

from fastidx.arrays import Stop
from fastidx.kernels.cpu.search.adapting import DIFFICULTY_RANK, Adaptation
from fastidx.store.versions import CALIBRATION_DEFAULTS

ALL_BUCKETS = 0
RECALLS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
KS = (1, 3, 10, 30, 100)
ALWAYS_EXACT_ROWS = 2048  # comparing so few is quicker than ranking buckets [peers]
# Where a share f of the rows pass a filter, probes are divided by f to this power. The difficulty covers the rest.
DENSITY_POWER = 0.5  # a higher one wastes probes, and a lower one loses recall [upkeep]
_LARGEST_WALK = 1024  # in k: keeping more in order would be most of a hop [graph]
_REACH_POWER = 0.06  # a walk misses f times fewer with f to this power times the reach [graph]


class Calibrated(NamedTuple):
    """What a calibration says about all its efforts."""

    adaptation: Adaptation
    first_probes: int
    bucket_share: float  # of the stored rows, that one probe scans


class Walk(NamedTuple):
    """How far a query walks on the graph, and which of the rows on its way get an exact distance."""

    stop: Stop
    depth: int
    margin: float
    care: float = 1.0


class Usual(NamedTuple):
    """The mean work of a query, by the graph and by the buckets."""

    hops: float
    walk_reranked: float
    probes: float
    reranked: float


class Effort(NamedTuple):
    """How many buckets a query visits, and which of their rows get an exact distance."""

    probes: float  # or ALL_BUCKETS; for a query of the usual difficulty, if the effort adapts
    rerank: int  # the most candidates to measure; 0 for an exact search
    margin: float = math.inf  # of those, only the ones within this many times a score's noise of the k-th
    calibrated: Calibrated | None = None  # None if the probes were set by hand
    slack: float = 0.0  # under a radius: by what share a sketch's squared distance may exceed it
    walk: Walk | None = None  # tried first; the buckets then answer the queries that it cannot
    care: float = 0.0  # scales the floors of the margin and the probes; 0 for none, as under an effort by hand

    @property
    def adapts(self) -> bool:
        return self.calibrated is not None and self.calibrated.adaptation.slope > 0

    def within(self, k: int, rows: int) -> Self:
        """With room for k hits, and for no more than there are rows."""
        return self._replace(rerank=min(max(self.rerank, k, DIFFICULTY_RANK * self.adapts), rows))

    def raised(self, factor: float) -> Self:
        """An effort that misses about `factor` times fewer neighbours."""
        if (walk := self.walk) is not None:
            stop = walk.stop._replace(reach=walk.stop.reach * factor**_REACH_POWER)
            depth, margin = math.ceil(walk.depth * factor**0.5), max(walk.margin, 1.0) * factor**0.25
            walk = Walk(stop, depth, margin, walk.care + care_for(1 - 1 / factor))
            return self._replace(walk=None).raised(factor)._replace(walk=walk)
        if self.calibrated is None or not self.adapts:
            return self._replace(probes=self.probes * factor, rerank=math.ceil(self.rerank * factor**0.75))
        # Multiples of next to nothing would change no answer.
        probes, margin = max(self.probes, self.calibrated.first_probes), max(self.margin, 1.0)
        depth, care = math.ceil(self.rerank * factor**0.5), self.care and self.care + care_for(1 - 1 / factor)
        return self._replace(probes=probes * factor, rerank=depth, margin=margin * factor**0.25, care=care)


EXACT = Effort(ALL_BUCKETS, 0)


def as_calibration(table: list[list[Effort]], calibrated: Calibrated, source: str) -> dict[str, Any]:
    """The manifest's record of an effort for each of KS and RECALLS."""
    efforts = [
        [[0, 0] if p == EXACT else [_rounded(p.probes), p.rerank, _rounded(p.margin)] for p in row] for row in table
    ]
    return {
        "source": source,
        "k": list(KS),
        "recall": list(RECALLS),
        "effort": efforts,
        "adaptation": {name: _rounded(value) for name, value in calibrated.adaptation._asdict().items()},
        "first_probes": calibrated.first_probes,
        "bucket_share": _rounded(calibrated.bucket_share),
    }


def calibrated_effort(calibration: dict[str, Any], k: int, recall: float) -> Effort:
    """The effort for the next calibrated k and recall up. Past the largest k it grows in proportion."""
    if not calibration or recall > calibration["recall"][-1]:
        return EXACT
    (probes, rerank, *margin), growth = _entry(calibration, calibration["effort"], k, recall)
    if not rerank:
        return EXACT
    record = CALIBRATION_DEFAULTS | calibration
    calibrated = Calibrated(Adaptation(**record["adaptation"]), record["first_probes"], record["bucket_share"])
    effort = Effort(probes * growth, math.ceil(rerank * growth), margin[0] if margin else math.inf, calibrated)
    return effort._replace(care=care_for(recall)) if margin else effort


def as_walk_calibration(table: list[list[tuple[Walk, Usual] | None]], stop: Stop) -> dict[str, Any]:
    """The same for the graph, where it reaches the recall."""

    def entry(walk: Walk, usual: Usual) -> list[float]:
        return [_rounded(walk.stop.reach), walk.depth, _rounded(walk.margin), *map(_rounded, usual)]

    walks = [[[] if own is None else entry(*own) for own in row] for row in table]
    return {"caution": [_rounded(stop.caution_start), _rounded(stop.caution_stop)], "walks": walks}


def calibrated_walk(calibration: dict[str, Any], k: int, recall: float) -> tuple[Walk, Usual] | None:
    """For a recall that has a `calibrated_effort`. The reach falls with k, so it is read between the two nearest."""
    record, below = calibration["graph"], max(bisect.bisect_right(calibration["k"], k), 1) - 1
    (entry, growth), (lower, _) = (
        _entry(calibration, record["walks"], own, recall) for own in (k, calibration["k"][below])
    )
    if not entry or not lower or k > _LARGEST_WALK:
        return None
    share = (
        0.0
        if entry is lower
        else math.log(k / calibration["k"][below], calibration["k"][below + 1] / calibration["k"][below])
    )
    stop = Stop(
        lower[0] + share * (entry[0] - lower[0]), float(record["caution"][0]), float(record["caution"][1]), most_hops(k)
    )
    usual = Usual(*(own * growth for own in entry[3:]))
    return Walk(stop, math.ceil(entry[1] * growth), float(entry[2]), care_for(recall)), usual


def most_hops(k: int) -> int:
    """Few walks take so many, and the buckets would be cheaper for a search in which most do."""
    return 1024 + 8 * k


def care_for(recall: float) -> float:
    """It is 1 at a recall of 0.95, and rises in equal steps each time that the misses are halved."""
    return math.log(1 - recall, 0.05)


def _entry(calibration: dict[str, Any], table: list[list[Any]], k: int, recall: float) -> tuple[Any, float]:
    """(that of the next k and recall up, how many times its k this one is if it is past them all)."""
    row = min(bisect.bisect_left(calibration["k"], k), len(calibration["k"]) - 1)
    return table[row][bisect.bisect_left(calibration["recall"], recall)], max(1.0, k / calibration["k"][row])


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
