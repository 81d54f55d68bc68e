"""Raw pointers, as Numba's arrays carry reference counts and wrap negative indices.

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


_pointer_to = _Bounded if CHECKS_BOUNDS else types.CPointer


def _emit_pointer(builder: Any, start: Any, length: Any) -> Any:
    if not CHECKS_BOUNDS:
        return start
    return cgutils.make_anonymous_struct(builder, [start, length.type(0), length])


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


def emit_prefetch(builder: Any, pointer: Any, index: Any) -> None:
    """Emit a hint that `pointer[index]` will soon be read. It may lie outside the buffer."""
    int32 = ir.IntType(32)
    declared = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
    function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
    place = builder.bitcast(_emit_address(builder, pointer, index), cgutils.voidptr_t)
    builder.call(function, [place, int32(0), int32(2), int32(1)])


def _emit_entry(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return emit_access(context, builder, args[0], index)


@lower_builtin(operator.getitem, _Bounded, types.Integer)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_emit_entry(context, builder, signature, args))


@lower_builtin(operator.setitem, _Bounded, types.Integer, types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> None:
    builder.store(args[2], _emit_entry(context, builder, signature, args))


@primitive
def address(typing: Any, array: Any) -> Any:
    """A pointer to the whole of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = context.make_array(array)(context, builder, args[0])
        return _emit_pointer(builder, parts.data, parts.nitems)

    return _pointer_to(array.dtype)(array), generate


@primitive
def offset(typing: Any, pointer: Any, count: Any) -> Any:
    """`pointer + count`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not CHECKS_BOUNDS:
            return _emit_address(builder, *args)
        position = builder.add(builder.extract_value(args[0], 1), args[1])
        return builder.insert_value(args[0], position, 1)

    return pointer(pointer, types.intp), generate


@primitive
def prefetch(typing: Any, pointer: Any, index: Any) -> Any:
    """Start to bring `pointer[index]` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit_prefetch(builder, *args)
        return context.get_dummy_value()

    return types.void(pointer, types.intp), generate


def _is_named_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseNamedTuple)


def _with_pointers(kind: Any) -> Any:
    if _is_named_tuple(kind):
        return types.BaseTuple.from_types([*map(_with_pointers, kind)], kind.instance_class)
    if not isinstance(kind, types.Array):
        return kind
    return kind.dtype if isinstance(kind.dtype, types.Record) else _pointer_to(kind.dtype)


def _emit_pointers(context: Any, builder: Any, kind: Any, value: Any, row: Any) -> Any:
    if _is_named_tuple(kind):
        fields = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        values = [_emit_pointers(context, builder, own, field, row) for own, field in fields]
        return context.make_tuple(builder, _with_pointers(kind), values)
    if not isinstance(kind, types.Array):
        return value
    parts = context.make_array(kind)(context, builder, value)
    *rows, length = cgutils.unpack_tuple(builder, parts.shape, kind.ndim)
    start = parts.data
    if rows:
        own = builder.select(builder.icmp_signed("==", rows[0], row.type(1)), row.type(0), row)
        whole = _emit_pointer(builder, start, parts.nitems)
        start = emit_access(context, builder, whole, builder.mul(own, length))
    return start if isinstance(kind.dtype, types.Record) else _emit_pointer(builder, start, length)


@primitive
def pointers(typing: Any, arrays: Any, row: Any) -> Any:
    """The named tuple `arrays`, with a pointer in place of each array.

    A matrix gives its row `row`, or its only row. An array of one record gives that record.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _emit_pointers(context, builder, arrays, *args)

    return _with_pointers(arrays)(arrays, types.intp), generate


@intrinsic(prefer_literal=True)
def _replaced(typing: Any, fields: Any, name: Any, value: Any) -> Any:
    place = fields.fields.index(name.literal_value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], args[2], place)

    return fields(fields, name, fields[place]), generate


# `replaced(fields, "name", value)` is `fields._replace(name=value)`, which Numba lacks.
replaced: Any = _replaced
