"""The CP projection of Verma and Pratap, "Improving LSH via Tensorized Random Projection"."""

from fastidx.gpu.devices import check_device
from fastidx.projections.options import Seed, Shape, as_shape, fold, one_of
from fastidx.projections.tensorized import TensorizedProjection


class CP(TensorizedProjection):
    """A CP projection: each output is the inner product with a sum of outer products of random vectors.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int
        The number of values that a row is projected to.
    rank : int, default 1
        The number of outer products.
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

    kind = "cp"
    _diagonal = True

    def __init__(
        self,
        shape: Shape,
        size: int,
        rank: int = 1,
        seed: Seed = 0,
        entries: str = "sign",
        order: int | None = None,
        *,
        device: str = "cpu",
    ) -> None:
        self.device = check_device(device)
        self._configure(shape, size, rank, fold(as_shape(shape), order))
        self._draw(one_of(entries, "entries", ("sign", "gaussian")), seed)
