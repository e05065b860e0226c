"""How hard a search tries, what that costs, and the table from recall to effort."""

from __future__ import annotations

import bisect
import math
from typing import Any, NamedTuple

from fastidx.ivf.partitioner import Partitioner
from fastidx.kernels.cpu.search.effort import DIFFICULTY_RANK, Adaptation, Noise, Rule
from fastidx.kernels.cpu.search.tree import DENSITY_BUCKETS
from fastidx.quantizers.reducers import Unreduced
from fastidx.views.view import IndexView

ALL_BUCKETS = 0
RECALLS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.88, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 0.995)
KS = (1, 3, 10, 30, 100)
ALWAYS_EXACT_ROWS = 2048
# Where a share f of the rows pass a filter, probes are divided by f to this power. The difficulty covers the rest.
DENSITY_POWER = 0.5
_FIRST_ROUND_SHARE = 48  # one probe in this many, where the effort is fixed
_MOST_FIRST_PROBES = 256
_PER_QUERY = 10_000  # nanoseconds to sketch a query and rank its buckets


class Calibrated(NamedTuple):
    """What a calibration says about all its efforts."""

    adaptation: Adaptation
    first_probes: int
    bucket_share: float  # of the stored rows, that one probe scans


class SearchParameters(NamedTuple):
    probes: float  # or ALL_BUCKETS; for a query of the usual difficulty, if the effort adapts
    rerank: int  # the most candidates to measure; 0 for an exact search
    margin: float = math.inf  # of those, only the ones within this many times a score's noise of the k-th
    calibrated: Calibrated | None = None  # None if the probes were set by hand

    @property
    def adapts(self) -> bool:
        return self.calibrated is not None and self.calibrated.adaptation.slope > 0

    def within(self, k: int, rows: int) -> SearchParameters:
        """With room for k hits, and for no more than there are rows."""
        return self._replace(rerank=min(max(self.rerank, k, DIFFICULTY_RANK * self.adapts), rows))

    def raised(self, factor: float) -> SearchParameters:
        """An effort that misses about `factor` times fewer neighbours."""
        if self.calibrated is None or not self.adapts:
            return self._replace(probes=self.probes * factor, rerank=math.ceil(self.rerank * factor**0.75))
        # Multiples of next to nothing would change no answer.
        probes, margin = max(self.probes, self.calibrated.first_probes), max(self.margin, 1.0)
        return self._replace(
            probes=probes * factor, rerank=math.ceil(self.rerank * factor**0.5), margin=margin * factor**0.25
        )


EXACT = SearchParameters(ALL_BUCKETS, 0)


def as_calibration(table: list[list[SearchParameters]], calibrated: Calibrated, source: str) -> dict[str, Any]:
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


def calibrated_parameters(calibration: dict[str, Any], k: int, recall: float) -> SearchParameters:
    """The effort for the next calibrated k and recall up. Past the largest k it grows in proportion."""
    if not calibration or recall > calibration["recall"][-1]:
        return EXACT
    row = min(bisect.bisect_left(calibration["k"], k), len(calibration["k"]) - 1)
    probes, rerank, *margin = calibration["effort"][row][bisect.bisect_left(calibration["recall"], recall)]
    if not rerank:
        return EXACT
    growth = max(1.0, k / calibration["k"][row])
    adaptation = Adaptation(**calibration.get("adaptation", {}))  # format 1 has fixed efforts
    calibrated = Calibrated(adaptation, calibration.get("first_probes", 0), calibration.get("bucket_share", 0.0))
    return SearchParameters(probes * growth, math.ceil(rerank * growth), margin[0] if margin else math.inf, calibrated)


class Costs:
    """Rough nanoseconds per query in a batch. They are constants, so that a calibration is the same on any machine."""

    def __init__(self, view: IndexView) -> None:
        vectors, manifest = view.snapshot.vectors, view.snapshot.manifest
        self._view, self._stored, self._density = view, float(view.snapshot.bases[-1]), max(view.density, 1e-9)
        form, size = manifest.coerced_form, vectors.row_bytes
        self.per_scanned = (manifest.model["sketch_width"] * (4 if form == "bits" else 1) + 24) / 120
        self.per_reranked = 70 + size / 5 if manifest.form == "dense" else 150 + size / 3
        self.per_compared = {"dense": 0.2 + vectors.row_values / 45, "bits": 1.2 * self.per_scanned}.get(
            form, size / 20
        )
        if manifest.form == "sparse":
            from fastidx.sparse.inversion import search_cost

            self.all_lists = search_cost(self._stored, manifest.model.get("shared_columns", vectors.row_values / 8))
            self.per_compared = self.all_lists / max(1.0, self._stored)
        self.exact = view.rows * self.per_compared
        self.full_scan = self._stored * self.per_scanned if manifest.is_sketched else math.inf
        self.prefers_exact = self.exact < self.full_scan  # for a query that probing would cost too much

    @property
    def _partitioner(self) -> Partitioner:
        return self._view.encoder.partitioner

    @property
    def most_worthwhile(self) -> float:
        return self.exact * self._partitioner.scan_penalty

    def per_probe(self, bucket_share: float) -> float:
        return self._partitioner.probe_cost + bucket_share * self.full_scan

    def per_query(self, parameters: SearchParameters) -> float:
        """Of a search with a calibrated effort. Where a filter hides rows, it goes on until it has seen as many."""
        if parameters.calibrated is None:
            return self.exact
        probing = (parameters.probes or math.inf) * self.per_probe(parameters.calibrated.bucket_share) / self._density
        return min(self.exact, _PER_QUERY + min(probing, self.full_scan) + parameters.rerank * self.per_reranked / 2)

    def most_probes(self, bucket_share: float) -> int:
        """As many as cost what a comparison with every row does."""
        dearest = min(self.full_scan, self.exact) * self._partitioner.scan_penalty
        return max(1, min(self._partitioner.most_probes, int(dearest / self.per_probe(bucket_share))))


def rule_for(view: IndexView, parameters: SearchParameters) -> Rule:
    """The parameters as the kernels take them. All buckets are scanned at once if `first_probes` is 0."""
    probes, calibrated, partitioner = float(parameters.probes), parameters.calibrated, view.encoder.partitioner
    adaptation, first, power, most = Adaptation(), 1 + probes // _FIRST_ROUND_SHARE, 0.0, partitioner.most_probes
    listed, ordered = probes, max(first, DENSITY_BUCKETS)
    if calibrated is not None and (parameters.adapts or view.density < 1):
        most, power = Costs(view).most_probes(calibrated.bucket_share), 1.0
        if parameters.adapts:
            adaptation, first, power = calibrated.adaptation, calibrated.first_probes, DENSITY_POWER
        spare = 2 / view.density**power
        for_first = max(first, min(spare * first, _MOST_FIRST_PROBES), DENSITY_BUCKETS)
        listed = ordered = max(for_first, min(spare * probes, partitioner.most_listed))
    if not parameters.adapts and (probes == ALL_BUCKETS or probes >= most):
        first = 0
    counts = min(round(listed), most), round(ordered), most
    return Rule(float(first), probes, *counts, power, parameters.margin, adaptation, noise_of(view))


def noise_of(view: IndexView) -> Noise:
    quantizer = view.encoder.quantizer
    dimension, width = quantizer.basis.shape
    reduction = 0.0 if isinstance(quantizer.reducer, Unreduced) or view.encoder.packed_bytes else 1 / dimension
    return Noise(1 / max(1, dimension - width), reduction, view.metric.euclidean)
