"""Loads and stores. Memory is a C-contiguous array of any rank, or a `pointer`, indexed flat and unchecked."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from fastidx.kernels.cpu.runtime.compiler import inline
from fastidx.kernels.cpu.runtime.simd import (
    I32,
    LANES,
    USUAL_LANES,
    Vector,
    call_llvm,
    element_address,
    operation,
    repeat,
    type_suffix,
)

_AHEAD = 1024  # values; the hardware prefetcher stops at each page


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    limit = builder.select(builder.icmp_signed("<", count, count.type(lanes)), builder.trunc(count, I32), I32(lanes))
    return builder.icmp_signed(
        "<", ir.Constant(ir.VectorType(I32, lanes), list(range(lanes))), repeat(builder, limit, lanes)
    )


@operation
def pointer(typing: Any, address: Any, dtype: Any) -> Any:
    """Memory of a NumPy scalar type at an integer address."""
    result = types.CPointer(dtype.instance_type)
    return result(types.int64, dtype), lambda context, builder, sig, args: builder.inttoptr(
        args[0], context.get_value_type(result)
    )


@operation
def item(typing: Any, memory: Any, index: Any) -> Any:
    """One scalar, without the test for a negative index that `memory[index]` makes."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        scalar = context.get_value_type(memory.dtype)
        return builder.load(element_address(context, builder, memory, args[0], args[1], scalar), align=1)

    return memory.dtype(memory, types.intp), emit


@operation
def load(typing: Any, memory: Any, index: Any, lanes: Any = USUAL_LANES) -> Any:
    vector = Vector(memory.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        address = element_address(context, builder, memory, args[0], args[1], context.get_value_type(vector))
        return builder.load(address, align=1)

    return vector(memory, types.intp, lanes), emit


@operation
def load_first(typing: Any, memory: Any, index: Any, count: Any, lanes: Any = USUAL_LANES) -> Any:
    """Load `count` lanes (none if it is negative) and zero the rest, touching no memory past them."""
    vector = Vector(memory.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        address = element_address(context, builder, memory, args[0], args[1], kind)
        arguments = [address, I32(1), _first_lanes(builder, args[2], vector.lanes), ir.Constant(kind, None)]
        return call_llvm(builder, f"llvm.masked.load.{type_suffix(vector)}.p0", kind, arguments)

    return vector(memory, types.intp, types.intp, lanes), emit


@operation
def store(typing: Any, memory: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        builder.store(args[2], element_address(context, builder, memory, args[0], args[1], args[2].type), align=1)

    return (types.void(memory, types.intp, vector), emit) if memory.dtype == vector.dtype else None


@operation
def store_first(typing: Any, memory: Any, index: Any, vector: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        address = element_address(context, builder, memory, args[0], args[1], args[2].type)
        arguments = [args[2], address, I32(1), _first_lanes(builder, args[3], vector.lanes)]
        call_llvm(builder, f"llvm.masked.store.{type_suffix(vector)}.p0", ir.VoidType(), arguments)

    return (types.void(memory, types.intp, vector, types.intp), emit) if memory.dtype == vector.dtype else None


def _prefetcher(name: str, locality: int) -> Any:
    def define(typing: Any, memory: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
            address = element_address(context, builder, memory, args[0], args[1], ir.IntType(8))
            call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), [address, I32(0), I32(locality), I32(1)])

        return types.void(memory, types.intp), emit

    define.__name__ = define.__qualname__ = name
    return operation(define)


# These start to read a cache line into the second-level cache, and into the first. Any index is safe.
prefetch, prefetch_near = _prefetcher("prefetch", 2), _prefetcher("prefetch_near", 3)


@inline
def load_left(memory: np.ndarray, at: int, left: int) -> np.ndarray:
    """Up to `left` values, then zeros. Only the last load of a row pays for a mask."""
    return load(memory, at) if left >= LANES else load_first(memory, at, left)


@inline
def load_streamed(memory: np.ndarray, at: int, left: int) -> np.ndarray:
    """`load_left` of memory that is read once, in order."""
    prefetch(memory, at + _AHEAD)
    return load_left(memory, at, left)
