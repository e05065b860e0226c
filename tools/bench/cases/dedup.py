"""From Parquet to Parquet without the near-duplicates, by fastidx and by SemHash on the same vectors."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import fastidx
from tools.bench.harness.child import Steps
from tools.bench.harness.measure import timed
from tools.bench.harness.truth import TIE, distances
from tools.bench.harness.warm import compiled_timed
from tools.bench.harness.workload import Workload

RADIUS = 0.1


def _source(scratch: Path, workload: Workload) -> Path:
    vectors = pa.FixedSizeListArray.from_arrays(workload.base.reshape(-1), workload.dimension)
    table = pa.table({"text": [f"row {number}" for number in range(workload.rows)], "vector": vectors})
    pq.write_table(table, file := scratch / "rows.parquet", use_dictionary=False)
    return file


def _verified(workload: Workload, dropped: np.ndarray, kept: np.ndarray) -> dict[str, int]:
    """A drop is right if its row is within the radius of a row that was kept."""
    near = distances(workload.base, dropped, workload.base, kept, "cosine") <= RADIUS * (1 + TIE)
    return {"dropped": len(dropped), "right": int(np.sum(near & ~np.isin(kept, dropped)))}


def with_fastidx(scratch: Path, workload: Workload) -> Steps:
    files = _source(scratch, workload), scratch / "out.parquet"
    seconds, _ = compiled_timed(fastidx.deduplicate, *files, radius=RADIUS, report=scratch / "report.parquet")
    report = pq.read_table(scratch / "report.parquet")
    yield {"seconds": seconds, **_verified(workload, report["dropped"].to_numpy(), report["kept"].to_numpy())}


def with_semhash(scratch: Path, workload: Workload) -> Steps:
    from semhash import SemHash

    def number(text: str) -> int:
        return int(text.split()[1])

    def deduplicate(source: Path) -> list:
        table = pq.read_table(source)
        vectors = table["vector"].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
        result = SemHash.from_embeddings(vectors, table["text"].to_pylist(), model=None).self_deduplicate(1 - RADIUS)
        pq.write_table(table.take(sorted(map(number, result.selected))), scratch / "out.parquet", use_dictionary=False)
        return result.filtered

    seconds, filtered = timed(deduplicate, _source(scratch, workload))
    pairs = np.array([(number(row.record), number(row.duplicate_of)) for row in filtered])
    yield {"seconds": seconds, **_verified(workload, *pairs.T)}
