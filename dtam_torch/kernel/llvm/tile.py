"""Operations on a small square that is held in registers.

Sixteen dot products at once are the one building block of every matrix product in the kernel. A
BLAS call costs more than these small products, and brings a thread pool of its own.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .pointers import emit_prefetch, primitive
from .simd import VectorType, call_llvm, emit_load, emit_store, shuffle
from .target import VECTOR_BYTES

TILE = 4
# Narrow vectors come with 16 registers, which hold only half a tile of sums.
_ROWS_PER_PASS = 4 if VECTOR_BYTES == 64 else 2


@primitive
def dot_tile(typing: Any, left: Any, right: Any, upcoming: Any, length: Any, out: Any) -> Any:
    """`out[4 i + j] = left[i] · right[j]` for up to four `left` and four `right` pointers.

    `length` is rounded up to whole vectors. The `upcoming` rows are prefetched meanwhile.
    """
    vector = VectorType(out.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        rows, columns, ahead = (cgutils.unpack_tuple(builder, pointers) for pointers in args[:3])
        sums = []
        for first in range(0, len(rows), _ROWS_PER_PASS):
            group = rows[first : first + _ROWS_PER_PASS]
            sums += _lanewise_sums(context, builder, group, columns, ahead, args[3], kind)
        sums += [ir.Constant(kind, None)] * (-len(sums) % kind.count)
        for number, totals in enumerate(_transposed_totals(builder, sums)):
            emit_store(context, builder, args[4], args[3].type(number * kind.count), totals)
        return context.get_dummy_value()

    return types.void(left, right, upcoming, types.intp, out), generate


def _lanewise_sums(
    context: Any, builder: Any, rows: Any, columns: Any, ahead: Any, length: Any, kind: Any
) -> list[Any]:
    zero = ir.Constant(kind, None)
    cells = [cgutils.alloca_once(builder, kind) for _ in range(len(rows) * TILE)]
    for cell in cells:
        builder.store(zero, cell)
    integer = length.type
    with cgutils.for_range_slice(builder, integer(0), length, integer(kind.count)) as (index, _):
        for pointer in ahead:
            emit_prefetch(builder, pointer, index)
        loaded = [emit_load(context, builder, row, index, kind) for row in rows]
        for j, column in enumerate(columns):
            b = emit_load(context, builder, column, index, kind)
            for i, a in enumerate(loaded):
                cell = cells[TILE * i + j]
                builder.store(call_llvm(builder, "fmuladd", a, b, builder.load(cell)), cell)
    return [builder.load(cell) for cell in cells]


def _transposed_totals(builder: Any, sums: list[Any]) -> list[Any]:
    """Add neighbouring lanes, two vectors into one, until each lane is the total of one vector."""
    count = sums[0].type.count
    even, odd = list(range(0, 2 * count, 2)), list(range(1, 2 * count, 2))
    for _ in range(count.bit_length() - 1):
        sums = [
            builder.fadd(shuffle(builder, a, b, even), shuffle(builder, a, b, odd))
            for a, b in zip(sums[::2], sums[1::2], strict=True)
        ]
    return sums


@primitive
def transpose_square(typing: Any, source: Any, source_stride: Any, target: Any, stride: Any) -> Any:
    """Copy a square that is one vector wide from `source` to `target`, transposed."""
    vector = VectorType(source.dtype)
    half = vector.lanes // 2
    interleaved = [lane + side for lane in range(half) for side in (0, vector.lanes)]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)

        def starts(step: Any) -> list[Any]:
            return [builder.mul(step, step.type(number)) for number in range(vector.lanes)]

        rows = [emit_load(context, builder, args[0], start, kind) for start in starts(args[1])]
        for _ in range(half.bit_length()):
            rows = [
                shuffle(builder, rows[i], rows[i + half], [lane + shift for lane in interleaved])
                for i in range(half)
                for shift in (0, half)
            ]
        for start, row in zip(starts(args[3]), rows, strict=True):
            emit_store(context, builder, args[2], start, row)
        return context.get_dummy_value()

    return types.void(source, types.intp, target, types.intp), generate
