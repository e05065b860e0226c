"""Hash codes without an index."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.lazy import cached_property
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
    """The random hash functions of a family, without an index.

    Parameters
    ----------
    family : str or Family
        Any family but "auto" and "voronoi", which are fitted to data.
    shape : int or tuple of int
        The shape of one row.
    seed : int, default 0
        The same arguments and seed give the same functions.
    device : {"cpu", "cuda"}, default "cpu"
        Where dense rows are projected and hashed.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names it.
    UnavailableError
        If an extra or a GPU that the options need is missing.
    """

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
        """Hash rows. They are not centred first.

        A sign code is 1 where the projection is above 0, and otherwise 0. An E2LSH code is ⌊(y + b) / width⌋, and
        saturates at ±2^30. A cross-polytope code is twice the axis of the largest coordinate, plus 1 if that
        coordinate is negative.

        Parameters
        ----------
        x : array-like, sparse matrix, CPTensors or TTTensors
            Rows of shape (n, *shape), or one row.
        threads : int, optional
            The number of threads. By default it is every core that the process may use.

        Returns
        -------
        numpy.ndarray, shape (n, tables, hashes)
            The int32 codes.

        Raises
        ------
        InputError
            If the rows have another shape, or one holds NaN or infinity.
        """
        functions, rows, threads = self._functions, as_rows(x, self.shape), thread_count(threads)
        out = np.empty((len(rows), functions.tables * functions.hashes), np.int32)
        by_table = out.reshape(len(rows), functions.tables, functions.hashes)
        if goes_to_gpu(self.device, isinstance(rows, np.ndarray)):
            from fastidx.gpu.pipeline import HostRows, results

            for span, (codes, finite) in results(self._on_gpu, HostRows.floats(np.asarray(rows)), threads):
                check_finite(finite[:, None], span.start)
                out[span] = codes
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

    @cached_property
    def _on_gpu(self) -> DeviceFunctions:
        check_device(self.device)  # an unpickled hasher may be on another machine
        return self._functions.on_device()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_on_gpu"}

    def __repr__(self) -> str:
        return f"Hasher({self.family!r}, shape={self.shape}, seed={self.seed})"
