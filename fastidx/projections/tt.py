"""The tensor-train projection of Verma and Pratap, "Improving LSH via Tensorized Random Projection"."""

from __future__ import annotations

from fastidx.gpu.devices import check_device
from fastidx.projections.options import Seed, Shape, as_shape, fold, one_of
from fastidx.projections.tensorized import TensorizedProjection


class TT(TensorizedProjection):
    """Each output is the inner product with a tensor train of random cores, whose inner ranks are `rank`."""

    kind = "tt"
    _diagonal = False

    def __init__(
        self,
        shape: Shape,
        size: int,
        rank: int,
        seed: Seed = 0,
        entries: str = "sign",
        order: int | None = None,
        *,
        device: str = "cpu",
    ) -> None:
        self.device = check_device(device)
        self._configure(shape, size, rank, fold(as_shape(shape), order))
        self._draw(one_of(entries, "entries", ("sign", "gaussian")), seed)
