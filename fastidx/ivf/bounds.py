"""Exact search by sketches: they bound distances from below, which usually rules out all but about a thousand rows.

On an orthonormal basis, a sketch and its residual are no farther from another's than the rows are, but for rounding.
A quick search says how far away a query's neighbours can be; a scan of every sketch then lists the rows that may be
that near.
"""

import functools
import math

import numpy as np

from fastidx.arrays import Nearest, Sketches
from fastidx.costs import Costs
from fastidx.effort import ALL_BUCKETS, EXACT, Effort, calibrated_effort
from fastidx.ivf.candidates import in_batches, probing
from fastidx.ivf.layout import BucketLayout
from fastidx.ivf.model import BucketModel
from fastidx.kernels.cpu.encode.quantize import LARGEST_CODE
from fastidx.quantizers.reducers import Unreduced
from fastidx.vectors.base import Vectors
from fastidx.views.reader import ViewReader
from fastidx.views.view import IndexView

_QUICK_RECALL = 0.9  # a better first answer lists fewer rows, and takes longer [peers]
_MOST_LISTED, _LISTED_PER_NEIGHBOUR = 8192, 8  # past that, a product with every row is cheaper [peers]
_TRIAL_QUERIES, _MOST_GROWTH = 32, 8  # more queries judge better whether bounds help, and waste more if not [peers]
_UNDERFLOW = 1e-15  # the square of less is lost in float32


def search_by_bounds(reader: ViewReader, queries: Vectors, radius: float, out: Nearest) -> np.ndarray:
    """Answer in `out` the queries for which that beats a product with every row. Returns which those are."""
    view, k = reader.view, out.positions.shape[1]
    answered = np.zeros(len(queries), np.bool_)
    quick = calibrated_effort(view.snapshot.manifest.calibration, k, _QUICK_RECALL)._replace(care=0.0)
    if quick == EXACT or not (room := _room(view, k)):
        return answered
    for part in slice(_TRIAL_QUERIES), slice(_TRIAL_QUERIES, None):
        if len(asked := queries[part]):
            answered[part] = _search(reader, asked, radius, quick, room, out.pick(part))
        if 2 * answered[:_TRIAL_QUERIES].sum() < _TRIAL_QUERIES < len(queries):
            return answered
    if 0 < len(left := np.flatnonzero(~answered)) <= _TRIAL_QUERIES:
        # A product reads every row however few queries share it, so these few may list far more.
        found, room = out.pick(left), room * min(_MOST_GROWTH, 2 * _TRIAL_QUERIES // len(left))
        answered[left] = _search(reader, queries[left], radius, quick, room, found)
        out.put(left, found)
    return answered


def exact_cost(view: IndexView) -> float:
    """Of a query's exact search, if bounds rule most rows out wherever they may."""
    manifest, own = view.snapshot.manifest, Costs.of(view)
    return own.full_scan if manifest.calibration and _room(view, 1) else own.exact


def _room(view: IndexView, k: int) -> int:
    """The most rows worth listing for a query, or 0 where sketches give no bound or save little."""
    model, costs = BucketModel.of(view), Costs.of(view)
    if not isinstance(model.quantizer.reducer, Unreduced) or model.preprocessor.expands or not view.metric.euclidean:
        return 0
    room = min(_MOST_LISTED, int((costs.exact - costs.full_scan) / costs.per_reranked))
    return room if 2 * costs.full_scan < costs.exact and room >= _LISTED_PER_NEIGHBOUR * k else 0


def _search(reader: ViewReader, queries: Vectors, radius: float, quick: Effort, room: int, out: Nearest) -> np.ndarray:
    k, answered = out.positions.shape[1], np.empty(len(queries), np.bool_)

    def answer(batch: slice) -> None:
        asked = queries[batch]
        some = Nearest.empty(len(asked), k, radius)
        if radius == np.inf:
            found = probing(reader, asked, k, quick.within(k, reader.view.rows)).run()
            reader.refine(asked, found.positions, found.counts, some)
        limits = functools.partial(sure_limits, reader.view, some.distances[:, -1])
        listed = probing(reader, asked, room, Effort(ALL_BUCKETS, room), limits).run()
        answered[batch] = listed.counts < room
        listed.counts[~answered[batch]] = 0
        reader.refine(asked, listed.positions, listed.counts, out.pick(batch))

    in_batches(reader, answer, len(queries), quick._replace(rerank=room))
    return answered


def sure_limits(view: IndexView, distances: np.ndarray, queries: Sketches) -> np.ndarray:
    """The greatest score that a row within each distance of its query can have."""
    layout, preprocessor = BucketLayout.of(view), view.quantizer.preprocessor
    dimension, half_steps = len(view.quantizer.basis), layout.model.half_steps
    own_error = half_steps * queries.scales.astype(np.float64)
    reach = preprocessor.prepared_reach(distances)
    longest = np.sqrt(queries.norms) + own_error + reach  # of such a row
    row_error = half_steps * np.minimum(layout.largest_scale, longest / LARGEST_CODE)
    # A residual is the root of a difference of two float32 sums, and so carries the root of their error.
    sum_errors = 2 * math.sqrt(dimension * 2.0**-23) * longest
    return np.minimum((reach + own_error + row_error + sum_errors + _UNDERFLOW) ** 2 - queries.norms, 3e38)


def likely_limits(view: IndexView, radius: float, slack: float, queries: Sketches) -> np.ndarray:
    """The greatest score that a row within the radius is likely to have, also where sketches give no bound."""
    squared = float(view.quantizer.preprocessor.prepared_distances(np.array(radius)))
    rounding = BucketModel.of(view).half_steps * queries.scales.astype(np.float64)
    allowed = squared + slack * abs(squared) + rounding * (rounding + math.sqrt(abs(squared)))
    return np.clip(allowed - queries.norms if view.metric.euclidean else allowed, -3e38, 3e38)
