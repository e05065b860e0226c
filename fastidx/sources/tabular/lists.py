"""Arrow lists and tensors as dense rows."""

import math
from collections import Counter

import numpy as np
import pyarrow as pa

from fastidx.sources.chunk import Faults
from fastidx.values.types import is_list


def element_type(kind: pa.DataType) -> pa.DataType | None:
    """The innermost type of a list or tensor type, or None for any other."""
    if isinstance(kind, pa.BaseExtensionType):
        kind = kind.storage_type
    if not is_list(kind):
        return None
    return element_type(kind.value_type) or kind.value_type


def numpy_type(kind: pa.DataType) -> np.dtype:
    if pa.types.is_boolean(kind):
        return np.dtype(bool)
    if pa.types.is_integer(kind):
        return np.dtype(f"{'i' if pa.types.is_signed_integer(kind) else 'u'}{kind.byte_width}")
    return np.dtype(f"f{kind.byte_width}" if pa.types.is_floating(kind) else "f8")


def to_numpy(values: pa.Array) -> np.ndarray:
    """Numbers without nulls; a view where Arrow and NumPy share the layout."""
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        dtype = numpy_type(values.type)
        return np.frombuffer(values.buffers()[1] or b"", dtype, len(values), values.offset * dtype.itemsize)
    return to_numpy(values.cast(pa.uint8() if pa.types.is_boolean(values.type) else pa.float64()))


def list_sizes(lists: pa.Array, expected: int | None) -> tuple[int, ...]:
    """The usual length at each depth, or () if no row shows it."""
    sizes: list[int] = []
    lists = _storage(lists)
    while is_list(lists.type):
        if pa.types.is_fixed_size_list(lists.type):
            sizes.append(lists.type.list_size)
        elif counts := Counter(length for length in list_lengths(lists).tolist() if length > 0):
            flat = not sizes and not is_list(lists.type.value_type)
            sizes.append(expected if flat and expected and expected in counts else counts.most_common(1)[0][0])
        else:
            return ()
        lists = _storage(lists.flatten())
    return tuple(sizes)


def row_shape(kind: pa.DataType, sizes: tuple[int, ...]) -> tuple[int, ...]:
    if isinstance(kind, pa.FixedShapeTensorType):
        return tuple(kind.shape[axis] for axis in kind.permutation or range(len(kind.shape)))
    return sizes


def list_rows(lists: pa.Array, sizes: tuple[int, ...], faults: Faults) -> np.ndarray:
    """(rows, dimension). Rows that are null, hold a null or have other sizes are zero and go into `faults`."""
    values, good = _storage(lists), np.arange(len(lists))

    def drop(reasons: dict[int, str]) -> None:
        nonlocal values, good
        faults.update({int(good[place]): reason for place, reason in reasons.items()})
        stays = np.ones(len(good), bool)
        stays[list(reasons)] = False
        values, good = values.filter(np.repeat(stays, len(values) // len(good))), good[stays]

    for size in sizes:
        if len(good) and (values.null_count or not pa.types.is_fixed_size_list(values.type)):
            lengths = list_lengths(values).reshape(len(good), -1)
            if wrong := np.flatnonzero((lengths != size).any(axis=1)).tolist():
                drop({place: wrong_length(int(lengths[place][lengths[place] != size][0]), size) for place in wrong})
        values = _storage(values.flatten())
    if values.null_count:
        holes = np.asarray(values.is_null()).reshape(len(good), -1).any(axis=1)
        drop(dict.fromkeys(np.flatnonzero(holes).tolist(), "a value is null"))
    rows = spread(to_numpy(values).reshape(len(good), math.prod(sizes)), good, len(lists))
    if isinstance(lists.type, pa.FixedShapeTensorType) and lists.type.permutation:
        axes = [0, *(axis + 1 for axis in lists.type.permutation)]
        rows = rows.reshape(len(rows), *lists.type.shape).transpose(axes).reshape(rows.shape)
    return rows


def wrong_length(length: int, expected: int) -> str:
    return "the vector is missing" if length < 0 else f"the vector has {length} values, not {expected}"


def spread(rows: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """`count` rows, zero except at `places`."""
    if len(places) == count:
        return rows
    full = np.zeros((count, rows.shape[1]), rows.dtype)
    full[places] = rows
    return full


def _storage(values: pa.Array) -> pa.Array:
    return values.storage if isinstance(values, pa.ExtensionArray) else values


def list_lengths(lists: pa.Array) -> np.ndarray:
    """-1 for a null."""
    lengths = lists.value_lengths()
    return to_numpy(lengths.fill_null(-1) if lengths.null_count else lengths)
