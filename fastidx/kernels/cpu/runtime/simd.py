"""Explicit vectors for Numba kernels, as generic LLVM IR that compiles for any CPU.

A vector has 16 lanes unless a constant says otherwise; LLVM splits it over as many registers as it needs.
`+ - * /`, `& | ^ << >>` and comparisons work lane by lane, and a scalar operand is broadcast.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from fastidx.kernels.cpu.runtime.target import ARM, FEATURES

LANES = 16
I32 = ir.IntType(32)
USUAL_LANES = types.literal(LANES)


class Vector(types.Type):
    """Numba's type for some lanes of one scalar type."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """How such a vector is held in LLVM."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def operation(define: Callable[..., Any]) -> Any:
    """Make an intrinsic whose integer constants are known while it is typed.

    Numba keeps one implementation for each signature, so the code must follow from the returned signature alone.
    """
    return intrinsic(prefer_literal=True)(define)


def call_llvm(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


def pick_lanes(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes)))


def by_register(builder: Any, step: Callable[..., Any], lanes: int, *vectors: Any) -> Any:
    """Apply `step` to each register's worth of `lanes` of some vectors."""
    parts = [
        step(*(pick_lanes(builder, vector, vector, range(at, at + lanes)) for vector in vectors))
        for at in range(0, vectors[0].type.count, lanes)
    ]
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [pick_lanes(builder, low, high, range(2 * low.type.count)) for low, high in pairs]
    return parts[0]


def repeat(builder: Any, scalar: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, I32(0))
    return pick_lanes(builder, single, single, [0] * lanes)


def element_address(context: Any, builder: Any, memory_type: Any, memory: Any, index: Any, points_to: Any) -> Any:
    if isinstance(memory_type, types.Array):
        if memory_type.layout != "C":
            raise TypeError(f"vector memory must be C-contiguous, not {memory_type}")
        memory = context.make_array(memory_type)(context, builder, memory).data
    return builder.bitcast(builder.gep(memory, [index]), points_to.as_pointer())


def type_suffix(vector: Vector) -> str:
    return f"v{vector.lanes}{'f' if isinstance(vector.dtype, types.Float) else 'i'}{vector.dtype.bitwidth}"


def _as_vector(context: Any, builder: Any, value: Any, value_type: Any, vector: Vector) -> Any:
    if isinstance(value_type, Vector):
        return value
    return repeat(builder, context.cast(builder, value, value_type, vector.dtype), vector.lanes)


def as_operands(context: Any, builder: Any, values: Sequence[Any], value_types: Sequence[Any]) -> tuple[Vector, list]:
    vector = common_type(value_types)
    return vector, [_as_vector(context, builder, *pair, vector) for pair in zip(values, value_types, strict=True)]


def common_type(operand_types: Sequence[Any]) -> Vector:
    vectors = {operand for operand in operand_types if isinstance(operand, Vector)}
    if len(vectors) != 1:
        raise TypeError(f"operands must share one vector type, not {operand_types}")
    return vectors.pop()


@operation
def call_formula(typing: Any, address: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the function at a `compiler.formula_address`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(builder.inttoptr(args[0], function_type.as_pointer()), args[1:])

    return types.float64(types.int64, *[types.float64] * 3), emit


# Making and converting


@operation
def splat(typing: Any, scalar: Any, lanes: Any = USUAL_LANES) -> Any:
    vector = Vector(types.unliteral(scalar), lanes.literal_value)
    return vector(vector.dtype, lanes), lambda context, builder, sig, args: repeat(builder, args[0], vector.lanes)


@operation
def join(typing: Any, low: Any, high: Any) -> Any:
    """Two vectors as one of twice the lanes."""
    result = Vector(low.dtype, 2 * low.lanes)
    return result(low, low), lambda context, builder, sig, args: pick_lanes(
        builder, args[0], args[1], range(result.lanes)
    )


@operation
def lane_numbers(typing: Any) -> Any:
    """The int32 vector 0, 1, ... 15."""
    numbers = ir.Constant(ir.VectorType(I32, LANES), list(range(LANES)))
    return Vector(types.int32)(), lambda context, builder, sig, args: numbers


def _widen_half(builder: Any, bits: Any, lanes: int) -> Any:
    floats, words = ir.VectorType(ir.FloatType(), lanes), ir.VectorType(I32, lanes)
    if ARM or "f16c" in FEATURES:
        return builder.fpext(builder.bitcast(bits, ir.VectorType(ir.HalfType(), lanes)), floats)
    # Without the instruction LLVM would call a library function that the JIT cannot link.
    word = builder.zext(bits, words)
    shifted = builder.shl(builder.and_(word, words([0x7FFF] * lanes)), words([13] * lanes))
    finite = builder.bitcast(builder.fmul(builder.bitcast(shifted, floats), floats([2.0**112] * lanes)), words)
    special = builder.icmp_unsigned(">=", shifted, words([0x7C00 << 13] * lanes))
    magnitude = builder.select(special, builder.or_(shifted, words([0x7F800000] * lanes)), finite)
    sign = builder.shl(builder.lshr(word, words([15] * lanes)), words([31] * lanes))
    return builder.bitcast(builder.or_(magnitude, sign), floats)


@operation
def convert(typing: Any, vector: Any, dtype: Any) -> Any:
    """Convert each lane to a NumPy scalar type. Numba has no float16, so uint16 lanes are read as one."""
    result = Vector(dtype.instance_type, vector.lanes)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        value, old, new, kind = args[0], vector.dtype, result.dtype, context.get_value_type(result)
        if old == types.uint16:
            value, old = _widen_half(builder, value, vector.lanes), types.float32
        if old == new:
            return value
        if isinstance(old, types.Float):
            if isinstance(new, types.Float):
                return (builder.fpext if new.bitwidth > old.bitwidth else builder.fptrunc)(value, kind)
            return builder.fptosi(value, kind)
        if isinstance(new, types.Float):
            return (builder.sitofp if old.signed else builder.uitofp)(value, kind)
        if new.bitwidth <= old.bitwidth:
            return builder.trunc(value, kind)
        return (builder.sext if old.signed else builder.zext)(value, kind)

    return result(vector, dtype), emit


@operation
def reinterpret(typing: Any, vector: Any, dtype: Any) -> Any:
    """The same bits as lanes of another type."""
    result = Vector(dtype.instance_type, vector.lanes * vector.dtype.bitwidth // dtype.instance_type.bitwidth)
    return result(vector, dtype), lambda context, builder, sig, args: builder.bitcast(
        args[0], context.get_value_type(result)
    )


# Arithmetic


def _float_function(name: str) -> Any:
    def define(typing: Any, vector: Any) -> Any:
        return vector(vector), lambda context, builder, sig, args: call_llvm(
            builder, f"llvm.{name}.{type_suffix(vector)}", args[0].type, args
        )

    define.__name__ = define.__qualname__ = name
    return operation(define)


absolute, floor, rint, sqrt = map(_float_function, ("fabs", "floor", "rint", "sqrt"))


@operation
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """left * right + addend."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vector, operands = as_operands(context, builder, args, sig.args)
        return call_llvm(builder, f"llvm.fmuladd.{type_suffix(vector)}", operands[0].type, operands)

    return common_type([left, right, addend])(left, right, addend), emit


def _compare(builder: Any, dtype: Any, relation: str, left: Any, right: Any) -> Any:
    if isinstance(dtype, types.Float):
        return (builder.fcmp_unordered if relation == "!=" else builder.fcmp_ordered)(relation, left, right)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(relation, left, right)


def _extreme(name: str, relation: str) -> tuple[Any, Any]:
    """The lane-wise and the across-lanes form of a minimum or maximum. Against a NaN the second operand wins."""

    def better(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        return builder.select(_compare(builder, dtype, relation, left, right), left, right)

    def lanewise(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            vector, operands = as_operands(context, builder, args, sig.args)
            return better(builder, vector.dtype, *operands)

        return common_type([left, right])(left, right), emit

    lanewise.__name__ = lanewise.__qualname__ = name
    return operation(lanewise), _reduction(f"lane_{name}", better)


def _reduction(name: str, combine: Callable[..., Any]) -> Any:
    def define(typing: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
            value, lanes = args[0], vector.lanes
            while lanes > 1:
                lanes //= 2
                halves = [pick_lanes(builder, value, value, range(start, start + lanes)) for start in (0, lanes)]
                value = combine(builder, vector.dtype, *halves)
            return builder.extract_element(value, I32(0))

        return vector.dtype(vector), emit

    define.__name__ = define.__qualname__ = name
    return operation(define)


minimum, lane_min = _extreme("minimum", "<")
maximum, lane_max = _extreme("maximum", ">")
lane_sum = _reduction(
    "lane_sum",
    lambda builder, dtype, *halves: (builder.fadd if isinstance(dtype, types.Float) else builder.add)(*halves),
)


# Operators


def _define_operator(functions: Sequence[Any], emit_lanes: Callable[..., Any], gives_mask: bool = False) -> None:
    class Template(AbstractTemplate):
        """The types of an operator's result on vectors."""

        def generic(self, args: Any, kws: Any) -> Any:
            if len(args) != 2 or not any(isinstance(argument, Vector) for argument in args):
                return None
            vector = common_type(args)
            return signature(Vector(types.boolean, vector.lanes) if gives_mask else vector, *args)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        vector, operands = as_operands(context, builder, args, sig.args)
        return emit_lanes(builder, vector.dtype, *operands)

    for function in functions:
        infer_global(function)(Template)
        for operand_types in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *operand_types)(emit)


def _arithmetic(on_floats: str, on_signed: str, on_unsigned: str) -> Callable[..., Any]:
    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        on_integers = on_signed if getattr(dtype, "signed", False) else on_unsigned
        return getattr(builder, on_floats if isinstance(dtype, types.Float) else on_integers)(left, right)

    return emit


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, dtype, left, right: _compare(builder, dtype, relation, left, right)


for _name, _instructions in {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "truediv": ("fdiv", "sdiv", "udiv"),
    "and": ("", "and_", "and_"),
    "or": ("", "or_", "or_"),
    "xor": ("", "xor", "xor"),
    "lshift": ("", "shl", "shl"),
    "rshift": ("", "ashr", "lshr"),
}.items():
    _define_operator([getattr(operator, f"__{form}{_name}__") for form in ("", "i")], _arithmetic(*_instructions))

for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define_operator([getattr(operator, _name)], _comparison(_relation), gives_mask=True)
