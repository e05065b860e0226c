"""Hash functions on the device: the projection, the lifts if there are any, and the rule."""

from collections.abc import Callable

import numpy as np

from fastidx.gpu.maps import Map
from fastidx.kernels.cuda import hash_rules
from fastidx.kernels.cuda.grids import item_blocks, team_blocks
from fastidx.kernels.cuda.runtime import DeviceArray, Lane, upload

DeviceRule = Callable[[Lane, DeviceArray, DeviceArray], None]  # queues the kernel from values to codes


def sign_rule() -> DeviceRule:
    return lambda lane, values, out: lane.launch(hash_rules.sign_codes, item_blocks(out.size), values, out)


def cell_rule(scale: float, offsets: np.ndarray) -> DeviceRule:
    terms = np.float32(scale), upload(offsets)
    return lambda lane, values, out: lane.launch(hash_rules.cell_codes, item_blocks(out.size), values, *terms, out)


def vertex_rule(dimension: int) -> DeviceRule:
    return lambda lane, values, out: lane.launch(hash_rules.vertex_codes, team_blocks(out.size), values, dimension, out)


class DeviceFunctions:
    """`HashFunctions` on a GPU."""

    def __init__(self, maps: list[Map], rule: DeviceRule, codes: int) -> None:
        self._maps, self._rule, self._codes = maps, rule, codes
        self.row_bytes = sum(step.row_bytes for step in maps) + 4 * codes + 1

    def values(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        """(n, outputs) float32: what the rule reads."""
        for step in self._maps:
            rows = step(lane, rows)
        return rows

    def codes(self, lane: Lane, values: DeviceArray) -> DeviceArray:
        """(n, tables * hashes) int32."""
        out = lane.empty((len(values), self._codes), np.int32)
        self._rule(lane, values, out)
        return out

    def __call__(self, lane: Lane, rows: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """The codes, and which rows they can be trusted for."""
        values, finite = self.values(lane, rows), lane.empty((len(rows),), np.bool_)
        lane.launch(hash_rules.finite_rows, team_blocks(len(rows)), values, finite)
        return self.codes(lane, values), finite
