"""What can be done with the result of comparing vectors: choose lanes by it, or count and find its bits."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastidx.kernels.cpu.runtime.simd import (
    Vector,
    as_operands,
    call_llvm,
    common_type,
    element_address,
    operation,
    pick_lanes,
    type_suffix,
)


@operation
def select(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.select(args[0], *as_operands(context, builder, args[1:], sig.args[1:])[1])

    return common_type([chosen, otherwise])(mask, chosen, otherwise), emit


@operation
def bits(typing: Any, mask: Any) -> Any:
    """A comparison's result as an integer, lane 0 in the lowest bit."""
    return types.int64(mask), lambda context, builder, sig, args: builder.zext(
        builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64)
    )


@operation
def store_chosen(typing: Any, memory: Any, index: Any, vector: Any, chosen: Any) -> Any:
    """Store the lanes whose bit is set in an integer side by side, then rubbish up to 16 lanes. For AVX-512."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        # One register at a time: LLVM splits a wider compress with an aligned store to an unaligned address.
        at, part = args[1], Vector(vector.dtype, 512 // vector.dtype.bitwidth)
        for first in range(0, vector.lanes, part.lanes):
            lanes = pick_lanes(builder, args[2], args[2], range(first, first + part.lanes))
            word = builder.trunc(builder.lshr(args[3], args[3].type(first)), ir.IntType(part.lanes))
            arguments = [lanes, builder.bitcast(word, ir.VectorType(ir.IntType(1), part.lanes)), lanes]
            packed = call_llvm(builder, f"llvm.experimental.vector.compress.{type_suffix(part)}", lanes.type, arguments)
            builder.store(packed, element_address(context, builder, memory, args[0], at, lanes.type), align=1)
            at = builder.add(at, builder.zext(builder.ctpop(word), at.type))

    return types.void(memory, types.intp, vector, types.int64), emit


@operation
def count_bits(typing: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda context, builder, sig, args: builder.ctpop(args[0])


@operation
def lane_bit_counts(typing: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, sig, args: call_llvm(
        builder, f"llvm.ctpop.{type_suffix(vector)}", args[0].type, args
    )


@operation
def lowest_bit(typing: Any, word: Any) -> Any:
    """The number of the lowest set bit, or 64."""
    return types.int64(types.int64), lambda context, builder, sig, args: builder.cttz(args[0], cgutils.false_bit)
