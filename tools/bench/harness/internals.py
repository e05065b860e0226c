"""The few figures that fastidx's public interface does not give."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastidx import Index
from fastidx.query.parameters import ALL_BUCKETS, SearchParameters, calibrated_parameters
from fastidx.query.tuning.ground_truth import rows_scanned
from fastidx.sources.matching import some_queries
from tools.bench.harness.workload import K

SURVEYED_AT_ONCE = 32  # `rows_scanned` looks at no more
SURVEYED_QUERIES = 256


def parameters_for(index: Index, recall: float) -> SearchParameters:
    return calibrated_parameters(index._manifest.calibration, K, recall)


def share_scanned(index: Index, queries: np.ndarray, recall: float) -> float:
    """A row counts again for each table that brings it up."""
    probes, searcher = parameters_for(index, recall).probes, index._searcher(None)
    if probes == ALL_BUCKETS or searcher.visits_all(probes):
        return 1.0
    rows = some_queries(queries[:SURVEYED_QUERIES], index._manifest, None)
    starts = range(0, len(rows), SURVEYED_AT_ONCE)
    return float(np.mean([rows_scanned(searcher, rows[start:], probes)[-1] for start in starts])) / len(index)


def parameter_bytes(index: Index) -> int:
    """Of the hash tables' functions, without the sketch, which every family has."""
    return _array_bytes(index._view.encoder.partitioner.state())


def _array_bytes(state: Any) -> int:
    if isinstance(state, dict):
        state = list(state.values())
    if isinstance(state, (list, tuple)):
        return sum(map(_array_bytes, state))
    return state.nbytes if isinstance(state, np.ndarray) else 0
