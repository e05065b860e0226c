"""Measures recall and speed on given queries."""

from __future__ import annotations

import math
import time

import pyarrow as pa

from fastidx.ivf.effort import EXACT, calibrated_parameters
from fastidx.search.recall.self_check import recalls
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

_TARGETS = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 1.0)
_MOST_REPEATS, _REPEATED_SECONDS = 5, 0.2  # quick searches are the noisy ones
_SCHEMA = pa.schema(
    {
        "target": pa.float64(),
        "probes": pa.int64(),
        "rerank": pa.int64(),
        "recall": pa.float64(),
        "queries_per_second": pa.float64(),
    }
)


def evaluate(searcher: Searcher, queries: Vectors, k: int) -> pa.Table:
    """A row for each target recall."""
    calibration = searcher.view.snapshot.manifest.calibration
    parameters_table = [calibrated_parameters(calibration, k, target) for target in _TARGETS]
    measured = {}
    for parameters in dict.fromkeys([EXACT, *parameters_table]):
        searcher.search(queries[:32], k, parameters)  # compiling and first reads are not part of the speed
        seconds: list[float] = []
        while len(seconds) < _MOST_REPEATS and sum(seconds) < _REPEATED_SECONDS:
            start = time.perf_counter()
            nearest, work = searcher.search(queries, k, parameters)
            seconds.append(time.perf_counter() - start)
        probes = math.ceil(work.probes / len(queries)) if parameters.adapts else math.ceil(parameters.probes)
        measured[parameters] = nearest.distances, probes, len(queries) / min(seconds)
    rows = []
    for target, parameters in zip(_TARGETS, parameters_table, strict=True):
        distances, probes, speed = measured[parameters]
        recall = float(recalls(distances, measured[EXACT][0]).mean()) if distances.size else 1.0
        rows.append(
            dict(zip(_SCHEMA.names, (target, probes or None, parameters.rerank or None, recall, speed), strict=True))
        )
    return pa.Table.from_pylist(rows, _SCHEMA)
