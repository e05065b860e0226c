"""The projection of Sun, Guo, Tropp and Udell, "Tensor Random Projection for Low Memory Dimension Reduction"."""

from fastidx._util.checks import whole_number
from fastidx.gpu.devices import check_device
from fastidx.projections.options import Seed, Shape, as_shape, fold, one_of
from fastidx.projections.tensorized import TensorizedProjection


class TRP(TensorizedProjection):
    """A tensor random projection: the Khatri-Rao product of one small map for each mode.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int
        The number of values that a row is projected to.
    replicates : int, default 1
        The number of such products that are summed, which makes a CP map of that rank.
    base : {"gaussian", "sparse", "very-sparse"}, default "gaussian"
        The law of each mode's map.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same map.
    order : int, optional
        The number of modes that a flat row is folded into. By default a tensor keeps its own modes.
    device : {"cpu", "cuda"}, default "cpu"
        Where dense rows are projected and hashed.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names it.
    UnavailableError
        If an extra or a GPU that the options need is missing.
    """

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
