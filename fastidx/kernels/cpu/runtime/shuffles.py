"""Vector operations that move values between lanes, between widths, or between lanes and scattered memory."""

import functools
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastidx.kernels.cpu.runtime.simd import (
    I32,
    LANES,
    Vector,
    by_register,
    call_llvm,
    element_address,
    operation,
    pick_lanes,
    repeat,
)
from fastidx.kernels.cpu.runtime.target import ARM, AVX2, AVX512

_I64 = ir.IntType(64)
_FLOATS = Vector(types.float32)
_SQUARE = types.UniTuple(_FLOATS, LANES)


def _interleave(width: int, group: int, half: int) -> list[int]:
    """Alternate runs of `width` lanes of two vectors, taken from one half of each `group` of lanes."""
    return [
        source + start + half * group // 2 + run + lane
        for start in range(0, LANES, group)
        for run in range(0, group // 2, width)
        for source in (0, LANES)
        for lane in range(width)
    ]


def _transpose(builder: Any, vectors: list[Any]) -> list[Any]:
    """Two rounds inside each four lanes, then two on whole fours: one instruction for each shuffle on AVX-512."""
    within = [_interleave(1, 4, half) for half in (0, 1)]
    across = [[four * 4 + lane for four in range(half, 8, 2) for lane in range(4)] for half in (0, 1)]
    for distance, patterns in ((2, within), (1, within), (4, across), (8, across)):
        vectors = [
            pick_lanes(builder, vectors[at & ~distance], vectors[at | distance], patterns[bool(at & distance)])
            for at in range(LANES)
        ]
    return vectors


def _row_addresses(context: Any, builder: Any, memory_type: Any, memory: Any, first: Any, stride: Any) -> list[Any]:
    kind = context.get_value_type(_FLOATS)
    indices = [builder.add(first, builder.mul(stride, stride.type(row))) for row in range(LANES)]
    return [element_address(context, builder, memory_type, memory, index, kind) for index in indices]


@operation
def load_columns(typing: Any, memory: Any, index: Any, stride: Any) -> Any:
    """The 16 columns of a square of float32 whose rows lie `stride` apart."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        rows = [builder.load(address, align=1) for address in _row_addresses(context, builder, memory, *args)]
        return context.make_tuple(builder, _SQUARE, _transpose(builder, rows))

    return _SQUARE(memory, types.intp, types.intp), emit


@operation
def store_square(typing: Any, memory: Any, index: Any, stride: Any, vectors: Any) -> Any:
    """Store 16 vectors `stride` apart."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        addresses = _row_addresses(context, builder, memory, *args[:3])
        for vector, address in zip(cgutils.unpack_tuple(builder, args[3]), addresses, strict=True):
            builder.store(vector, address, align=1)

    return types.void(memory, types.intp, types.intp, _SQUARE), emit


@operation
def add_at(typing: Any, addresses: Any, index: Any, vectors: Any) -> Any:
    """Add each of 16 vectors, in order, to the memory at the next of some int64 addresses."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> None:
        values = cgutils.unpack_tuple(builder, args[2])
        # A load may have to wait for the address of every store before it. Reading eight addresses ahead of their
        # stores keeps that wait from chaining one addition to the next.
        for first in (0, 8):
            places = [builder.add(args[1], args[1].type(first + number)) for number in range(8)]
            words = [builder.load(element_address(context, builder, addresses, args[0], at, _I64)) for at in places]
            for word, vector in zip(words, values[first:], strict=False):
                target = builder.inttoptr(word, vector.type.as_pointer())
                builder.store(builder.fadd(builder.load(target, align=4), vector), target, align=4)

    return types.void(addresses, types.intp, _SQUARE), emit


@operation
def lane_butterflies(typing: Any, vector: Any) -> Any:
    """The Walsh-Hadamard transform of the 16 lanes: a shuffle and a multiply-add for each stage."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value = args[0]
        for distance in (1, 2, 4, 8):
            partner = pick_lanes(builder, value, value, [lane ^ distance for lane in range(LANES)])
            signs = value.type([-1.0 if lane & distance else 1.0 for lane in range(LANES)])
            value = call_llvm(builder, f"llvm.fmuladd.v{LANES}f32", value.type, [value, signs, partner])
        return value

    return _FLOATS(_FLOATS), emit


@operation
def gather(typing: Any, memory: Any, indices: Any) -> Any:
    """The 32-bit value at each of 16 indices."""
    result = Vector(memory.dtype)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        kind, words = context.get_value_type(result), ir.VectorType(_I64, LANES)
        first = element_address(context, builder, memory, args[0], I32(0), kind.element)
        offsets = builder.mul(builder.sext(args[1], words), words([4] * LANES))
        addresses = builder.add(repeat(builder, builder.ptrtoint(first, words.element), LANES), offsets)
        pointers = builder.inttoptr(addresses, ir.VectorType(first.type, LANES))
        every_lane = ir.VectorType(ir.IntType(1), LANES)([1] * LANES)
        name = f"llvm.masked.gather.v{LANES}{kind.element.intrinsic_name}.v{LANES}p0"
        return call_llvm(builder, name, kind, [pointers, I32(4), every_lane, ir.Constant(kind, None)])

    return result(memory, indices), emit


@operation
def shifted_up(typing: Any, below: Any, vector: Any) -> Any:
    """The last lane of `below`, and then all but the last of `vector`."""
    return vector(vector, vector), lambda context, builder, sig, args: pick_lanes(
        builder, args[0], args[1], range(vector.lanes - 1, 2 * vector.lanes - 1)
    )


@operation
def four_times(typing: Any, vector: Any) -> Any:
    """Four copies of a vector end to end, which all stay in its register."""
    return Vector(vector.dtype, 4 * vector.lanes)(vector), lambda context, builder, sig, args: pick_lanes(
        builder, args[0], args[0], list(range(vector.lanes)) * 4
    )


@operation
def load_like(typing: Any, memory: Any, index: Any, model: Any) -> Any:
    """Load as many lanes as another vector has, so that one helper serves several widths."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(element_address(context, builder, memory, args[0], args[1], args[2].type), align=1)

    return model(memory, types.intp, model), emit


@operation
def add_halves(typing: Any, vector: Any) -> Any:
    """The first half of some integer lanes, plus the second."""
    half = Vector(vector.dtype, vector.lanes // 2)
    return half(vector), lambda context, builder, sig, args: builder.add(
        *(pick_lanes(builder, args[0], args[0], range(at, at + half.lanes)) for at in (0, half.lanes))
    )


def _look_up_register(builder: Any, tables: Any, numbers: Any) -> Any:
    if AVX2 or ARM:
        name = "aarch64.neon.tbl1.v16i8" if ARM else "x86.avx512.pshuf.b.512" if AVX512 else "x86.avx2.pshuf.b"
        return call_llvm(builder, f"llvm.{name}", tables.type, [tables, numbers])
    found = tables
    for lane in map(I32, range(LANES)):
        entry = builder.extract_element(tables, builder.extract_element(numbers, lane))
        found = builder.insert_element(found, entry, lane)
    return found


@operation
def look_up(typing: Any, tables: Any, numbers: Any) -> Any:
    """Each 16 bytes are a table, in which the 16 numbers beside them are looked up. Those are below 16."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        lanes = 64 if AVX512 else 32 if AVX2 else LANES
        return by_register(builder, functools.partial(_look_up_register, builder), lanes, *args)

    return tables(tables, numbers), emit
