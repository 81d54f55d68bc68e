"""Raw pointers, as Numba's arrays carry reference counts and wrap negative indices.

A complex buffer holds all its real parts and then all its imaginary parts, so that arithmetic on
its vectors needs no shuffles. A pointer into it is a pair of real pointers, its planes.

Where bounds are checked, a pointer also carries the extent of the buffer that it came from. Every
read and write, of a scalar or a vector, gets its address from `emit_access`.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model

from .target import CHECKS_BOUNDS

# Numba passes a primitive's first argument itself, which a type checker cannot know.
primitive: Callable[[Any], Any] = intrinsic


class _Bounded(types.CPointer):
    """The start of a buffer, a position in it, and its length."""


@register_model(_Bounded)
class _BoundedModel(models.StructModel):
    def __init__(self, manager: Any, kind: _Bounded) -> None:
        start = ("start", types.CPointer(kind.dtype))
        super().__init__(manager, kind, [start, ("position", types.intp), ("length", types.intp)])


class Planar(types.CPointer):
    """A pointer into a complex buffer of two planes."""


@register_model(Planar)
class _PlanarModel(models.StructModel):
    def __init__(self, manager: Any, kind: Planar) -> None:
        plane = pointer_type(kind.dtype.underlying_float)
        super().__init__(manager, kind, [("real", plane), ("imag", plane)])


def pointer_type(dtype: Any, planar: bool = True) -> Any:
    """Without `planar`, complex entries are pairs, as in the user's arrays."""
    if planar and isinstance(dtype, types.Complex):
        return Planar(dtype)
    return _Bounded(dtype) if CHECKS_BOUNDS else types.CPointer(dtype)


def emit_pointer(builder: Any, kind: Any, start: Any, length: Any) -> Any:
    """Emit a pointer of the type `kind` to the `length` entries at the address `start`."""
    if isinstance(kind, Planar):
        real = builder.gep(start, [ir.IntType(32)(0)] * 2)
        both = (real, builder.gep(real, [length]))
        return join(builder, [emit_pointer(builder, None, plane, length) for plane in both])
    if not CHECKS_BOUNDS:
        return start
    return cgutils.make_anonymous_struct(builder, [start, length.type(0), length])


def planes(builder: Any, kind: Any, pointer: Any) -> list[Any]:
    """The two planes of a planar pointer, or else the pointer itself."""
    return cgutils.unpack_tuple(builder, pointer, 2) if isinstance(kind, Planar) else [pointer]


def join(builder: Any, parts: list[Any]) -> Any:
    """Emit a pair of planes or of parts as one value. A single one stays as it is."""
    return cgutils.make_anonymous_struct(builder, parts) if len(parts) == 2 else parts[0]


def _emit_address(builder: Any, pointer: Any, index: Any) -> Any:
    if not CHECKS_BOUNDS:
        return builder.gep(pointer, [index])
    start, position, _ = cgutils.unpack_tuple(builder, pointer, 3)
    return builder.gep(start, [builder.add(position, index)])


def emit_access(context: Any, builder: Any, pointer: Any, index: Any, count: int = 1) -> Any:
    """Emit the address of `count` entries from `pointer[index]` on, to be read or written."""
    if CHECKS_BOUNDS:
        _, position, length = cgutils.unpack_tuple(builder, pointer, 3)
        first, last_start = builder.add(position, index), builder.sub(length, length.type(count))
        before = builder.icmp_signed("<", first, first.type(0))
        outside = builder.or_(before, builder.icmp_signed(">", first, last_start))
        with builder.if_then(outside, likely=False):
            message = f"the kernel's {context.fndesc.qualname} went outside a buffer"
            context.call_conv.return_user_exc(builder, IndexError, (message,))
    return _emit_address(builder, pointer, index)


def emit_prefetch(builder: Any, kind: Any, pointer: Any, index: Any) -> None:
    """Emit a hint that `pointer[index]` will soon be read. It may lie outside the buffer."""
    int32 = ir.IntType(32)
    declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
    function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
    for plane in planes(builder, kind, pointer):
        place = builder.bitcast(_emit_address(builder, plane, index), cgutils.voidptr_t)
        builder.call(function, [place, int32(0), int32(2), int32(1)])


def _emit_entry(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    own = planes(builder, signature.args[0], args[0])
    return [emit_access(context, builder, plane, index) for plane in own]


@lower_builtin(operator.getitem, _Bounded, types.Integer)
@lower_builtin(operator.getitem, Planar, types.Integer)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return join(builder, [*map(builder.load, _emit_entry(context, builder, signature, args))])


@lower_builtin(operator.setitem, _Bounded, types.Integer, types.Any)
@lower_builtin(operator.setitem, Planar, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> None:
    parts = planes(builder, signature.args[0], args[2])
    for part, place in zip(parts, _emit_entry(context, builder, signature, args), strict=True):
        builder.store(part, place)


@primitive
def address(typing: Any, array: Any) -> Any:
    """A pointer to the whole of a contiguous array."""
    kind = pointer_type(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = context.make_array(array)(context, builder, args[0])
        return emit_pointer(builder, kind, parts.data, parts.nitems)

    return kind(array), generate


def emit_offset(builder: Any, kind: Any, pointer: Any, count: Any) -> Any:
    """Emit `pointer + count`."""
    if isinstance(kind, Planar):
        own = planes(builder, kind, pointer)
        return join(builder, [emit_offset(builder, None, plane, count) for plane in own])
    if not CHECKS_BOUNDS:
        return _emit_address(builder, pointer, count)
    return builder.insert_value(pointer, builder.add(builder.extract_value(pointer, 1), count), 1)


@primitive
def offset(typing: Any, pointer: Any, count: Any) -> Any:
    """`pointer + count`."""
    return pointer(pointer, types.intp), lambda _, b, __, args: emit_offset(b, pointer, *args)


@primitive
def prefetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Start to bring `pointer[index]` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_prefetch(builder, pointer, *args)
        return context.get_dummy_value()

    return types.void(pointer, types.intp), generate
