"""Operations on a small square that is held in registers.

`dot_tile` and `outer_tile` are the inner loops of every matrix product in the kernel. A BLAS call
costs more than the small products, and brings a thread pool of its own.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .pointers import emit_prefetch, primitive
from .simd import emit_conj, emit_fma
from .target import VECTOR_BYTES
from .vectors import Parts, VectorType, constant_length, emit_load, emit_store, shuffle

TILE = 4
# Narrow vectors come with 16 registers, which hold only half a tile of real sums.
_SUMS_PER_PASS = 16 if VECTOR_BYTES == 64 else 8


@primitive
def dot_tile(typing: Any, left: Any, right: Any, upcoming: Any, length: Any, out: Any) -> Any:
    """`out[i][j] = dot(left[i], right[j])` for up to four `left` and four `right` pointers.

    `length` is rounded up to whole vectors. The `upcoming` rows are prefetched meanwhile.
    """
    kind = right.dtype
    per_pass = _SUMS_PER_PASS // (TILE * VectorType(kind.dtype).parts)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, columns, ahead, targets = (
            cgutils.unpack_tuple(builder, args[i]) for i in (0, 1, 2, 4)
        )
        for first in range(0, len(rows), per_pass):
            group = slice(first, first + per_pass)
            sums = _lanewise_sums(context, builder, kind, rows[group], columns, ahead, args[3])
            for target, four in zip(targets[group], sums, strict=True):
                totals = [_four_totals(builder, *part) for part in zip(*four, strict=True)]
                emit_store(context, builder, kind, target, args[3].type(0), totals)
            ahead = []
        return context.get_dummy_value()

    return types.void(left, right, upcoming, types.intp, out), generate


def _lanewise_sums(
    context: Any, builder: Any, kind: Any, rows: Any, columns: Any, ahead: Any, length: Any
) -> list[list[Parts]]:
    vector, integer = VectorType(kind.dtype), length.type
    cells = [[_zero_cells(builder, vector) for _ in columns] for _ in rows]
    with cgutils.for_range_slice(builder, integer(0), length, integer(vector.lanes)) as (index, _):
        for pointer in ahead:
            emit_prefetch(builder, kind, pointer, index)
        loaded = [emit_load(context, builder, kind, row, index, vector) for row in rows]
        for j, column in enumerate(columns):
            b = emit_conj(builder, emit_load(context, builder, kind, column, index, vector))
            for a, own in zip(loaded, cells, strict=True):
                _accumulate(builder, a, b, own[j])
    return [[[*map(builder.load, parts)] for parts in own] for own in cells]


def _zero_cells(builder: Any, vector: VectorType) -> Parts:
    """Emit a variable for each part of a sum. LLVM keeps these in registers."""
    zero = ir.Constant(vector.register, None)
    return [cgutils.alloca_once_value(builder, zero) for _ in range(vector.parts)]


def _accumulate(builder: Any, a: Parts, b: Parts, cells: Parts) -> None:
    """Emit `cells += a * b`."""
    for part, cell in zip(emit_fma(builder, a, b, [*map(builder.load, cells)]), cells, strict=True):
        builder.store(part, cell)


def _four_totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of the lanes of four vectors, by shuffles that each take one instruction."""
    count = a.type.count

    def mixed(first: Any, second: Any, picks: tuple[int, ...], shift: int) -> Any:
        order = [group + pick for group in range(0, count, TILE) for pick in picks]
        terms = (
            shuffle(builder, first, second, [lane + by for lane in order]) for by in (0, shift)
        )
        return builder.fadd(*terms)

    near, far = (1, 2) if isinstance(a.type.element, ir.FloatType) else (2, 1)
    ab, cd = (mixed(*pair, (0, count, near, count + near), far) for pair in ((a, b), (c, d)))
    totals = mixed(ab, cd, (0, 1, count, count + 1), 2)
    while (count := totals.type.count) > TILE:
        halves = list(range(count // 2)), list(range(count // 2, count))
        totals = builder.fadd(*(shuffle(builder, totals, totals, half) for half in halves))
    return totals


def _strip(dtype: Any) -> VectorType:
    """A row of `outer_tile`'s sums. Six of them take three quarters of the registers."""
    one = VectorType(dtype)
    return VectorType(dtype, one.lanes * _SUMS_PER_PASS // (TILE * one.parts))


@primitive
def strip_width(typing: Any, pointer: Any) -> Any:
    """The number of columns that `outer_tile` takes."""
    return constant_length(pointer, _strip(pointer.dtype))


@primitive
def outer_tile(
    typing: Any, left: Any, strip: Any, depth: Any, ahead: Any, step: Any, out: Any, adds: Any
) -> Any:
    """`out[i][j] = Σ left[i][t] · conj(strip[t, j])` over `t < depth`, for six `left` pointers.

    With `adds`, the sums are added to `out`. Turn `t` prefetches `ahead[step · t]`.
    """
    wide, dtype = _strip(strip.dtype), strip.dtype

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows, targets = (cgutils.unpack_tuple(builder, args[i]) for i in (0, 5))
        integer = args[2].type
        cells = [_zero_cells(builder, wide) for _ in rows]
        load = partial(emit_load, context, builder, strip)
        with cgutils.for_range(builder, args[2]) as loop:
            emit_prefetch(builder, strip, args[3], builder.mul(loop.index, args[4]))
            place = builder.mul(loop.index, integer(wide.lanes))
            right = emit_conj(builder, load(args[1], place, wide))
            for row, own in zip(rows, cells, strict=True):
                entry = load(row, loop.index, VectorType(dtype, 1))
                entry = [shuffle(builder, part, part, [0] * wide.lanes) for part in entry]
                _accumulate(builder, entry, right, own)
        with builder.if_then(args[6]):  # All loads precede the stores, as a target may repeat.
            for target, own in zip(targets, cells, strict=True):
                for part, cell in zip(load(target, integer(0), wide), own, strict=True):
                    builder.store(builder.fadd(part, builder.load(cell)), cell)
        for target, own in zip(targets, cells, strict=True):
            emit_store(context, builder, strip, target, integer(0), [*map(builder.load, own)])
        return context.get_dummy_value()

    return types.void(left, strip, types.intp, ahead, types.intp, out, types.boolean), generate


@primitive
def transpose_square(typing: Any, source: Any, source_stride: Any, target: Any, stride: Any) -> Any:
    """Copy a square that is one vector wide from `source` to `target`, transposed."""
    vector = VectorType(source.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def starts(step: Any) -> list[Any]:
            return [builder.mul(step, step.type(number)) for number in range(vector.lanes)]

        rows = [emit_load(context, builder, source, args[0], at, vector) for at in starts(args[1])]
        parts = [_transposed(builder, part) for part in zip(*rows, strict=True)]
        for start, *row in zip(starts(args[3]), *parts, strict=True):
            emit_store(context, builder, target, args[2], start, row)
        return context.get_dummy_value()

    return types.void(source, types.intp, target, types.intp), generate


def _transposed(builder: Any, rows: Any) -> list[Any]:
    half = len(rows) // 2
    interleaved = [lane + side for lane in range(half) for side in (0, len(rows))]
    for _ in range(half.bit_length()):
        rows = [
            shuffle(builder, rows[i], rows[i + half], [lane + shift for lane in interleaved])
            for i in range(half)
            for shift in (0, half)
        ]
    return rows
