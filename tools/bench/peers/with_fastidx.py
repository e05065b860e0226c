"""fastidx with its defaults, with the untrained cross-polytope family, and with its vectors left in place."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from tools.bench.harness.child import Steps
from tools.bench.harness.internals import parameters_for
from tools.bench.harness.measure import best_timed, cat_seconds, thread_gains
from tools.bench.harness.run import THREADS
from tools.bench.harness.sweep import Point, ladder
from tools.bench.harness.warm import timed_build, warm_up
from tools.bench.harness.workload import RECALLS, K
from tools.bench.peers.contender import EXACT_QUERIES, Contender

OPTIONS: dict[str, dict[str, Any]] = {
    "fastidx": {},
    "fastidx-cross-polytope": {"family": "cross-polytope"},
    "fastidx-in-place": {"copy_vectors": False},
}


class Adapter(Contender):
    gains_from_batches = True

    def build(self, folder: Path) -> float:
        own = OPTIONS[self.name] | ({} if self.device == "cpu" else {"device": self.device})
        options = {"metric": self.workload.metric, "threads": THREADS, **own}
        warm_up(self.scratch, self.workload, **options).close()
        seconds, self.index = timed_build(self.workload.file, folder, **options)
        given = ", ".join(f"{name}={value!r}" for name, value in own.items()) or "defaults"
        self.settings = f"{given}; vectors as {' and '.join(self.index.info()['stored_dtypes'])}"
        # Hash tables have too many buckets to climb from a single probe.
        self.breadths = ladder(max(1, parameters_for(self.index, 0.5).probes // 2), 1 << 16)
        if self.name == "fastidx-in-place":  # searches as the default index does
            self.breadths = []
        return seconds

    def search(self, queries: np.ndarray, k: int, breadth: int, depth: int) -> np.ndarray:
        return self.index.search(queries, k, probes=breadth, rerank=depth).ids

    def extras(self, points: list[Point]) -> Steps:
        if self.name == "fastidx-in-place":
            yield {"cat_seconds": min(cat_seconds(self.workload.file) for _ in range(3))}
        if self.name != "fastidx":
            return
        queries, truth, asked = self.workload.queries, self.workload.truth(), {}
        for recall in RECALLS:
            seconds, hits = best_timed(self.index.search, queries, K, recall=recall)
            asked[str(recall)] = {"recall": truth.recall(hits.ids), "speed": len(queries) / seconds}
        yield {"asked": asked}
        gain, ceiling = thread_gains(lambda threads: self.index.search(queries, K, threads=threads), THREADS)
        yield {"thread_gain": gain, "thread_ceiling": ceiling}
        yield {"single": self.one_query_per_call(points)}
        seconds, hits = best_timed(self.index.search, queries[:EXACT_QUERIES], K, exact=True)
        yield {"exact_speed": len(hits) / seconds, "exact_recall": truth.recall(hits.ids)}
