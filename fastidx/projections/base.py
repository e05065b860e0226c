"""What every projection offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from fastidx._util.checks import whole_number
from fastidx._util.lazy import cached_property
from fastidx._util.limits import MAX_DENSE_DIMENSION, MAX_TABLES
from fastidx._util.resources import thread_count
from fastidx._util.threads import map_spans, spans
from fastidx.errors import CorruptIndexError, InputError
from fastidx.gpu.devices import check_device, goes_to_gpu
from fastidx.projections.inputs import as_rows, check_finite, flat_floats
from fastidx.projections.options import Shape, as_shape
from fastidx.vectors.base import Structured, Vectors

if TYPE_CHECKING:
    from fastidx.gpu.maps import Map

_CONVERTED_VALUES = 1 << 22  # of the float32 copy that one thread holds
_SPAN_ROWS = 1536  # enough to pay for the tiles that CP, TT and the higher-order sketch make for each batch
_ROW_MULTIPLE = 48  # whole register tiles of 6 rows and of 16


class Projection(ABC):
    """A random linear map from rows to `tables` independent blocks of `size` values.

    Each block p(x) keeps squared norms in expectation: E‖p(x)‖² = ‖x‖².

    Attributes
    ----------
    shape : int or tuple of int
        The shape of one row.
    size : int
        The number of values in a block.
    tables : int
        The number of blocks.
    outputs : int
        `tables` times `size`.
    """

    kind: ClassVar[str]
    _settings: ClassVar[tuple[str, ...]]  # the attributes that `_configure` takes, in order
    device = "cpu"  # where `transform` runs; no part of the state, as the map is the same on either

    def _configure(self, shape: Shape, size: int, tables: int = 1) -> None:
        """Check and set everything that is not random."""
        self.shape = as_shape(shape)
        self.size = whole_number(size, "size", most=MAX_DENSE_DIMENSION)
        self.tables = whole_number(tables, "tables", most=MAX_TABLES * MAX_TABLES)
        self.outputs = whole_number(self.tables * self.size, "tables times size", most=MAX_DENSE_DIMENSION)
        self.dimension = math.prod(self.shape)

    @abstractmethod
    def _layout(self) -> dict[str, tuple[tuple[int, ...], Any]]:
        """The shape and type of each attribute that holds random parameters."""

    @abstractmethod
    def _adopt(self, *parameters: Any) -> None:
        """Take the random parameters, in the order of `_layout`."""

    @abstractmethod
    def _device_map(self) -> Map:
        """The same map of dense rows, with its parameters on the GPU."""

    @abstractmethod
    def _project_dense(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _project_sparse(self, rows: Structured) -> np.ndarray: ...

    def _project_factored(self, rows: Structured) -> np.ndarray:
        return self._project_densified(rows)

    def _project_densified(self, rows: Structured) -> np.ndarray:
        if self.dimension > MAX_DENSE_DIMENSION:
            raise InputError(
                f"{self!r} needs these rows in dense form, and {self.dimension:,} values are above the limit of "
                f"{MAX_DENSE_DIMENSION:,}: use a CP, TT, TRP or higher-order count sketch of the rows' own shape"
            )
        out = self._empty(rows)
        for span in spans(len(rows), _CONVERTED_VALUES // self.dimension):
            out[span] = self._project_dense(flat_floats(rows[span].to_dense()))
        return out

    def _empty(self, rows: Vectors) -> np.ndarray:
        return np.empty((len(rows), self.outputs), np.float32)

    def _zeros(self, rows: Vectors) -> np.ndarray:
        return np.zeros((len(rows), self.outputs), np.float32)

    @property
    def nbytes(self) -> int:
        """The size of the random parameters."""
        return sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in self._layout().values())

    def transform(self, x: Any, *, threads: int | None = None) -> np.ndarray:
        """Project rows.

        Parameters
        ----------
        x : array-like, sparse matrix, CPTensors or TTTensors
            Rows of shape (n, *shape), or one row.
        threads : int, optional
            The number of threads. By default it is every core that the process may use.

        Returns
        -------
        numpy.ndarray, shape (n, outputs)
            The float32 projections.

        Raises
        ------
        InputError
            If the rows have another shape, or one holds NaN or infinity.
        """
        rows, threads = as_rows(x, self.shape), thread_count(threads)
        out = self._empty(rows)
        if goes_to_gpu(self.device, isinstance(rows, np.ndarray)):
            from fastidx.gpu.pipeline import projected_chunks

            for span, values in projected_chunks(self._on_gpu, np.asarray(rows), threads):
                check_finite(np.isfinite(values), span.start)
                out[span] = values
            return out

        def fill(span: slice) -> None:
            chunk = rows[span]
            out[span] = projected = self.project(flat_floats(chunk) if isinstance(chunk, np.ndarray) else chunk)
            # A bad value always reaches an output, and the outputs are fewer to check.
            check_finite(np.isfinite(projected), span.start)

        share = -(-len(rows) // threads)
        most = min(_SPAN_ROWS, share)
        if isinstance(rows, np.ndarray) and not (rows.dtype == np.float32 and rows.flags.c_contiguous):
            most = min(most, _CONVERTED_VALUES // self.dimension)
        map_spans(fill, len(rows), most - most % _ROW_MULTIPLE if _ROW_MULTIPLE < most < share else most, threads)
        return out

    @cached_property
    def _on_gpu(self) -> Map:
        check_device(self.device)  # an unpickled projection may be on another machine
        return self._device_map()

    def project(self, rows: Vectors) -> np.ndarray:
        """`transform` on one CPU thread, unchecked, for C-contiguous float32 (n, dimension) or a structured batch.

        A row's result does not depend on the other rows.
        """
        if isinstance(rows, np.ndarray):
            return self._project_dense(rows)
        return self._project_sparse(rows) if rows.form == "sparse" else self._project_factored(rows)

    def state(self) -> dict[str, Any]:
        """The kind, the settings as JSON values, and the random parameters as arrays."""
        values = {name: getattr(self, name) for name in ("kind", *self._settings, *self._layout())}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        """The reverse of `state`. Kernels check no bounds, so parameters that do not fit are refused here."""
        projection = cls.__new__(cls)
        try:
            projection._configure(*(state[name] for name in cls._settings))
            layout = projection._layout().items()
            projection._adopt(*(np.ascontiguousarray(state[name], dtype).reshape(to) for name, (to, dtype) in layout))
        except (KeyError, ValueError) as error:
            raise CorruptIndexError(f"the stored {cls.kind} projection is damaged: {error}") from error
        return projection

    def __reduce__(self) -> tuple:
        # The packed forms depend on the CPU, and the loading process may run on another.
        return self.from_state, (self.state(),), {"device": self.device}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in self._settings)})"
