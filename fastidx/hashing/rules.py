"""The rules that turn projected values into codes, and say which other codes a near neighbour may have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from fastidx.kernels.cpu.lsh import hash_rules as kernels

if TYPE_CHECKING:
    from fastidx.gpu.hashing import DeviceRule


class Rule(ABC):
    """Works on C-contiguous float32 values of shape (n, codes · values per code)."""

    choices: int  # the alternatives to one code
    radix: int | None  # the values that a code can take, if they are bounded

    @abstractmethod
    def codes(self, values: np.ndarray) -> np.ndarray:
        """(n, codes) int32."""

    @abstractmethod
    def alternatives(self, values: np.ndarray) -> np.ndarray:
        """(n, codes, choices), cheapest first, packed as the kernels describe."""

    @abstractmethod
    def on_device(self) -> DeviceRule:
        """What does `codes` on a GPU."""


class SignRule(Rule):
    """The rule of sign random projections: 1 if y > 0, else 0."""

    choices = 1
    radix = 2

    def codes(self, values: np.ndarray) -> np.ndarray:
        out = np.empty(values.shape, np.int32)
        kernels.sign_codes(values, out)
        return out

    def alternatives(self, values: np.ndarray) -> np.ndarray:
        out = np.empty((*values.shape, 1), np.int64)
        kernels.sign_alternatives(values, out)
        return out

    def on_device(self) -> DeviceRule:
        from fastidx.gpu.hashing import sign_rule

        return sign_rule()


class CellRule(Rule):
    """The rule of E2LSH: ⌊y · scale + offset⌋, with the float32 `offsets` (codes,) in units of the cell width."""

    choices = 2
    radix = None

    def __init__(self, scale: float, offsets: np.ndarray) -> None:
        self.scale, self.offsets = min(scale, float(np.finfo(np.float32).max)), offsets

    def codes(self, values: np.ndarray) -> np.ndarray:
        out = np.empty(values.shape, np.int32)
        kernels.cell_codes(values, self.scale, self.offsets, out)
        return out

    def alternatives(self, values: np.ndarray) -> np.ndarray:
        out = np.empty((len(values), 2, len(self.offsets)), np.int64)
        kernels.cell_alternatives(values, self.scale, self.offsets, out)
        return out.transpose(0, 2, 1)

    def on_device(self) -> DeviceRule:
        from fastidx.gpu.hashing import cell_rule

        return cell_rule(self.scale, self.offsets)


class VertexRule(Rule):
    """The cross-polytope rule: twice the axis of the largest of `dimension` magnitudes, plus 1 if it is negative."""

    def __init__(self, dimension: int) -> None:
        self.dimension, self.radix, self.choices = dimension, 2 * dimension, 2 * dimension - 1

    def codes(self, values: np.ndarray) -> np.ndarray:
        out = np.empty((len(values), values.shape[1] // self.dimension), np.int32)
        kernels.vertex_codes(values, self.dimension, out)
        return out

    def alternatives(self, values: np.ndarray) -> np.ndarray:
        out = np.empty((len(values), values.shape[1] // self.dimension, 2 * self.dimension), np.int64)
        kernels.vertex_alternatives(values, self.dimension, out.reshape(-1, 2 * self.dimension))
        out.sort()
        return out[..., :-1]

    def on_device(self) -> DeviceRule:
        from fastidx.gpu.hashing import vertex_rule

        return vertex_rule(self.dimension)
