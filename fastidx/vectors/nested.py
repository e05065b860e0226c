"""Reads nested Arrow lists as NumPy arrays, checking every offset first: the file may be damaged."""

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from fastidx.errors import InputError


def is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def struct_fields(array: pa.Array | pa.ChunkedArray) -> dict[str, pa.Array]:
    """The children of a struct array, cut to its slice."""
    try:
        array.validate()  # buffer sizes only, in constant time
    except pa.ArrowException as error:
        raise InputError(f"the Arrow array is damaged: {str(error).splitlines()[0]}") from error
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if not pa.types.is_struct(array.type):
        raise InputError(f"sparse and factored rows are Arrow structs, not {array.type}: see docs/tensors.md")
    if array.null_count:
        raise InputError("a sparse or factored row is null: fill it or leave it out")
    return {field.name: array.field(number) for number, field in enumerate(array.type)}


def open_list(array: pa.Array, name: str) -> tuple[np.ndarray | int, pa.Array]:
    """One level down: int64 offsets from 0, or the length of a fixed-size list, and the items."""
    if not is_list(array.type):
        raise InputError(f"{name!r} holds {array.type} where a list belongs: see docs/tensors.md")
    if array.null_count:
        raise InputError(f"{name!r} holds a null list: fill it or leave the row out")
    if pa.types.is_fixed_size_list(array.type):
        size = array.type.list_size
        return size, array.values.slice(array.offset * size, len(array) * size)
    offsets = _view_numbers(array.offsets).astype(np.int64, copy=False) if len(array) else np.zeros(1, np.int64)
    first, last = int(offsets[0]), int(offsets[-1])
    if first < 0 or last > len(array.values) or (offsets[1:] < offsets[:-1]).any():
        raise InputError(f"the list offsets of {name!r} are damaged")
    return offsets - first if first else offsets, array.values.slice(first, last - first)


def as_offsets(lengths: np.ndarray | int, lists: int) -> np.ndarray:
    """Either result of `open_list` as (lists + 1,) offsets."""
    return np.arange(lists + 1, dtype=np.int64) * lengths if isinstance(lengths, int) else lengths


def read_numbers(array: pa.Array, name: str) -> np.ndarray:
    """A flat array of numbers; a null becomes NaN."""
    if not (pa.types.is_floating(array.type) or pa.types.is_integer(array.type)):
        raise InputError(f"{name!r} holds {array.type} where numbers belong: see docs/tensors.md")
    return array.to_numpy(zero_copy_only=False) if array.null_count else _view_numbers(array)


def _view_numbers(array: pa.Array) -> np.ndarray:
    """Numbers without nulls, in place. `to_numpy` would import pandas to do the same."""
    kind = "f" if pa.types.is_floating(array.type) else "i" if pa.types.is_signed_integer(array.type) else "u"
    dtype = np.dtype(f"{kind}{array.type.byte_width}")
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def as_reals(values: ArrayLike, name: str) -> np.ndarray:
    """An array of real numbers, which is neither copied nor converted."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array whose rows all have one shape") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def as_floats(values: ArrayLike, name: str) -> np.ndarray:
    """C-contiguous native float64 if given so, else float32."""
    array = as_reals(values, name)
    wide = array.dtype.kind == "f" and array.dtype.itemsize > 4
    return np.asarray(array, np.float64 if wide else np.float32, order="C")


def read_block(array: pa.Array, name: str, depth: int, even_level: int) -> np.ndarray:
    """Lists `depth` deep as an array of depth + 1 axes. Short lists are padded with zeros, except at `even_level`."""
    shape, levels = [len(array)], []
    for level in range(depth):
        lists = len(array)
        lengths, array = open_list(array, name)
        sizes = np.array([lengths]) if isinstance(lengths, int) else np.diff(lengths)
        shape.append(int(sizes.max(initial=0)))
        if level == even_level and (sizes != shape[-1]).any():
            raise InputError(f"{name!r} has modes of {sizes.min()} and of {shape[-1]}: all rows must share one shape")
        levels.append((lengths, lists))
    values = as_floats(read_numbers(array, name), repr(name))
    if values.size == np.prod(shape, dtype=object):
        return values.reshape(shape)
    places = np.arange(shape[0])
    for size, level_lists in zip(shape[1:], levels, strict=True):
        offsets = as_offsets(*level_lists)
        places = np.repeat(places * size - offsets[:-1], np.diff(offsets)) + np.arange(offsets[-1])
    block = np.zeros(shape, values.dtype)
    block.reshape(-1)[places] = values
    return block


def wrap_numbers(numbers: np.ndarray) -> pa.Array:
    """A C-contiguous array as a flat Arrow one, without a copy. `pa.array` would import pandas to do the same."""
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), numbers.size, [None, pa.py_buffer(numbers)])


def write_block(block: np.ndarray) -> pa.Array:
    """Every axis but the first as a fixed-size list, without a copy."""
    array = wrap_numbers(block)
    for size in block.shape[:0:-1]:
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """Where each of some lists with these lengths starts, and where the last one stops."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
