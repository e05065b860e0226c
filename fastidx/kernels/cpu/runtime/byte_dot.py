"""Dot products of 16 rows of bytes with one query: the only vector code chosen by CPU feature.

Without a dot-product instruction, the two byte pairs of a lane are summed in 16-bit halves that are allowed to wrap.
That takes a third fewer instructions than widening at each step, and it is exact because `quantize` keeps each
half's final sum within 16 bits. Every CPU thus gets the same integers.
"""

import functools
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types

from fastidx.arrays import CODE_BIAS
from fastidx.kernels.cpu.runtime.compiler import inline
from fastidx.kernels.cpu.runtime.simd import Vector, by_register, call_llvm, operation, repeat
from fastidx.kernels.cpu.runtime.target import AVX2, AVX512, FEATURES, HAS_BYTE_DOT

_SIGNED = "dotprod" in FEATURES
_REGISTER_LANES = 16 if AVX512 else 8 if AVX2 else 4


def _as(builder: Any, vector: Any, bits: int) -> Any:
    total = vector.type.count * vector.type.element.width
    return builder.bitcast(vector, ir.VectorType(ir.IntType(bits), total // bits))


def _constant(like: Any, value: int) -> Any:
    return like.type([value] * like.type.count)


def _arm_dot(builder: Any, *operands: Any) -> Any:
    """In assembly, because LLVM refuses the intrinsic on a CPU that it does not know by name."""
    llvm.initialize_native_asmparser()
    signature = ir.FunctionType(operands[0].type, [operand.type for operand in operands])
    text = ".arch_extension dotprod\\0Asdot $0.4s, $2.16b, $3.16b"
    return builder.asm(signature, text, "=w,0,w,w", list(operands), side_effect=False)


def _register_step(builder: Any, sums: Any, rows: Any, query: Any) -> Any:
    row_bytes, query_bytes = _as(builder, rows, 8), _as(builder, query, 8)
    if _SIGNED:
        signed = builder.xor(row_bytes, _constant(row_bytes, -CODE_BIAS))
        return _arm_dot(builder, sums, signed, query_bytes)
    if HAS_BYTE_DOT:
        name = f"llvm.x86.avx512.vpdpbusd.{32 * _REGISTER_LANES}"
        return call_llvm(builder, name, sums.type, [sums, _as(builder, rows, 32), _as(builder, query, 32)])
    halves = _as(builder, sums, 16)
    if AVX2:
        name = "llvm.x86.avx512.pmaddubs.w.512" if AVX512 else "llvm.x86.avx2.pmadd.ub.sw"
        products = call_llvm(builder, name, halves.type, [row_bytes, query_bytes])
    else:
        rows, query, eight = _as(builder, rows, 16), _as(builder, query, 16), _constant(halves, 8)
        low = builder.mul(builder.and_(rows, _constant(rows, 255)), builder.ashr(builder.shl(query, eight), eight))
        products = builder.add(low, builder.mul(builder.lshr(rows, eight), builder.ashr(query, eight)))
    return _as(builder, builder.add(halves, products), 32)


def _register_count(builder: Any, sums: Any, rows: Any, query: Any) -> Any:
    """The bits that each byte shares, summed as its product with 1."""
    shared = _as(builder, builder.and_(rows, query), 8)
    counts = call_llvm(builder, f"llvm.ctpop.v{shared.type.count}i8", shared.type, [shared])
    biased = builder.xor(counts, _constant(counts, -CODE_BIAS)) if _SIGNED else counts
    return _register_step(builder, sums, biased, _constant(counts, 1))


@operation
def dot_step(typing: Any, sums: Any, rows: Any, word: Any) -> Any:
    """Add to each int32 lane the products of its row's four bytes with the four signed bytes of `word`.

    `word` is one for all lanes, or a vector of them. An unsigned word is 32 bits, and then the bits that it shares
    with each row are added, to sums that start from 0.
    """
    is_bits = word == types.uint32

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        words = args[2] if isinstance(word, Vector) else repeat(builder, args[2], sums.lanes)
        step = functools.partial(_register_count if is_bits else _register_step, builder)
        return by_register(builder, step, _REGISTER_LANES, args[0], _as(builder, args[1], 32), words)

    kind = sums if isinstance(word, Vector) else word if is_bits else types.int32
    return sums(sums, Vector(types.uint8, 4 * sums.lanes), kind), emit


@operation
def dot_total(typing: Any, sums: Any) -> Any:
    """The dot products that `dot_step` has accumulated."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return (
            args[0]
            if HAS_BYTE_DOT
            else by_register(builder, functools.partial(_add_halves, builder), _REGISTER_LANES, args[0])
        )

    return sums(sums), emit


def _add_halves(builder: Any, sums: Any) -> Any:
    halves, sixteen = _as(builder, sums, 16), _constant(sums, 16)
    if AVX2:
        name = "llvm.x86.avx512.pmaddw.d.512" if AVX512 else "llvm.x86.avx2.pmadd.wd"
        return call_llvm(builder, name, sums.type, [halves, _constant(halves, 1)])
    return builder.add(builder.ashr(builder.shl(sums, sixteen), sixteen), builder.ashr(sums, sixteen))


@inline
def dot_start(low_total: int, high_total: int) -> np.int32:
    """The starting sum that cancels CODE_BIAS, from the totals of a query's first and second byte pairs."""
    if _SIGNED:
        return np.int32(0)
    if HAS_BYTE_DOT:
        return np.int32(-CODE_BIAS * (low_total + high_total))
    return np.int32((-CODE_BIAS * low_total) & 0xFFFF | (-CODE_BIAS * high_total) << 16)
