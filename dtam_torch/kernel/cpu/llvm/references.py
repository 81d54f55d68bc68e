"""Named tuples of pointers, passed by reference. Numba would copy every field at every call."""

from typing import Any

from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate

from ..records import INTERLEAVED
from .pointers import emit_access, emit_pointer, join, planes, pointer_type, primitive


class Reference(types.Type):
    """The address of a named tuple, whose fields can be read and set."""

    def __init__(self, fields: Any) -> None:
        self.fields = fields
        super().__init__(name=f"reference({fields})")


@extending.register_model(Reference)
class _ReferenceModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.fields).get_value_type().as_pointer())


def _is_named_tuple(kind: Any) -> bool:
    return isinstance(kind, types.BaseNamedTuple)


_Template: Any = AttributeTemplate


@extending.infer_getattr
class _Fields(_Template):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        kind = reference.fields[reference.fields.fields.index(name)]
        return Reference(kind) if _is_named_tuple(kind) else kind


def _emit_field(builder: Any, reference: Reference, value: Any, name: str) -> tuple[Any, Any]:
    place = reference.fields.fields.index(name)
    return reference.fields[place], cgutils.gep_inbounds(builder, value, 0, place)


@extending.lower_getattr_generic(Reference)
def _get(context: Any, builder: Any, reference: Reference, value: Any, name: str) -> Any:
    kind, field = _emit_field(builder, reference, value, name)
    return field if _is_named_tuple(kind) else builder.load(field)


@extending.lower_setattr_generic(Reference)
def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    builder.store(args[1], _emit_field(builder, signature.args[0], args[0], name)[1])


def _with_pointers(kind: Any, annotation: Any = None) -> Any:
    if _is_named_tuple(kind):
        own = kind.instance_class
        fields = map(_with_pointers, kind, own.__annotations__.values())
        return types.BaseTuple.from_types([*fields], own)
    if not isinstance(kind, types.Array):
        return kind
    if isinstance(kind.dtype, types.Record):
        return kind.dtype
    return pointer_type(kind.dtype, INTERLEAVED not in getattr(annotation, "__metadata__", ()))


def _emit_pointers(context: Any, builder: Any, kind: Any, target: Any, value: Any, row: Any) -> Any:
    if _is_named_tuple(kind):
        fields = zip(kind, target, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        values = [_emit_pointers(context, builder, *field, row) for field in fields]
        return context.make_tuple(builder, target, values)
    if not isinstance(kind, types.Array):
        return value
    parts = context.make_array(kind)(context, builder, value)
    *rows, length = cgutils.unpack_tuple(builder, parts.shape, kind.ndim)
    if not rows and isinstance(target, types.Record):
        return parts.data
    if not rows:
        return emit_pointer(builder, target, parts.data, length)
    row = builder.select(builder.icmp_signed("==", rows[0], row.type(1)), row.type(0), row)
    whole = emit_pointer(builder, target, parts.data, parts.nitems)
    starts = [
        emit_access(context, builder, plane, builder.mul(row, length))
        for plane in planes(builder, target, whole)
    ]
    if isinstance(target, types.Record):
        return starts[0]
    return join(builder, [emit_pointer(builder, None, start, length) for start in starts])


@primitive
def pointers(typing: Any, arrays: Any, row: Any) -> Any:
    """The named tuple `arrays`, with a pointer in place of each array.

    A matrix gives its row `row`, or its only row. An array of one record gives that record. The
    result lives until the caller returns, or runs the same call again.
    """
    fields = _with_pointers(arrays)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _emit_pointers(context, builder, arrays, fields, *args)
        return cgutils.alloca_once_value(builder, value)

    return Reference(fields)(arrays, types.intp), generate
