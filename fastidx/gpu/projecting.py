"""`Projection.transform` for dense rows."""

from __future__ import annotations

import numpy as np

from fastidx.gpu.maps import device_map
from fastidx.gpu.pipeline import HostRows, results
from fastidx.kernels.cuda.runtime import DeviceArray, Lane
from fastidx.projections import Projection
from fastidx.projections.inputs import check_finite


class DeviceProjection:
    def __init__(self, projection: Projection) -> None:
        self._map = device_map(projection)
        self.row_bytes = self._map.row_bytes

    def __call__(self, lane: Lane, rows: DeviceArray) -> tuple[DeviceArray]:
        return (self._map(lane, rows),)

    def transform(self, rows: np.ndarray, out: np.ndarray, threads: int) -> None:
        for span, (projected,) in results(self, HostRows.floats(rows), threads):
            check_finite(np.isfinite(projected), span.start)
            out[span] = projected
