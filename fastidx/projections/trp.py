"""The projection of Sun, Guo, Tropp and Udell, "Tensor Random Projection for Low Memory Dimension Reduction"."""

from __future__ import annotations

from fastidx._util.checks import whole_number
from fastidx.gpu.devices import check_device
from fastidx.projections.options import Seed, Shape, as_shape, fold, one_of
from fastidx.projections.tensorized import TensorizedProjection


class TRP(TensorizedProjection):
    """The Khatri-Rao product of one `base` map for each mode, summed over `replicates`: a CP map of that rank."""

    kind = "trp"
    _diagonal = True

    def __init__(
        self,
        shape: Shape,
        size: int,
        replicates: int = 1,
        base: str = "gaussian",
        seed: Seed = 0,
        order: int | None = None,
        *,
        device: str = "cpu",
    ) -> None:
        self.device = check_device(device)
        self._configure(shape, size, whole_number(replicates, "replicates"), fold(as_shape(shape), order))
        self._draw(one_of(base, "base", ("gaussian", "sparse", "very-sparse")), seed)
