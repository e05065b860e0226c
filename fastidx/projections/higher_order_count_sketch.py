"""The higher-order count sketch: Definition 5 of Verma and Pratap, "Faster and Space Efficient Indexing for Locality
Sensitive Hashing"."""

import functools
import math

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.lazy import cached_property
from fastidx._util.limits import MAX_DENSE_DIMENSION
from fastidx._util.threads import spans
from fastidx.errors import InputError
from fastidx.gpu.devices import check_device
from fastidx.kernels.cpu.lsh.count_sketch import expand_slots, sketch_dense
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.projections.inputs import factored_cores, flat_floats
from fastidx.projections.options import Seed, Shape, as_shape, check_parameter_count, fold
from fastidx.projections.slots import SlotProjection
from fastidx.vectors.base import Structured

_TILE_COLUMNS = 4096
_PRODUCT_VALUES = 1 << 18


class HigherOrderCountSketch(SlotProjection):
    """A count sketch along each mode of a tensor.

    Parameters
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int or tuple of int
        The number of slots of each mode, or their product.
    seed : int or numpy.random.Generator, default 0
        The same seed gives the same map.
    order : int, optional
        The number of modes that a flat row is folded into. By default a tensor keeps its own modes.
    tables : int, default 1
        The number of independent maps, whose outputs lie side by side.
    device : {"cpu", "cuda"}, default "cpu"
        Where dense rows are projected and hashed.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names it.
    UnavailableError
        If an extra or a GPU that the options need is missing.
    """

    kind = "higher-order-count-sketch"
    _settings = ("shape", "sizes", "tables", "modes")

    def __init__(
        self,
        shape: Shape,
        size: Shape,
        seed: Seed = 0,
        order: int | None = None,
        tables: int = 1,
        *,
        device: str = "cpu",
    ) -> None:
        self.device = check_device(device)
        if isinstance(size, (tuple, list)):
            sizes = as_shape(size, "size")
            modes = fold(as_shape(shape), len(sizes) if order is None and len(as_shape(shape)) == 1 else order)
        else:
            modes = fold(as_shape(shape), order)
            check_parameter_count(sum(modes))
            sizes = _share_slots(whole_number(size, "size", most=MAX_DENSE_DIMENSION), modes)
        self._configure(shape, sizes, tables, modes)
        self._draw(seed)

    def _configure(self, shape: Shape, sizes: Shape, tables: int, modes: Shape) -> None:  # type: ignore[override]
        self.modes, self.sizes = as_shape(modes), as_shape(sizes, "size")
        super()._configure(shape, math.prod(self.sizes), tables)
        if len(self.sizes) != len(self.modes) or math.prod(self.modes) < self.dimension:
            raise InputError(f"size {self.sizes} must have one number for each of the modes {self.modes}")

    def _project_dense(self, rows: np.ndarray) -> np.ndarray:
        out = self._zeros(rows)
        for span in spans(self.dimension, _TILE_COLUMNS):
            tile = np.empty((self.tables, span.stop - span.start), np.int32)
            expand_slots(*self._with_long_last_mode, span.start, tile)
            sketch_dense(rows, span.start, tile, out)
        return out

    @cached_property
    def _with_long_last_mode(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same slots, modes and sizes with short trailing modes merged: tiles are filled a last mode at a time."""
        slots, (modes, sizes) = self.signed_slots.astype(np.int32), self._geometry
        while len(modes) > 2 and modes[-1] < LANES and modes[-2] * modes[-1] <= _TILE_COLUMNS:
            kept, merged = modes[:-2].sum(), np.empty((self.tables, modes[-2] * modes[-1]), np.int32)
            expand_slots(slots[:, kept:].copy(), modes[-2:], sizes[-2:], 0, merged)
            slots = np.hstack([slots[:, :kept], merged])
            modes, sizes = (np.append(values[:-2], values[-2:].prod()) for values in (modes, sizes))
        return slots, modes, sizes

    def _project_factored(self, rows: Structured) -> np.ndarray:
        """Sketch every core along its mode, then multiply the small cores out."""
        if rows.shape[1:] != self.modes:
            return self._project_densified(rows)
        cores, out = factored_cores(rows), self._empty(rows)
        for span in spans(len(rows), _PRODUCT_VALUES // (self.outputs * max(core.shape[3] for core in cores))):
            product, *others = map(self._sketch_core, [core[span] for core in cores], self._slots_by_mode(), self.sizes)
            with np.errstate(over="ignore", invalid="ignore"):
                for core in others:
                    product = product.reshape(*core.shape[:2], -1, product.shape[-1])
                    if rows.form == "cp":
                        product = product[:, :, :, None] * core
                    else:
                        product = (product @ core.reshape(*core.shape[:3], -1)).reshape(
                            *product.shape[:3], *core.shape[3:]
                        )
                out[span] = product.sum(axis=-1).reshape(-1, self.outputs)
        return out

    def _sketch_core(self, core: np.ndarray, signed_slots: np.ndarray, size: int) -> np.ndarray:
        """(n, left, d_k, right) to (n, tables, left, size, right)."""
        count, left, length, right = core.shape
        fibres = flat_floats(core.transpose(0, 1, 3, 2)).reshape(-1, length)
        sketches = np.zeros((len(fibres), self.tables * size), np.float32)
        sketch_dense(fibres, 0, signed_slots.astype(np.int32), sketches)
        return np.ascontiguousarray(sketches.reshape(count, left, right, self.tables, size).transpose(0, 3, 1, 4, 2))


def _share_slots(size: int, modes: tuple[int, ...]) -> tuple[int, ...]:
    """Factor `size` so that the fewest modes have more slots than indices, and then all shrink about alike."""
    small = [divisor for divisor in range(1, math.isqrt(size) + 1) if size % divisor == 0]
    divisors = sorted({*small, *(size // divisor for divisor in small)})

    @functools.cache
    def best(rest: int, mode: int) -> tuple[int, float, tuple[int, ...]]:
        if mode == len(modes):
            return 0, 0.0, ()
        choices = [rest] if mode == len(modes) - 1 else [slots for slots in divisors if rest % slots == 0]
        return min(
            (overfull + (slots > modes[mode]), load + (slots / modes[mode]) ** 2, (slots, *others))
            for slots in choices
            for overfull, load, others in [best(rest // slots, mode + 1)]
        )

    return best(size, 0)[2]
