"""What the count sketch and its higher-order form share: a slot and a sign for each index of each mode."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastidx.kernels.cpu.lsh.count_sketch import sketch_sparse
from fastidx.projections.base import Projection
from fastidx.projections.inputs import csr_arrays
from fastidx.projections.options import Seed, as_generator, check_parameter_count
from fastidx.vectors.base import Structured

if TYPE_CHECKING:
    from fastidx.gpu.maps import Map


class SlotProjection(Projection):
    """A projection that adds each value to a slot. Mode k has sizes[k] slots.

    `signed_slots` is (tables, sum of `modes`): 2 * slot, plus 1 for a negative sign.
    """

    modes: tuple[int, ...]
    sizes: tuple[int, ...]

    def _layout(self) -> dict:
        # The narrowest type, because every 16 rows read the whole table again.
        dtype = next(
            dtype for dtype in (np.uint8, np.int16, np.int32) if 2 * max(self.sizes) - 1 <= np.iinfo(dtype).max
        )
        return {"signed_slots": ((self.tables, sum(self.modes)), dtype)}

    def _draw(self, seed: Seed) -> None:
        check_parameter_count(self.tables * sum(self.modes))
        generator, (_, dtype) = as_generator(seed), self._layout()["signed_slots"]
        pairs = zip(self.modes, self.sizes, strict=True)
        self._adopt(
            np.hstack([generator.integers(0, 2 * size, (self.tables, length), dtype) for length, size in pairs])
        )

    def _adopt(self, *parameters: np.ndarray) -> None:
        (self.signed_slots,) = parameters
        self._geometry = np.array(self.modes, np.int64), np.array(self.sizes, np.int64)
        if any(
            slots.min() < 0 or int(slots.max()) >= 2 * size
            for slots, size in zip(self._slots_by_mode(), self.sizes, strict=True)
        ):
            raise ValueError("a slot is out of range")

    def _slots_by_mode(self) -> list[np.ndarray]:
        return np.split(self.signed_slots, np.cumsum(self.modes[:-1], dtype=np.int64), axis=1)

    def _device_map(self) -> Map:
        from fastidx.gpu.maps import SlotMap

        return SlotMap(self.signed_slots, self.modes, self.sizes)

    def _project_sparse(self, rows: Structured) -> np.ndarray:
        sketch_sparse(csr_arrays(rows), self.signed_slots, *self._geometry, out := self._zeros(rows))
        return out
