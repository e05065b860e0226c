"""The metrics by name. Importing this loads neither NumPy nor Numba."""

from fastidx.errors import InputError
from fastidx.metrics.base import Metric
from fastidx.metrics.kinds import L2, Cosine, Dot, Hamming, Jaccard

METRICS: dict[str, Metric] = {metric.name: metric for metric in (L2(), Cosine(), Dot(), Hamming(), Jaccard())}


def metric_named(name: object) -> Metric:
    if not isinstance(name, str) or name not in METRICS:
        raise InputError(f"metric must be one of {', '.join(METRICS)}, not {name!r}")
    return METRICS[name]
