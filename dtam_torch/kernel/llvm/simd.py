"""Explicit SIMD vectors for Numba, whose vectoriser gives up on short loops.

LLVM lowers these vectors to whatever the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .pointers import emit_access, primitive
from .target import VECTOR_BYTES

Vector = Any


class VectorType(types.Type):
    """One register of floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"vector({dtype} x {self.lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit a vector of the given lanes, counted through `first` and then `second`."""
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, order)


def call_llvm(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call of an LLVM intrinsic whose arguments and result share one vector type."""
    kind = args[0].type
    bits = 32 if isinstance(kind.element, ir.FloatType) else 64
    declared = ir.FunctionType(kind, [kind] * len(args))
    full_name = f"llvm.{name}.v{kind.count}f{bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, full_name), args)


def emit_load(context: Any, builder: Any, pointer: Any, index: Any, kind: Any) -> Any:
    """Emit a read of the vector of the LLVM type `kind` at `pointer[index]`."""
    place = emit_access(context, builder, pointer, index, kind.count)
    return builder.load(builder.bitcast(place, kind.as_pointer()), align=1)


def emit_store(context: Any, builder: Any, pointer: Any, index: Any, vector: Any) -> None:
    """Emit a write of `vector` at `pointer[index]`."""
    place = emit_access(context, builder, pointer, index, vector.type.count)
    builder.store(vector, builder.bitcast(place, vector.type.as_pointer()), align=1)


def _as_vector(context: Any, builder: Any, value: Any, source: Any, target: VectorType) -> Any:
    if isinstance(source, VectorType):
        return value
    blank = ir.Constant(context.get_value_type(target), ir.Undefined)
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(blank, scalar, ir.IntType(32)(0))
    return shuffle(builder, first, blank, [0] * target.lanes)


def _lanewise(emit: Callable[..., Any], *operands: Any) -> Any:
    """The signature and code of an operation on vectors, among which a scalar fills every lane."""
    vector = next(kind for kind in operands if isinstance(kind, VectorType))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, vector) for pair in pairs))

    return vector(*operands), generate


def _define_operator(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def _typing(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, VectorType) else None

    @lower_builtin(symbol, VectorType, types.Any)
    def _lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        right = _as_vector(context, builder, args[1], signature.args[1], signature.args[0])
        return getattr(builder, instruction)(args[0], right)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _fold(emit: Callable[..., Any], vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while (count := value.type.count) > 1:
            halves = list(range(count // 2)), list(range(count // 2, count))
            value = emit(builder, *(shuffle(builder, value, value, half) for half in halves))
        return builder.extract_element(value, ir.IntType(32)(0))

    return vector.dtype(vector), generate


@primitive
def lanes(typing: Any, pointer: Any) -> Any:
    """How many of the pointer's floats fill a vector."""
    count = VectorType(pointer.dtype).lanes
    return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, count)


@primitive
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """The vector that starts at `pointer[index]`."""
    vector = VectorType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_load(context, builder, args[0], args[1], context.get_value_type(vector))

    return vector(pointer, types.intp), generate


@primitive
def store(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a scalar in every lane, from `pointer[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _as_vector(context, builder, args[2], value, VectorType(pointer.dtype))
        emit_store(context, builder, args[0], args[1], vector)
        return context.get_dummy_value()

    return types.void(pointer, types.intp, value), generate


@primitive
def splat(typing: Any, pointer: Any, value: Any) -> Any:
    """A vector of the pointer's precision with `value` in every lane."""
    vector = VectorType(pointer.dtype)
    return vector(pointer, value), lambda c, b, _, args: _as_vector(c, b, args[1], value, vector)


@primitive
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""
    return _lanewise(lambda builder, *args: call_llvm(builder, "fmuladd", *args), a, b, c)


@primitive
def absolute(typing: Any, a: Any) -> Any:
    """`|a|`."""
    return _lanewise(lambda builder, value: call_llvm(builder, "fabs", value), a)


@primitive
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of each pair."""
    return _lanewise(_larger, a, b)


@primitive
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair."""
    return _lanewise(_smaller, a, b)


@primitive
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `a > b`, and `otherwise` elsewhere."""

    def emit(builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", left, right), *choices)

    return _lanewise(emit, a, b, then, otherwise)


@primitive
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _fold(lambda builder, a, b: builder.fadd(a, b), vector)


@primitive
def lane_max(typing: Any, vector: Any) -> Any:
    """The largest lane."""
    return _fold(_larger, vector)


@primitive
def bits_at_least(typing: Any, vector: Any, bound: Any) -> Any:
    """An integer whose bit `i` says whether lane `i` is at least that of the vector `bound`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(vector.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(vector, bound), generate


@primitive
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest set bit, or the number of bits if none is set."""
    return bits(bits), lambda _, builder, __, args: builder.cttz(args[0], ir.IntType(1)(0))


@primitive
def count_bits(typing: Any, bits: Any) -> Any:
    """How many bits are set."""
    return bits(bits), lambda _, builder, __, args: builder.ctpop(args[0])
