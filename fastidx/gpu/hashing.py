"""Hash functions on the device: the projection, the lifts if there are any, and the rule."""

from __future__ import annotations

import numpy as np

from fastidx.gpu.maps import MatrixMap, device_map
from fastidx.gpu.pipeline import HostRows, results
from fastidx.hashing.functions import HashFunctions
from fastidx.hashing.rules import CellRule, VertexRule
from fastidx.kernels.cuda import hash_rules
from fastidx.kernels.cuda.grids import item_blocks, team_blocks
from fastidx.kernels.cuda.runtime import DeviceArray, Lane, upload
from fastidx.projections.inputs import check_finite


class DeviceFunctions:
    def __init__(self, functions: HashFunctions) -> None:
        self._maps = [device_map(functions.projection)]
        if functions.lifts is not None:
            self._maps.append(MatrixMap(functions.lifts))
        self._rule, self._codes = functions.rule, functions.tables * functions.hashes
        self._offsets = upload(self._rule.offsets) if isinstance(self._rule, CellRule) else None
        self.row_bytes = sum(step.row_bytes for step in self._maps) + 4 * self._codes + 1

    def values(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        """(n, outputs) float32: what the rule reads."""
        for step in self._maps:
            rows = step(lane, rows)
        return rows

    def codes(self, lane: Lane, values: DeviceArray) -> DeviceArray:
        """(n, tables * hashes) int32."""
        rule, out = self._rule, lane.empty((len(values), self._codes), np.int32)
        if isinstance(rule, VertexRule):
            lane.launch(hash_rules.vertex_codes, team_blocks(out.size), values, rule.dimension, out)
        elif isinstance(rule, CellRule):
            lane.launch(
                hash_rules.cell_codes, item_blocks(out.size), values, np.float32(rule.scale), self._offsets, out
            )
        else:
            lane.launch(hash_rules.sign_codes, item_blocks(out.size), values, out)
        return out

    def __call__(self, lane: Lane, rows: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """The codes, and which rows they can be trusted for."""
        values, finite = self.values(lane, rows), lane.empty((len(rows),), np.bool_)
        lane.launch(hash_rules.finite_rows, team_blocks(len(rows)), values, finite)
        return self.codes(lane, values), finite

    def hash(self, rows: np.ndarray, out: np.ndarray, threads: int) -> None:
        for span, (codes, finite) in results(self, HostRows.floats(rows), threads):
            check_finite(finite[:, None], span.start)
            out[span] = codes
