"""A Cholesky factor that grows by rows, and solves with it. Rows are padded as in `linear`.

A stored Gram matrix is the conjugate of `AᴴA`. So with its factor `L`, `AᴴA = conj(L) Lᵀ`.
"""

import math

from ..llvm.pointers import offset
from ..llvm.routines import inlined, routine
from ..llvm.simd import conj, fma, real
from ..llvm.tile import TILE, dot_tile
from ..llvm.vectors import lanes, load, splat, store
from ..records import Pointer
from .linear import clear, dot, multiply

# Up to this size a row is quicker in scalars, as a vector waits for the scalars just written.
_SHORT = 10


@routine
def extend_cholesky(
    gram: Pointer,
    factor: Pointer,
    stride: int,
    inverse_pivots: Pointer,
    start: int,
    stop: int,
    least_pivot: float,
    tile: Pointer,
) -> bool:
    """Add rows `start` to `stop` of the factor; false if a squared pivot is below `least_pivot`.

    The factor holds zeros on and above its diagonal, so that dot products may run over.
    """
    if stop <= _SHORT:
        return _extend_in_scalars(gram, factor, stride, inverse_pivots, start, stop, least_pivot)
    sums = _four_rows(tile, TILE, 0, TILE)
    for first in range(start, stop, TILE):
        end = min(first + TILE, stop)
        for i in range(first, end):
            clear(offset(factor, stride * i), end)
        rows = _four_rows(factor, stride, first, end)
        for column in range(0, end, TILE):
            dot_tile(rows, _four_rows(factor, stride, column, end), (), column, sums)
            if column + TILE <= first:
                _solve_whole_tile(gram, factor, stride, inverse_pivots, first, end, column, tile)
                continue
            for i in range(max(first, column), end):
                row = offset(factor, stride * i)
                for j in range(column, min(column + TILE, i + 1)):
                    rest = gram[stride * i + j] - tile[TILE * (i - first) + j - column]
                    inner = column
                    while inner < j:
                        rest -= row[inner] * conj(factor[stride * j + inner])
                        inner += 1
                    if j < i:
                        row[j] = rest * inverse_pivots[j]
                    elif real(rest) > least_pivot:
                        inverse_pivots[i] = 1 / math.sqrt(real(rest))
                    else:
                        return False
    return True


@inlined
def _extend_in_scalars(
    gram: Pointer,
    factor: Pointer,
    stride: int,
    inverse_pivots: Pointer,
    start: int,
    stop: int,
    least_pivot: float,
) -> bool:
    for i in range(start, stop):
        row = offset(factor, stride * i)
        clear(row, stop)
        pivot = real(gram[(stride + 1) * i])
        for j in range(i):
            rest = gram[stride * i + j]
            for inner in range(j):
                rest -= row[inner] * conj(factor[stride * j + inner])
            row[j] = rest * inverse_pivots[j]
            pivot -= real(row[j] * conj(row[j]))
        if not pivot > least_pivot:
            return False
        inverse_pivots[i] = 1 / math.sqrt(pivot)
    return True


@inlined
def _four_rows(matrix: Pointer, stride: int, first: int, stop: int) -> tuple:
    """Rows `first` onwards; the last one before `stop` is repeated to fill the tile."""
    last = stop - 1
    return (
        offset(matrix, stride * first),
        offset(matrix, stride * min(first + 1, last)),
        offset(matrix, stride * min(first + 2, last)),
        offset(matrix, stride * min(first + 3, last)),
    )


@inlined
def _solve_whole_tile(
    gram: Pointer,
    factor: Pointer,
    stride: int,
    inverse_pivots: Pointer,
    first: int,
    end: int,
    column: int,
    tile: Pointer,
) -> None:
    corner = offset(factor, (stride + 1) * column)
    b0, c0, c1 = conj(corner[stride]), conj(corner[2 * stride]), conj(corner[2 * stride + 1])
    last = offset(corner, 3 * stride)
    d0, d1, d2 = conj(last[0]), conj(last[1]), conj(last[2])
    inverse = offset(inverse_pivots, column)
    i0, i1, i2, i3 = inverse[0], inverse[1], inverse[2], inverse[3]
    for i in range(first, end):
        given, known = offset(gram, stride * i + column), offset(tile, TILE * (i - first))
        a = (given[0] - known[0]) * i0
        b = (given[1] - known[1] - a * b0) * i1
        c = (given[2] - known[2] - a * c0 - b * c1) * i2
        d = (given[3] - known[3] - a * d0 - b * d1 - c * d2) * i3
        row = offset(factor, stride * i + column)
        row[0], row[1], row[2], row[3] = a, b, c, d


@routine
def solve_lower(
    factor: Pointer, stride: int, inverse_pivots: Pointer, values: Pointer, start: int, stop: int
) -> None:
    """Overwrite `values` with `conj(L)⁻¹ values`, of which the entries before `start` are done."""
    if stop <= _SHORT:
        for i in range(start, stop):
            rest = values[i]
            for j in range(i):
                rest -= values[j] * conj(factor[stride * i + j])
            values[i] = rest * inverse_pivots[i]
        return
    for i in range(start, stop):
        values[i] = (values[i] - dot(values, offset(factor, stride * i), i)) * inverse_pivots[i]


@routine
def solve_upper(
    factor: Pointer, stride: int, inverse_pivots: Pointer, values: Pointer, count: int
) -> None:
    """Overwrite `values` with `L⁻ᵀ values`."""
    if count <= _SHORT:
        for i in range(count - 1, -1, -1):
            rest = values[i]
            for j in range(count - 1, i, -1):
                rest -= values[j] * factor[stride * j + i]
            values[i] = rest * inverse_pivots[i]
        return
    for i in range(count - 1, 0, -1):
        weight, row = splat(values, -values[i] * inverse_pivots[i]), offset(factor, stride * i)
        for j in range(0, i, lanes(values)):
            store(values, j, fma(weight, load(row, j), load(values, j)))
    multiply(values, inverse_pivots, values, count)
