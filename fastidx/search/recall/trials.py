"""The queries that an index is calibrated on, and what each of their neighbours takes to be found."""

from typing import Any, NamedTuple

import numpy as np

from fastidx.arrays import NO_POSITION, Sketches
from fastidx.effort import DENSITY_POWER, Calibrated, Effort
from fastidx.ivf.candidates import in_batches, probing
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.model import BucketModel
from fastidx.kernels.cpu.search import adapting
from fastidx.metrics import Metric
from fastidx.quantizers.preprocessor import Preprocessor
from fastidx.search.recall.floors import least_foreign, outside
from fastidx.search.recall.ground_truth import GroundTruth, find_ground_truth, probes_needed
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Structured, Vectors

_FIRST_ROUND_ROWS, _MOST_FIRST_PROBES = 320, 32  # more judge a query better, and waste more on easy ones [peers]
_LEAP = 3.0  # in squared distance: a smaller one takes real neighbours for copies [recall]
_MOST_TIES = 16  # more find an easier right answer, and take longer [forms]
_SIZED_QUERIES, _SIZED_ROWS, _SIZED_PROBES = 64, 256, 8


class Trials(NamedTuple):
    """The first axis of each array is the queries; a second is their true neighbours."""

    queries: Vectors
    groups: np.ndarray  # the recall must hold in each group. Groups of blends are negative; -1 - g is made from g.
    difficulties: np.ndarray
    thinness: np.ndarray  # the factor on the probes for rows that are deleted
    first_probes: np.ndarray
    gaps: np.ndarray  # as in `Probes`
    distances: np.ndarray  # squared, of the tenth row of the first round
    sketches: Sketches  # as they are scanned
    counted: np.ndarray  # False for queries that are served otherwise, and for a query's own row and near-copies
    skipped: np.ndarray  # (queries,) how many of the last there are
    probes: np.ndarray  # that reach the neighbour
    truth: GroundTruth
    copies: int  # that few stored rows have more of, counting themselves

    @property
    def usual(self) -> np.ndarray:
        """Which are stored rows, or a user's queries, that count. If none does, all stand in for them."""
        usual = (self.groups >= 0) & self.counted.any(axis=1)
        return usual if usual.any() else self.groups >= 0

    def first_counted(self, k: int) -> np.ndarray:
        return self.counted & (self.counted.cumsum(axis=1) <= k)

    def kth_scores(self, k: int) -> np.ndarray:
        places = np.minimum(self.skipped + k, len(self.truth.rungs)) - 1
        return self.truth.rung_scores[np.arange(len(places)), places]


def blends(rows: Vectors, count: int, preprocessor: Preprocessor) -> Vectors:
    """Hard queries: each is as far from the mean as a row is, but lies between two unrelated rows."""
    pairs = np.arange(count), np.arange(1, count + 1) % len(rows)
    if preprocessor.metric.counts_bits:
        return _crossed(rows[pairs[0]], rows[pairs[1]])
    factors = preprocessor.factors(rows).astype(np.float64) / np.sqrt(2)
    if isinstance(rows, Structured):
        one, other = (rows[chosen].scaled(factors[chosen]) for chosen in pairs)
        if not preprocessor.expands:
            return one.plus(other)
        third = np.arange(2, count + 2) % len(rows)  # stands for the mean, which has no factors
        return one.plus(other).plus(rows[third].scaled(factors[third] * (np.sqrt(2) - 2)))
    mean = preprocessor.mean if len(preprocessor.mean) else np.median(rows[:_SIZED_QUERIES], axis=0)
    mixed = sum(rows[chosen] * factors[chosen, None] for chosen in pairs) - (np.sqrt(2) - 1) * mean.astype(np.float64)
    limit = np.finfo(np.float32).max
    return mixed.clip(-limit, limit).astype(np.float64 if rows.itemsize == 8 else np.float32)


def _crossed(one: Any, other: Any) -> Vectors:
    """Sets with their even bytes or columns from one row, and the rest from another."""
    if isinstance(one, np.ndarray):
        return np.where(np.arange(one.shape[1]) % 2, other, one)
    halves = (
        type(rows)(rows.indptr, rows.indices, rows.indices % 2 == odd, rows.dimension)
        for odd, rows in enumerate((one, other))
    )
    return next(halves).plus(next(halves)).as_sets()


def size_up(searcher: Searcher, queries: Vectors) -> Calibrated:
    """All that must be known before the trials: how full the buckets are that queries visit, and how long rows are."""
    view, model = searcher.view, BucketModel.of(searcher.view)
    probes = min(max(_SIZED_PROBES, model.table_count), max(1, model.partitioner.most_probes - 1))
    bucket_rows = max(
        1.0, probing(searcher, queries[:_SIZED_QUERIES], 1, Effort(probes, 1)).run().scanned.mean() / probes
    )
    first = max(2, model.table_count, min(round(_FIRST_ROUND_ROWS / bucket_rows), _MOST_FIRST_PROBES))
    stored = searcher.stored(view.spread(_SIZED_ROWS, np.random.default_rng(0)))
    sketches = model.scanned(stored, model.quantizer.sketch(stored))
    longest = 0.0 if view.metric.euclidean else float(np.sqrt(sketches.norms.max()))
    adaptation = adapting.Adaptation(slope=1.0, longest=longest, foreign=least_foreign(sketches))
    return Calibrated(adaptation, first, bucket_rows / view.snapshot.bases[-1])


def run_trials(
    searcher: Searcher,
    queries: Vectors,
    groups: np.ndarray,
    own: np.ndarray,
    k: int,
    calibrated: Calibrated,
    copies: int = 1,
) -> Trials:
    """`own` holds the position of each query that is a stored row, and -1 for the others.

    A stored row is expected to have so many `copies`, itself included.
    """
    is_stored, metric = own >= 0, searcher.view.metric
    is_exact = not is_stored.any()  # nothing is known of a user's own queries
    k += min(k, _MOST_TIES) * metric.counts_bits  # counts often tie
    truth, covered = find_ground_truth(searcher, queries, k + copies, is_exact)
    found = _usual_copies(_near_copies(metric, truth.nearest.distances[is_stored & covered]))
    if found > copies + k // 4:  # they took the places of neighbours
        truth, covered = find_ground_truth(searcher, queries, k + found, is_exact)
    queries, groups, own, is_stored = queries[covered], groups[covered], own[covered], is_stored[covered]
    nearest, scores = truth.nearest.pick(covered), truth.sketch_scores[covered]
    truth = GroundTruth(nearest, truth.sketch_ranks[covered], scores, truth.rungs, truth.rung_scores[covered])
    # Counting the copies of a stored row would make it look easier than a query that has none.
    itself = (nearest.positions == own[:, None]) | (is_stored[:, None] & _near_copies(metric, nearest.distances))
    counted = (nearest.positions != NO_POSITION) & ~itself
    counted &= nearest.distances[:, :1] != metric.zero_query_distance  # those are answered exactly
    sketches = (model := BucketModel.of(searcher.view)).scanned(queries, model.quantizer.sketch(queries))
    counted &= outside(sketches)[:, None] <= calibrated.adaptation.foreign  # and so are those
    most = BucketLayout.of(searcher.view).most_probes(calibrated.bucket_share)
    probes = probes_needed(searcher, queries, np.where(counted, nearest.positions, NO_POSITION), most)
    ranks = adapting.DIFFICULTY_RANK + itself.sum(axis=1)
    difficulties, thinness, first_probes, gaps, distances = _first_rounds(searcher, queries, ranks, calibrated)
    first_rounds, copies = (difficulties, thinness, first_probes, gaps, distances), _usual_copies(itself[is_stored])
    return Trials(queries, groups, *first_rounds, sketches, counted, itself.sum(axis=1), probes, truth, copies)


def _near_copies(metric: Metric, distances: np.ndarray) -> np.ndarray:
    """Which of each row's neighbours, nearest first, come before the last leap in their distances."""
    copies = distances <= metric.copy_distance
    if metric.euclidean:
        squares = metric.squared(distances)
        copies[:, :-1] |= (_LEAP * squares[:, :-1] < squares[:, 1:]) & np.isfinite(squares[:, 1:])
    return np.logical_or.accumulate(copies[:, ::-1], axis=1)[:, ::-1]


def _usual_copies(copies: np.ndarray) -> int:
    return max(1, int(np.quantile(copies.sum(axis=1), 0.85))) if len(copies) else 1


def _first_rounds(searcher: Searcher, queries: Vectors, ranks: np.ndarray, calibrated: Calibrated) -> list[np.ndarray]:
    """Those fields of `Trials`."""
    depth = int(ranks.max())
    effort, noise = Effort(1, depth, 1.0, calibrated), BucketLayout.of(searcher.view).noise(calibrated.adaptation)

    def first_round(batch: slice) -> tuple[np.ndarray, ...]:
        search = probing(searcher, queries[batch], depth, effort)
        listed, (distances, difficulties) = search.first_round(), np.empty((2, batch.stop - batch.start))
        adapting.find_difficulties(noise, listed, search.found, ranks[batch], distances, difficulties)
        thinness = np.maximum(listed.densities, 1e-9) ** -DENSITY_POWER
        return difficulties, thinness, search.probes, listed.gaps, distances

    return list(map(np.concatenate, zip(*in_batches(searcher, first_round, len(queries), effort), strict=True)))
