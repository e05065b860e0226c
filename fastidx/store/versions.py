"""Fills in what earlier format versions leave out. A write keeps old files and records as they are."""

import numpy as np

from fastidx._util.state import State, nested
from fastidx.arrays import BLOCK_ROWS

MANIFEST_DEFAULTS: State = {"replaced": (), "commits": (), "graph": None, "encoder": None, "lists": True, "tags": ()}
_MODEL_DEFAULTS: State = {
    "packed_bytes": 0,
    "sketch.frame.expands": False,
    "tables.kind": "lsh",
    "tables.spills": False,
}
CALIBRATION_DEFAULTS: State = {"adaptation": {}, "first_probes": 0, "bucket_share": 0.0}  # which make the effort fixed


def current_model(state: State) -> State:
    state = _MODEL_DEFAULTS | state
    if state["tables.kind"] == "voronoi" and "tables.bounds" not in state:
        # Format 1 has no tree, but each table's centroids in turn, numbered from 0.
        tables, positions = state["tables.tables"], state["tables.positions"]
        slots = len(positions) // tables
        leaves = positions + (np.arange(tables, dtype=np.uint32) * state["tables.buckets"]).repeat(slots)
        bounds = np.arange(tables + 1) * (slots // BLOCK_ROWS)
        state |= nested("tables", {"positions": leaves, "bounds": bounds, "levels": 1, "beam": 1})
    return state
