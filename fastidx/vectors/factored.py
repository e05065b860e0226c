"""What CP and tensor-train batches share: one array for each mode, rows along its first axis."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from fastidx._util.limits import MAX_ORDER
from fastidx.errors import InputError
from fastidx.vectors.base import Structured
from fastidx.vectors.nested import as_floats, is_list, read_block, struct_fields, write_block


class Factored(Structured):
    """Tensors that are stored as one part for each mode."""

    part_name: ClassVar[str]  # "factor" or "core"
    part_axes: ClassVar[tuple[str, ...]]  # every axis but "rows" and "size" is a rank

    def __init__(self, parts: Sequence[ArrayLike]) -> None:
        layout = f"({', '.join(self.part_axes)})"
        if not isinstance(parts, (list, tuple)) or not 1 <= len(parts) <= MAX_ORDER:
            raise InputError(f"{type(self).__name__} takes a list of 1 to {MAX_ORDER} arrays {layout}, one per mode")
        arrays = [as_floats(part, f"{self.part_name} {mode}") for mode, part in enumerate(parts)]
        for mode, part in enumerate(arrays):
            if part.ndim != len(self.part_axes) or 0 in part.shape[1:]:
                raise InputError(f"{self.part_name} {mode} has shape {part.shape}, but must be {layout}")
            if len(part) != len(arrays[0]):
                raise InputError(f"{self.part_name} {mode} has {len(part)} rows, but the first has {len(arrays[0])}")
        dtype = np.result_type(*{part.dtype for part in arrays})
        self.parts = [part.astype(dtype, copy=False) for part in arrays]
        self._check_ranks()

    @abstractmethod
    def _summed_parts(self, mode: int, one: np.ndarray, other: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _check_ranks(self) -> None: ...

    @staticmethod
    @abstractmethod
    def fits_tensorly(tensor: Any) -> bool: ...

    @staticmethod
    @abstractmethod
    def _tensorly_parts(tensor: Any) -> list[np.ndarray]: ...

    @classmethod
    def from_tensorly(cls, tensors: Any) -> Self:
        """Take tensors from TensorLy.

        Parameters
        ----------
        tensors : a TensorLy tensor, or a list of them
            Tensors of one shape, in this class's form. Smaller ranks are padded with zeros.

        Returns
        -------
        Self
            The batch.

        Raises
        ------
        InputError
            If they are of another form, or differ in shape.
        """
        listed = tensors if isinstance(tensors, (list, tuple)) and not cls.fits_tensorly(tensors) else [tensors]
        if not listed or not all(map(cls.fits_tensorly, listed)):
            raise InputError(f"expected a TensorLy {cls.form.upper()}Tensor, or a list of them and nothing else")
        return cls.concatenate([cls([part[None] for part in cls._tensorly_parts(tensor)]) for tensor in listed])

    @property
    def shape(self) -> tuple[int, ...]:
        """(n, d_1, ..., d_N), as the dense form would have."""
        axis = self.part_axes.index("size")
        return len(self.parts[0]), *(part.shape[axis] for part in self.parts)

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        taken = [rows] if isinstance(rows, (int, np.integer)) else rows
        return type(self)([part[taken] for part in self.parts])

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        """Smaller ranks are padded with zeros."""
        if len(shapes := {batch.shape[1:] for batch in batches}) != 1:
            raise InputError(f"tensors must share one shape, not {' and '.join(map(str, sorted(shapes)[:2]))}")
        if len(batches) == 1:
            return batches[0]
        return cls([_stack_padded(parts) for parts in zip(*(batch.parts for batch in batches), strict=True)])

    @classmethod
    def empty(cls, dimensions: tuple[int, ...]) -> Self:
        shapes = [[size if axis == "size" else 1 for axis in cls.part_axes[1:]] for size in dimensions]
        return cls([np.zeros((0, *shape), np.float32) for shape in shapes])

    def scaled(self, factors: np.ndarray) -> Self:
        # The exponent is shared among the modes: at a high order the factor alone may be beyond float32.
        mantissas, exponents = np.frexp(np.asarray(factors, np.float64).reshape(-1, *[1] * (len(self.part_axes) - 1)))
        shares = [np.ldexp(1.0, (exponents + mode) // len(self.parts)) for mode in range(len(self.parts))]
        shares[0] *= mantissas
        return type(self)([(part * share).astype(self.dtype) for part, share in zip(self.parts, shares, strict=True)])

    def plus(self, other: Self) -> Self:
        """The ranks add up."""
        pairs = enumerate(zip(self.parts, other.parts, strict=True))
        return type(self)([self._summed_parts(mode, *parts) for mode, parts in pairs])

    def finite(self) -> np.ndarray:
        return np.all([np.isfinite(part).all(axis=tuple(range(1, part.ndim))) for part in self.parts], axis=0)

    @classmethod
    def _field_names(cls, order: int) -> list[str]:
        return [f"{cls.part_name}_{mode}" for mode in range(order)]

    @classmethod
    def fits_arrow(cls, kind: pa.StructType) -> bool:
        lists = {field.name for field in kind if is_list(field.type)}
        return bool(lists) and lists == set(cls._field_names(kind.num_fields))

    def to_arrow(self) -> pa.Array:
        """Lay the tensors out as docs/tensors.md describes.

        Returns
        -------
        pyarrow.StructArray
            A struct for each tensor, with a nested list for each mode.
        """
        return pa.StructArray.from_arrays(list(map(write_block, self.parts)), self._field_names(len(self.parts)))

    @classmethod
    def from_arrow(cls, array: pa.Array, dimensions: tuple[int, ...] | None = None) -> Self:
        """Read what `to_arrow` made, without a copy where the layout allows.

        Parameters
        ----------
        array : pyarrow.StructArray
            A struct for each tensor.
        dimensions : tuple of int, optional
            The shape that each tensor must have.

        Returns
        -------
        Self
            The batch.

        Raises
        ------
        InputError
            If the array has another layout.
        """
        fields = struct_fields(array)
        if not cls.fits_arrow(array.type):
            raise InputError(f"expected the lists {', '.join(cls._field_names(2))} and so on, not {list(fields)}")
        depth, size_level = len(cls.part_axes) - 1, cls.part_axes.index("size") - 1
        parts = [read_block(fields[name], name, depth, size_level) for name in cls._field_names(len(fields))]
        if not len(array) and dimensions:  # lists of variable length say nothing without a row
            return cls.empty(dimensions)
        tensors = cls(parts)
        if dimensions is not None and tensors.shape[1:] != tuple(dimensions):
            raise InputError(f"the tensors have shape {tensors.shape[1:]}, but {tuple(dimensions)} is expected")
        return tensors

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} tensors of shape {self.shape[1:]}, {self.dtype})"


def _stack_padded(parts: Sequence[np.ndarray]) -> np.ndarray:
    largest = np.max([part.shape[1:] for part in parts], axis=0)
    stacked = np.zeros((sum(map(len, parts)), *largest), np.result_type(*{part.dtype for part in parts}))
    start = 0
    for part in parts:
        stacked[start : start + len(part), *map(slice, part.shape[1:])] = part
        start += len(part)
    return stacked
