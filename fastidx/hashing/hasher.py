"""Hash codes without an index."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.resources import thread_count
from fastidx._util.threads import map_spans
from fastidx.gpu.devices import check_device, goes_to_gpu
from fastidx.hashing.defaults import without_data
from fastidx.hashing.family import Family, as_family
from fastidx.hashing.functions import HashFunctions
from fastidx.projections.inputs import as_rows, check_finite, flat_floats
from fastidx.projections.options import Shape, as_shape

if TYPE_CHECKING:
    from fastidx.gpu.hashing import DeviceFunctions

_SPAN_VALUES = 1 << 22  # of the rows as float32, or of their projections, that one thread holds


class Hasher:
    """The random hash functions of a family, for rows of `shape`. The same arguments give the same functions."""

    def __init__(self, family: Family | str, shape: Shape, seed: int = 0, *, device: str = "cpu") -> None:
        self.device = check_device(device)
        self.shape, self.seed = as_shape(shape), whole_number(seed, "seed", least=0)
        self._functions = HashFunctions.draw(without_data(as_family(family), self.shape), self.shape, self.seed)

    @property
    def family(self) -> Family:
        """The family with every option filled in."""
        return self._functions.family

    @property
    def nbytes(self) -> int:
        """The size of the random parameters."""
        return self._functions.nbytes

    def codes(self, x: Any, *, threads: int | None = None) -> np.ndarray:
        """(n, tables, hashes) int32 codes of an array, one row, a SciPy sparse matrix or factored tensors.

        A sign code is 1 where the projection is above 0, else 0. An E2LSH code is ⌊(y + b) / width⌋, and saturates
        at ±2^30. A cross-polytope code is twice the axis of the largest coordinate, plus 1 if that is negative.
        Rows are not centred.
        """
        functions, rows, threads = self._functions, as_rows(x, self.shape), thread_count(threads)
        out = np.empty((len(rows), functions.tables * functions.hashes), np.int32)
        by_table = out.reshape(len(rows), functions.tables, functions.hashes)
        if goes_to_gpu(self.device, isinstance(rows, np.ndarray)):
            self._on_gpu.hash(np.asarray(rows), out, threads)
            return by_table

        def fill(span: slice) -> None:
            chunk = rows[span]
            values = functions.values(flat_floats(chunk) if isinstance(chunk, np.ndarray) else chunk)
            check_finite(np.isfinite(values), span.start)
            out[span] = functions.rule.codes(values)

        columns = functions.projection.dimension if isinstance(rows, np.ndarray) else 0
        most = _SPAN_VALUES // max(columns, functions.outputs, functions.projection.outputs)
        map_spans(fill, len(rows), min(most, -(-len(rows) // threads)), threads)
        return by_table

    @functools.cached_property
    def _on_gpu(self) -> DeviceFunctions:
        check_device(self.device)  # an unpickled hasher may be on another machine
        from fastidx.gpu.hashing import DeviceFunctions

        return DeviceFunctions(self._functions)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_on_gpu"}

    def __repr__(self) -> str:
        return f"Hasher({self.family!r}, shape={self.shape}, seed={self.seed})"
