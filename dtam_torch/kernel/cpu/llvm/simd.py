"""Arithmetic on vectors, real or complex. Among vectors, a scalar fills every lane."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from .pointers import join, primitive
from .vectors import Parts, VectorType, padded, part_count, shuffle, split, spread

Emit = Callable[..., Parts]


def _call_llvm(builder: Any, name: str, *args: Any) -> Any:
    """Emit a call of an LLVM intrinsic whose arguments and result share one type."""
    kind = args[0].type
    shape = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    bits = 32 if isinstance(getattr(kind, "element", kind), ir.FloatType) else 64
    declared = ir.FunctionType(kind, [kind] * len(args))
    full_name = f"llvm.{name}.{shape}f{bits}"
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, full_name), args)


def emit_fma(builder: Any, a: Parts, b: Parts, c: Parts | None = None) -> Parts:
    """Emit `a * b + c`, or `a * b`."""
    sums: Parts = [*(c or []), None, None][: max(len(a), len(b), len(c or []))]
    for i, left in enumerate(a):
        for j, right in enumerate(b):
            factor, total = builder.fneg(left) if i and j else left, sums[i ^ j]
            sums[i ^ j] = (
                builder.fmul(factor, right)
                if total is None
                else _call_llvm(builder, "fmuladd", factor, right, total)
            )
    return sums


def emit_conj(builder: Any, a: Parts) -> Parts:
    return [a[0], *map(builder.fneg, a[1:])]


def _lanewise(emit: Emit, *operands: Any) -> Any:
    """The signature and code of an operation whose result is complex if an operand is."""
    vector = next(kind for kind in operands if isinstance(kind, VectorType))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        operands = (spread(context, builder, *pair, vector) for pair in pairs)
        return join(builder, emit(builder, *operands))

    return vector.with_parts(max(map(part_count, operands)))(*operands), generate


def _define_operator(symbol: Any, emit: Emit) -> None:
    @type_callable(symbol)
    def _typing(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            is_vector = isinstance(left, VectorType)
            return _lanewise(emit, left, right)[0].return_type if is_vector else None

        return result

    @lower_builtin(symbol, VectorType, types.Any)
    def _lowering(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _lanewise(emit, *signature.args)[1](context, builder, signature, args)


def _by_parts(instruction: str) -> Emit:
    return lambda builder, a, b: [
        *map(getattr(builder, instruction), padded(a, len(b)), padded(b, len(a)))
    ]


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    (divisor,) = b
    return [builder.fdiv(part, divisor) for part in a]


_define_operator(operator.add, _by_parts("fadd"))
_define_operator(operator.sub, _by_parts("fsub"))
_define_operator(operator.mul, emit_fma)
_define_operator(operator.truediv, _divide)


def _if_above(builder: Any, a: Parts, b: Parts, then: Parts, otherwise: Parts) -> Parts:
    return [builder.select(builder.fcmp_ordered(">", *a, *b), *then, *otherwise)]


def _larger(builder: Any, a: Parts, b: Parts) -> Parts:
    return _if_above(builder, a, b, a, b)


def _unary(emit: Emit, kind: Any, to_real: bool) -> Any:
    """The signature and code of an operation on one vector, or on one scalar."""
    result = kind
    if to_real and part_count(kind) == 2:
        result = kind.with_parts(1) if isinstance(kind, VectorType) else kind.underlying_float
    return result(kind), lambda _, b, __, args: join(b, emit(b, split(b, args[0], kind)))


def _fold(emit: Emit, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = split(builder, args[0], vector)
        while (count := parts[0].type.count) > 1:
            halves = list(range(count // 2)), list(range(count // 2, count))
            parts = emit(
                builder, *([shuffle(builder, one, one, half) for one in parts] for half in halves)
            )
        return join(builder, [builder.extract_element(part, ir.IntType(32)(0)) for part in parts])

    return vector.dtype(vector), generate


@primitive
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`."""
    return _lanewise(emit_fma, a, b, c)


@primitive
def conj(typing: Any, a: Any) -> Any:
    """The conjugate of a vector or a scalar."""
    return _unary(emit_conj, a, to_real=False)


@primitive
def real(typing: Any, a: Any) -> Any:
    """The real part of a vector or a scalar."""
    return _unary(lambda _, parts: parts[:1], a, to_real=True)


@primitive
def absolute(typing: Any, a: Any) -> Any:
    """`|a|` of a vector or a scalar. A complex one is squared, so it must be in the unit scale."""

    def emit(builder: Any, parts: Parts) -> Parts:
        if len(parts) == 1:
            return [_call_llvm(builder, "fabs", *parts)]
        return [_call_llvm(builder, "sqrt", emit_fma(builder, parts, emit_conj(builder, parts))[0])]

    return _unary(emit, a, to_real=True)


@primitive
def larger_part(typing: Any, a: Any) -> Any:
    """The larger magnitude of the real and the imaginary part, which suits any scale."""

    def emit(builder: Any, parts: Parts) -> Parts:
        sizes = [[_call_llvm(builder, "fabs", part)] for part in parts]
        return _larger(builder, *sizes) if len(sizes) == 2 else sizes[0]

    return _unary(emit, a, to_real=True)


@primitive
def root(typing: Any, a: Any) -> Any:
    """The square root."""
    return _unary(lambda builder, parts: [_call_llvm(builder, "sqrt", *parts)], a, to_real=True)


@primitive
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of each pair."""
    return _lanewise(_larger, a, b)


@primitive
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair."""
    return _lanewise(lambda builder, p, q: _if_above(builder, q, p, p, q), a, b)


@primitive
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where `a > b`, and `otherwise` elsewhere."""
    return _lanewise(_if_above, a, b, then, otherwise)


@primitive
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _fold(_by_parts("fadd"), vector)


@primitive
def lane_max(typing: Any, vector: Any) -> Any:
    """The largest lane."""
    return _fold(_larger, vector)


@primitive
def bits_at_least(typing: Any, vector: Any, bound: Any) -> Any:
    """An integer whose bit `i` says whether lane `i` is at least `bound`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (level,) = spread(context, builder, args[1], bound, vector)
        reached = builder.fcmp_ordered(">=", args[0], level)
        bits = builder.bitcast(reached, ir.IntType(vector.lanes))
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
