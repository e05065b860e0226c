"""The tensor-train projection of Verma and Pratap, "Improving LSH via Tensorized Random Projection"."""

from fastidx.gpu.devices import check_device
from fastidx.projections.options import Seed, Shape, as_shape, fold, one_of
from fastidx.projections.tensorized import TensorizedProjection


class TT(TensorizedProjection):
    """A tensor-train projection: each output is the inner product with a train of random cores.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int
        The number of values that a row is projected to.
    rank : int
        The inner ranks of the train.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same map.
    entries : {"sign", "gaussian"}, default "sign"
        The law of the random entries.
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
