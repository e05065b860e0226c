"""Measures recall and speed on given queries."""

from __future__ import annotations

import time

import numpy as np
import pyarrow as pa

from fastidx.query.parameters import EXACT, calibrated_parameters
from fastidx.query.searcher import Searcher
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
    """A row for each target recall. A hit counts if it is no farther than the true k-th neighbour."""
    calibration = searcher.view.snapshot.manifest.calibration
    parameters_table = [calibrated_parameters(calibration, k, target) for target in _TARGETS]
    measured = {}
    for parameters in dict.fromkeys([EXACT, *parameters_table]):
        searcher.search(queries[:32], k, parameters)  # compiling and first reads are not part of the speed
        seconds: list[float] = []
        while len(seconds) < _MOST_REPEATS and sum(seconds) < _REPEATED_SECONDS:
            start = time.perf_counter()
            distances = searcher.search(queries, k, parameters).distances
            seconds.append(time.perf_counter() - start)
        measured[parameters] = distances, len(queries) / min(seconds)
    worst = measured[EXACT][0][:, -1:]
    rows = []
    for target, parameters in zip(_TARGETS, parameters_table, strict=True):
        distances, speed = measured[parameters]
        recall = float(np.mean(distances <= worst + 1e-9 * np.abs(worst))) if distances.size else 1.0
        rows.append(
            dict(
                zip(
                    _SCHEMA.names,
                    (target, parameters.probes or None, parameters.rerank or None, recall, speed),
                    strict=True,
                )
            )
        )
    return pa.Table.from_pylist(rows, _SCHEMA)
