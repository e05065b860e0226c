"""The metrics by name. Importing this loads neither NumPy nor Numba."""

from __future__ import annotations

from fastidx.errors import InputError
from fastidx.metrics.base import Metric
from fastidx.metrics.cosine import Cosine
from fastidx.metrics.dot import Dot
from fastidx.metrics.hamming import Hamming
from fastidx.metrics.jaccard import Jaccard
from fastidx.metrics.l2 import L2

METRICS: dict[str, Metric] = {metric.name: metric for metric in (L2(), Cosine(), Dot(), Hamming(), Jaccard())}


def metric_named(name: object) -> Metric:
    if not isinstance(name, str) or name not in METRICS:
        raise InputError(f"metric must be one of {', '.join(METRICS)}, not {name!r}")
    return METRICS[name]
