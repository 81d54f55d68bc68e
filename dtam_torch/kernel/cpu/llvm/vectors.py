"""Explicit SIMD vectors for Numba, whose vectoriser gives up on short loops: types and memory.

LLVM lowers these vectors to whatever the processor has. While code is emitted, a value is a list
of parts: one if it is real, and two if it is complex.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from .pointers import Planar, emit_access, join, planes, primitive
from .target import VECTOR_BYTES

Vector = Any
Parts = list[Any]
# A run fills half of the registers, and divides the length of a padded row of A.
_RUN_REGISTERS, LONGEST_RUN = 8, 64


class VectorType(types.Type):
    """`lanes` real or complex numbers; by default each part fills one register."""

    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype, self.part = dtype, getattr(dtype, "underlying_float", dtype)
        self.parts = 1 if self.part == dtype else 2
        self.lanes = lanes or VECTOR_BYTES * 8 // self.part.bitwidth
        element = ir.FloatType() if self.part.bitwidth == 32 else ir.DoubleType()
        self.register = ir.VectorType(element, self.lanes)
        super().__init__(name=f"vector({dtype} x {self.lanes})")

    def with_parts(self, parts: int) -> "VectorType":
        """The real or the complex vector of this precision and length."""
        dtype = self.part if parts == 1 else getattr(types, f"complex{2 * self.part.bitwidth}")
        return VectorType(dtype, self.lanes)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        pair = ir.LiteralStructType([vector.register] * 2)
        super().__init__(manager, vector, vector.register if vector.parts == 1 else pair)


def part_count(kind: Any) -> int:
    """Two for a complex vector or scalar, and one for any other."""
    return 2 if isinstance(getattr(kind, "dtype", kind), types.Complex) else 1


def split(builder: Any, value: Any, kind: Any) -> Parts:
    return cgutils.unpack_tuple(builder, value, 2) if part_count(kind) == 2 else [value]


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit a vector of the given lanes, counted through `first` and then `second`."""
    order = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, order)


def spread(context: Any, builder: Any, value: Any, source: Any, like: VectorType) -> Parts:
    """Emit the parts of a vector, or of a scalar in every lane of a vector as long as `like`."""
    if isinstance(source, VectorType):
        return split(builder, value, source)
    scalar = context.cast(builder, value, source, like.with_parts(part_count(source)).dtype)
    blank = ir.Constant(like.register, ir.Undefined)
    firsts = (
        builder.insert_element(blank, part, ir.IntType(32)(0))
        for part in split(builder, scalar, source)
    )
    return [shuffle(builder, first, blank, [0] * like.lanes) for first in firsts]


def padded(parts: Parts, count: int) -> Parts:
    """`parts`, with an imaginary part of zero if `count` needs one."""
    return parts + [ir.Constant(parts[0].type, None)] * (count - len(parts))


def emit_load(
    context: Any, builder: Any, kind: Any, pointer: Any, index: Any, vector: VectorType
) -> Parts:
    """Emit a read of the `vector` at `pointer[index]`, where the pointer has the type `kind`."""
    interleaved = vector.parts == 2 and not isinstance(kind, Planar)
    register = ir.VectorType(vector.register.element, vector.lanes * (1 + interleaved))
    places = (
        emit_access(context, builder, plane, index, vector.lanes)
        for plane in planes(builder, kind, pointer)
    )
    parts = [
        builder.load(builder.bitcast(place, register.as_pointer()), align=1) for place in places
    ]
    if not interleaved:
        return parts
    (pairs,) = parts
    return [shuffle(builder, pairs, pairs, [*range(first, register.count, 2)]) for first in (0, 1)]


def emit_store(
    context: Any, builder: Any, kind: Any, pointer: Any, index: Any, parts: Parts
) -> None:
    """Emit a write of a vector at `pointer[index]`."""
    count = parts[0].type.count
    parts = padded(parts, part_count(kind))
    if len(parts) == 2 and not isinstance(kind, Planar):
        interleaved = [i + plane for i in range(count) for plane in (0, count)]
        parts = [shuffle(builder, parts[0], parts[1], interleaved)]
    for plane, part in zip(planes(builder, kind, pointer), parts, strict=True):
        place = emit_access(context, builder, plane, index, count)
        builder.store(part, builder.bitcast(place, part.type.as_pointer()), align=1)


def _run_of(dtype: Any) -> VectorType:
    one = VectorType(dtype)
    return VectorType(dtype, min(one.lanes * _RUN_REGISTERS // one.parts, LONGEST_RUN))


def constant_length(pointer: Any, vector: VectorType) -> Any:
    return types.intp(pointer), lambda context, *_: context.get_constant(types.intp, vector.lanes)


def _load(pointer: Any, vector: VectorType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return join(builder, emit_load(context, builder, pointer, args[0], args[1], vector))

    return vector(pointer, types.intp), generate


@primitive
def lanes(typing: Any, pointer: Any) -> Any:
    """How many of the pointer's entries fill a vector. It is the same for real and complex ones."""
    return constant_length(pointer, VectorType(pointer.dtype))


@primitive
def run_length(typing: Any, pointer: Any) -> Any:
    """How many of the pointer's entries fill a run: a vector of several registers."""
    return constant_length(pointer, _run_of(pointer.dtype))


@primitive
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """The vector that starts at `pointer[index]`."""
    return _load(pointer, VectorType(pointer.dtype))


@primitive
def load_run(typing: Any, pointer: Any, index: Any) -> Any:
    """The run that starts at `pointer[index]`."""
    return _load(pointer, _run_of(pointer.dtype))


@primitive
def store(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a scalar in every lane of one, from `pointer[index]` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = spread(context, builder, args[2], value, VectorType(pointer.dtype))
        emit_store(context, builder, pointer, args[0], args[1], parts)
        return context.get_dummy_value()

    return types.void(pointer, types.intp, value), generate


@primitive
def splat(typing: Any, pointer: Any, value: Any) -> Any:
    """A vector of the pointer's kind of entry, with `value` in every lane."""
    vector = VectorType(pointer.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return join(builder, padded(spread(context, builder, args[1], value, vector), vector.parts))

    return vector(pointer, value), generate
