"""Measures recall and speed on given queries."""

import math
import time

import pyarrow as pa

from fastidx.effort import EXACT
from fastidx.search.options import SearchOptions, plan_for
from fastidx.search.recall.tuner import count_found
from fastidx.search.searcher import Searcher
from fastidx.vectors.base import Vectors

_TARGETS = (0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 1.0)
_MOST_REPEATS, _REPEATED_SECONDS = 5, 0.2  # quick searches are the noisy ones
_TYPES = {"target": "f8", "probes": "i8", "rerank": "i8", "recall": "f8", "queries_per_second": "f8"}


def evaluate(searcher: Searcher, queries: Vectors, k: int) -> pa.Table:
    """A row for each target recall."""
    efforts = [plan_for(searcher, SearchOptions(k, target), len(queries)) for target in _TARGETS]
    measured = {}
    for effort in dict.fromkeys([EXACT, *efforts]):
        searcher.search(queries[:32], k, effort)  # compiling and first reads are not part of the speed
        seconds: list[float] = []
        while len(seconds) < _MOST_REPEATS and sum(seconds) < _REPEATED_SECONDS:
            start = time.perf_counter()
            nearest, work = searcher.search(queries, k, effort)
            seconds.append(time.perf_counter() - start)
        probes = math.ceil(work.probes / len(queries)) if effort.adapts else math.ceil(effort.probes)
        measured[effort] = nearest.distances, probes, len(queries) / min(seconds)
    rows = []
    for target, effort in zip(_TARGETS, efforts, strict=True):
        distances, probes, speed = measured[effort]
        recall = count_found(distances, measured[EXACT][0]).sum() / distances.size if distances.size else 1.0
        probes, rerank = (0, 0) if effort.walk else (probes, effort.rerank)
        rows.append((target, probes or None, rerank or None, recall, speed))
    return pa.table(list(zip(*rows, strict=True)), schema=pa.schema(_TYPES))
