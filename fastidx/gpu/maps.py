"""Each projection as a map on the device: its parameters go up once, and each call queues its kernels."""

import math
from typing import Protocol

import numpy as np

from fastidx._util.threads import spans
from fastidx.kernels.cuda import count_sketch, hadamard, products
from fastidx.kernels.cuda.grids import blocks_for, item_blocks
from fastidx.kernels.cuda.runtime import DeviceArray, Lane, upload
from fastidx.kernels.cuda.tensor_entries import extend_prefixes

_PANEL_VALUES = 1 << 21  # 8 MB, so that a panel is still in the second-level cache when it is used


class Map(Protocol):
    """A linear map whose parameters are on a GPU."""

    row_bytes: int  # of device memory, for each row's result and working space

    def __call__(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        """(n, outputs) float32 for (n, dimension) float32."""


class MatrixMap:
    """A map that is a product with a dense matrix."""

    def __init__(self, matrices: np.ndarray) -> None:
        """(batches, depth, columns): each matrix takes the next `depth` values of a row."""
        self._matrices = upload(matrices.transpose(1, 0, 2))
        self._outputs = len(matrices) * matrices.shape[2]
        self.row_bytes = 4 * self._outputs

    def __call__(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        out = lane.empty((len(rows), self._outputs))
        _multiply(lane, rows, slice(0, len(self._matrices)), self._matrices, out)
        return out


class SlotMap:
    """A map that adds each column to a slot, as a count sketch does."""

    def __init__(self, signed_slots: np.ndarray, modes: tuple[int, ...], sizes: tuple[int, ...]) -> None:
        self._slots = upload(signed_slots, np.int32)
        self._geometry = [upload(np.array(values), np.int64) for values in (modes, sizes)]
        self._outputs, self._span = len(signed_slots) * math.prod(sizes), count_sketch.output_span(math.prod(sizes))
        self.row_bytes = 4 * self._outputs

    def __call__(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        out = lane.empty((len(rows), self._outputs))
        blocks = count_sketch.sketch_blocks(len(rows), self._outputs, self._span)
        lane.launch(count_sketch.sketch, blocks, rows, self._slots, *self._geometry, self._span, out)
        return out


class ChainMap:
    """Makes a panel of the map at a time, once for all the rows of a chunk: one dense product whatever the rank."""

    def __init__(
        self, cores: list[np.ndarray], rank: int, diagonal: bool, dimension: int, panel_values: int = _PANEL_VALUES
    ) -> None:
        """Each core is (mode length, left rank, right rank, outputs). Those of a CP map are `diagonal`."""
        *inner, last = cores
        self._modes, self._rank, self._outputs = [len(core) for core in cores], rank, last.shape[-1]
        # A CP map ends by summing over its rank, which is what a train's last core does.
        self._cores = [*map(upload, inner), upload(last.reshape(len(last), -1, 1, self._outputs))]
        self._diagonal = diagonal
        self._ones = upload(np.ones((1, self._rank, self._outputs), np.float32))
        self._depth = max(1, min(dimension, panel_values // (self._rank * self._outputs)))
        self.row_bytes = 4 * self._outputs

    def __call__(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        out, panel = lane.empty((len(rows), self._outputs)), lane.empty((self._depth, 1, self._outputs))
        prefixes = [lane.empty((self._depth, self._rank, self._outputs)) for _ in range(2)]
        for columns in spans(rows.shape[1], self._depth):
            before = self._ones
            for mode, core in enumerate(self._cores):
                inner, sharing = mode < len(self._cores) - 1, math.prod(self._modes[mode + 1 :])
                first = columns.start // sharing
                count = (columns.stop - 1) // sharing - first + 1
                after = prefixes[mode % 2] if inner else panel
                blocks = item_blocks(count * core.shape[2] * self._outputs)
                lane.launch(extend_prefixes, blocks, before, core, self._diagonal and inner, first, count, after)
                before = after
            _multiply(lane, rows, columns, panel, out)
        return out


class HadamardMap:
    """A map of random signs and Walsh-Hadamard transforms."""

    def __init__(self, signs: np.ndarray, samples: np.ndarray) -> None:
        (self._rounds, self._length), self._outputs = signs.shape[-2:], samples.size
        self._signs = upload(signs.reshape(-1, self._rounds, self._length))
        self._samples = upload(samples)
        self._scales = np.float32(samples.shape[1] ** -0.5), np.float32(self._length**-0.5)
        self._is_long = self._length > hadamard.TILE
        self.row_bytes = 4 * (self._outputs + self._is_long * self._length)

    def __call__(self, lane: Lane, rows: DeviceArray) -> DeviceArray:
        out = lane.empty((len(rows), self._outputs))
        if self._is_long:
            self._transform_long(lane, rows, out)
        else:
            blocks = blocks_for(len(rows), hadamard.TILE // self._length) * len(self._signs)
            lane.launch(hadamard.transform_short, blocks, rows, self._signs, self._samples, *self._scales, out)
        return out

    def _transform_long(self, lane: Lane, rows: DeviceArray, out: DeviceArray) -> None:
        """One transform after another in global memory, so that the working space is that of one."""
        work, (tables, size) = lane.empty((len(rows), self._length)), self._samples.shape
        stacks = [(table, outputs) for table in range(tables) for outputs in spans(size, self._length)]
        segments = work.size // hadamard.TILE
        for transform, (table, outputs) in enumerate(stacks):
            for turn in range(self._rounds):
                source, scale = (work, self._scales[1]) if turn else (rows, self._scales[0])
                lane.launch(hadamard.transform_segments, segments, source, self._signs, transform, turn, scale, work)
                for stage in range(hadamard.TILE.bit_length() - 1, self._length.bit_length() - 1):
                    lane.launch(hadamard.join_segments, item_blocks(work.size // 2), work, 1 << stage)
            taken = outputs.stop - outputs.start
            blocks = item_blocks(len(rows) * taken)
            lane.launch(hadamard.take_samples, blocks, work, self._samples, table, outputs.start, taken, out)


def _multiply(lane: Lane, rows: DeviceArray, columns: slice, matrices: DeviceArray, out: DeviceArray) -> None:
    blocks = products.multiply_blocks(len(rows), matrices)
    lane.launch(products.multiply, blocks, rows, columns.start, columns.stop - columns.start, matrices, out)
