"""Spin locks on int32 counters, for a few nanoseconds of work on one row. A counter is odd while it is held."""

from typing import Any

import numpy as np
from numba import types

from fastidx.kernels.cpu.runtime.compiler import inline
from fastidx.kernels.cpu.runtime.simd import I32, element_address, operation


@inline
def acquire(counters: np.ndarray, index: int) -> np.int32:
    """Returns the counter as it was."""
    while True:
        count = _set_lowest_bit(counters, index)
        if not count & 1:
            return count


@operation
def release(typing: Any, counters: Any, index: Any, count: Any) -> Any:
    """Leave an even count."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store_atomic(args[2], element_address(context, builder, counters, args[0], args[1], I32), "release", 4)

    return types.void(counters, types.intp, types.int32), emit


@operation
def _set_lowest_bit(typing: Any, counters: Any, index: Any) -> Any:
    return types.int32(counters, types.intp), lambda context, builder, sig, args: builder.atomic_rmw(
        "or", element_address(context, builder, counters, args[0], args[1], I32), I32(1), "acquire"
    )
