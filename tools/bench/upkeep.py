"""What a filter, and many small adds, do to the time of a search.

python -m tools.bench.upkeep WORKLOADS_DIR
"""

from __future__ import annotations

import shutil
import statistics
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

import fastidx
from tools.bench.harness.child import Steps
from tools.bench.harness.markdown import table
from tools.bench.harness.measure import timed
from tools.bench.harness.run import Run, parser_for
from tools.bench.harness.workload import Workload

BATCH, TURNS = 100, 19
ADDS, ADDED_ROWS, TIMED_ADDS = 300, 100, 30
COLUMNS = {
    "filtered batch": f"half filtered out: a batch of {BATCH}",
    "filtered single": "one query",
    "filtered anew": f"a batch of {BATCH} with a new filter",
    "added batch": f"after the adds: a batch of {BATCH}",
    "added single": "one query",
    "added add": "an add",
}
METHOD = f"""\
Each figure is a time over that of the same call on a fresh index without a filter. The two take turns, and a
search's figure is the median of {TURNS}. An index remembers which rows passed its last filter, and a new filter is
first evaluated on every row. The adds are {ADDS} of {ADDED_ROWS} rows each. The time of an add is the mean of the next
{TIMED_ADDS}, merges included."""

Search = Callable[[np.ndarray], object]


def slowdown(before: Search, after: Search, queries: np.ndarray) -> float:
    batches = [queries[turn * BATCH : (turn + 1) * BATCH] for turn in range(TURNS)]
    return statistics.median(timed(after, batch)[0] / timed(before, batch)[0] for batch in batches)


def one_by_one(search: Search) -> Search:
    return lambda queries: [search(query) for query in queries]


def slowdowns(scratch: Path, workload: Workload) -> Steps:
    rows, queries = workload.base[np.random.default_rng(0).permutation(workload.rows)], workload.queries
    first, later = np.split(rows, [len(rows) - (ADDS + TIMED_ADDS) * ADDED_ROWS])
    index = fastidx.build(first, scratch / "index", metric=workload.metric, progress=False)
    twin, half = fastidx.open(shutil.copytree(index.path, scratch / "twin")), pc.field("id") < len(first) // 2
    limits = iter(range(len(first) // 2, len(first)))

    def filtered(batch: np.ndarray) -> object:
        return twin.search(batch, where=half)

    yield {"filtered batch": slowdown(index.search, filtered, queries)}
    yield {"filtered single": slowdown(one_by_one(index.search), one_by_one(filtered), queries)}
    yield {
        "filtered anew": slowdown(index.search, lambda q: twin.search(q, where=pc.field("id") < next(limits)), queries)
    }
    parts = np.split(later, ADDS + TIMED_ADDS)
    for part in parts[:ADDS]:
        twin.add(part, progress=False)
    yield {"added batch": slowdown(index.search, twin.search, queries)}
    yield {"added single": slowdown(one_by_one(index.search), one_by_one(twin.search), queries)}
    seconds = [[timed(own.add, part, progress=False)[0] for own in (index, twin)] for part in parts[ADDS:]]
    before, after = np.mean(seconds, axis=0)
    yield {"added add": after / before}


def main() -> None:
    run = Run("upkeep", parser_for(__doc__, ["sift", "text", "sentences"]))
    for workload in run.workloads:
        run.measure(workload.name, "slowdowns", slowdowns, workload)
    rows = ([name, *(cases["slowdowns"].get(key) for key in COLUMNS)] for name, cases in run.figures.items())
    run.write_fragment([METHOD, table(["workload", *COLUMNS.values()], rows)])


if __name__ == "__main__":
    main()
