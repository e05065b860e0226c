"""The first step of a sketch: a cheap random map down to a width at which principal directions can be fitted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from fastidx._util.state import State, nested, section
from fastidx.kernels.cpu.encode import prepare
from fastidx.kernels.cpu.runtime.memory import aligned_empty, aligned_zeros, loadable, round_up
from fastidx.kernels.cpu.runtime.simd import LANES
from fastidx.quantizers.preprocessor import Preprocessor
from fastidx.vectors.base import Vectors

if TYPE_CHECKING:
    from fastidx.gpu.encoding import DeviceBlockCountSketch
    from fastidx.projections.base import Projection

_WIDEST_UNREDUCED = 2048  # a wider PCA costs more build time than it saves in re-ranking [peers]
_COUNT_SKETCH_WIDTH = 1024  # a narrower one is fitted sooner, and adds more noise [forms]
_TRAIN_WIDTH, _TRAIN_RANK = 256, 4  # a train's variance grows far more slowly with the order than CP's [forms]


class Unreduced:
    """The reducer of dense rows that are narrow enough as they are."""

    def reduce(self, preprocessor: Preprocessor, rows: Any, factors: np.ndarray) -> np.ndarray:
        return np.asarray(preprocessor.prepared(rows, factors))

    def on_device(self) -> None:
        return None

    def state(self) -> State:
        return {"kind": "none"}


class BlockCountSketch:
    """A count sketch of wide dense rows that moves 16 columns at a time, fused with the centring."""

    def __init__(self, weights: np.ndarray, slots: np.ndarray, width: int) -> None:
        self.weights = aligned_zeros(weights.shape, np.float32)  # for each column, ± the preprocessor's gain
        self.weights[:] = weights
        self.slots, self.width = slots, width  # for each 16 columns, the first of their 16 outputs

    @classmethod
    def draw(cls, dimension: int, gain: float, random: np.random.Generator) -> BlockCountSketch:
        groups = round_up(dimension, LANES) // LANES
        signs = random.integers(0, 2, groups * LANES) * 2 - 1
        slots = random.permutation(groups) % (_COUNT_SKETCH_WIDTH // LANES) * LANES
        return cls((signs * gain).astype(np.float32), slots.astype(np.int32), _COUNT_SKETCH_WIDTH)

    def reduce(self, preprocessor: Preprocessor, rows: Any, factors: np.ndarray) -> np.ndarray:
        out = aligned_empty((len(rows), self.width), np.float32)
        prepare.fold(loadable(rows), factors, preprocessor.padded_mean(rows), self.weights, self.slots, out)
        return out

    def on_device(self) -> DeviceBlockCountSketch:
        from fastidx.gpu.encoding import DeviceBlockCountSketch

        return DeviceBlockCountSketch(self.weights, self.slots, self.width)

    def state(self) -> State:
        return {"kind": "fold", "weights": self.weights, "slots": self.slots, "width": self.width}


class Projected:
    """The reducer of sparse and factored rows. They cannot be centred themselves, so their projection is."""

    def __init__(self, projection: Projection, mean: np.ndarray) -> None:
        self.projection, self.mean = projection, mean

    @classmethod
    def fit(
        cls, preprocessor: Preprocessor, sample: Any, shape: Sequence[int], random: np.random.Generator
    ) -> Projected:
        from fastidx.projections import TT, CountSketch

        projection: Projection
        if sample.form == "sparse":
            projection = CountSketch(math.prod(shape), _COUNT_SKETCH_WIDTH, seed=random)
        else:
            projection = TT(tuple(shape), _TRAIN_WIDTH, rank=_TRAIN_RANK, seed=random)
        centred = preprocessor.metric.euclidean and len(sample)
        mean = np.zeros(projection.size)
        if centred:
            mean = np.median(projection.project(preprocessor.prepared(sample)), axis=0)
        return cls(projection, mean.astype(np.float32))

    def reduce(self, preprocessor: Preprocessor, rows: Any, factors: np.ndarray) -> np.ndarray:
        reduced = self.projection.project(preprocessor.prepared(rows, factors)) - self.mean
        return np.clip(reduced, -prepare.LARGEST, prepare.LARGEST, out=reduced)

    @property
    def is_loose(self) -> bool:
        from fastidx.projections import TT

        return isinstance(self.projection, TT)

    def on_device(self) -> NoReturn:
        raise TypeError("sparse and factored rows stay on the CPU")

    def state(self) -> State:
        return {"kind": "projection", "mean": self.mean, **nested("projection", self.projection.state())}


Reducer = Unreduced | BlockCountSketch | Projected


def fit_reducer(
    preprocessor: Preprocessor, sample: Vectors, shape: Sequence[int], random: np.random.Generator
) -> Reducer:
    if not isinstance(sample, np.ndarray):
        return Projected.fit(preprocessor, sample, shape, random)
    width = sample.shape[1]
    return Unreduced() if width <= _WIDEST_UNREDUCED else BlockCountSketch.draw(width, preprocessor.gain, random)


def reducer_from_state(state: State) -> Reducer:
    if state["kind"] == "projection":
        from fastidx.projections.registry import projection_from_state

        return Projected(projection_from_state(section("projection", state)), state["mean"])
    return (
        BlockCountSketch(state["weights"], state["slots"], state["width"]) if state["kind"] == "fold" else Unreduced()
    )
