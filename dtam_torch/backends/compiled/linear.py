"""Dense linear algebra on padded rows.

Every buffer is padded to whole vectors, and a routine may read and write that padding. It always
holds finite numbers, and zeros wherever it enters a sum.
"""

import math

from .routines import inlined, routine
from .simd import (
    Pointer,
    absolute,
    fma,
    lane_max,
    lane_sum,
    lanes,
    load,
    maximum,
    offset,
    splat,
    store,
)
from .tile import TILE, dot_tile


@inlined
def clear(values: Pointer, length: int) -> None:
    for i in range(0, length, lanes(values)):
        store(values, i, 0.0)


@inlined
def copy(source: Pointer, target: Pointer, length: int) -> None:
    for i in range(0, length, lanes(source)):
        store(target, i, load(source, i))


@inlined
def multiply(a: Pointer, b: Pointer, out: Pointer, length: int) -> None:
    for i in range(0, length, lanes(a)):
        store(out, i, load(a, i) * load(b, i))


@inlined
def dot(a: Pointer, b: Pointer, length: int) -> float:
    total = splat(a, 0.0)
    for i in range(0, length, lanes(a)):
        total = fma(load(a, i), load(b, i), total)
    return lane_sum(total)


@inlined
def peak(values: Pointer, length: int) -> float:
    largest = splat(values, 0.0)
    for i in range(0, length, lanes(values)):
        largest = maximum(absolute(load(values, i)), largest)
    return lane_max(largest)


@routine
def normalise(values: Pointer, length: int) -> float:
    """Scale to unit norm and return the norm, which is NaN if an entry is not finite."""
    largest = peak(values, length)
    if largest > 0:
        for i in range(0, length, lanes(values)):
            store(values, i, load(values, i) / largest)
    norm = math.sqrt(float(dot(values, values, length)))
    if norm > 0:
        for i in range(0, length, lanes(values)):
            store(values, i, load(values, i) * (1 / norm))
    return norm * largest


@inlined
def four_rows(matrix: Pointer, stride: int, first: int, stop: int) -> tuple:
    """Rows `first` onwards; the last one before `stop` is repeated to fill the tile."""
    last = stop - 1
    return (
        offset(matrix, stride * first),
        offset(matrix, stride * min(first + 1, last)),
        offset(matrix, stride * min(first + 2, last)),
        offset(matrix, stride * min(first + 3, last)),
    )


@inlined
def four_listed_rows(matrix: Pointer, stride: int, rows: Pointer, first: int, stop: int) -> tuple:
    """As `four_rows`, for the rows that `rows` lists."""
    last = stop - 1
    return (
        offset(matrix, stride * rows[first]),
        offset(matrix, stride * rows[min(first + 1, last)]),
        offset(matrix, stride * rows[min(first + 2, last)]),
        offset(matrix, stride * rows[min(first + 3, last)]),
    )


@routine
def subtract_rows(
    start: Pointer,
    matrix: Pointer,
    stride: int,
    rows: Pointer,
    weights: Pointer,
    count: int,
    out: Pointer,
    length: int,
) -> None:
    """`out = start − Σ weights[i] · matrix[rows[i]]`."""
    if count == 0:
        copy(start, out, length)
    for first in range(0, count, TILE):
        a, b, c, d = four_listed_rows(matrix, stride, rows, first, count)
        wa = splat(out, -weights[first])
        wb = splat(out, -weights[first + 1] if first + 1 < count else 0.0)
        wc = splat(out, -weights[first + 2] if first + 2 < count else 0.0)
        wd = splat(out, -weights[first + 3] if first + 3 < count else 0.0)
        for i in range(0, length, lanes(out)):
            total = fma(wb, load(b, i), fma(wa, load(a, i), load(start, i)))
            store(out, i, fma(wd, load(d, i), fma(wc, load(c, i), total)))
        start = out


@routine
def multiply_rows(
    matrix: Pointer,
    rows: Pointer,
    count: int,
    vectors: Pointer,
    picks: Pointer,
    pick_count: int,
    length: int,
    out: Pointer,
    out_stride: int,
    tile: Pointer,
) -> None:
    """`out[p, i] = vectors[p] · matrix[rows[i]]` for each `p` in `picks`; rows are `length` long.

    `count` is rounded up to a tile, whose extra entries repeat the last one.
    """
    for first in range(0, count, TILE):
        right = four_listed_rows(matrix, length, rows, first, count)
        ahead = four_listed_rows(matrix, length, rows, min(first + TILE, count - 1), count)
        for group in range(0, pick_count, TILE):
            left = four_listed_rows(vectors, length, picks, group, pick_count)
            if pick_count - group == 1:
                dot_tile((left[0],), right, ahead, length, tile)
            elif pick_count > 3 * TILE:  # Enough groups to fetch a row each.
                dot_tile(left, right, (ahead[group // TILE % TILE],), length, tile)
            else:
                dot_tile(left, right, ahead, length, tile)
            for p in range(min(TILE, pick_count - group)):
                target = offset(out, out_stride * picks[group + p] + first)
                source = offset(tile, TILE * p)
                target[0], target[1], target[2], target[3] = (
                    source[0],
                    source[1],
                    source[2],
                    source[3],
                )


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
    for first in range(start, stop, TILE):
        end = min(first + TILE, stop)
        for i in range(first, end):
            clear(offset(factor, stride * i), end)
        rows = four_rows(factor, stride, first, end)
        for column in range(0, end, TILE):
            dot_tile(rows, four_rows(factor, stride, column, end), (), column, tile)
            if column + TILE <= first:
                _solve_whole_tile(gram, factor, stride, inverse_pivots, first, end, column, tile)
                continue
            for i in range(max(first, column), end):
                row = offset(factor, stride * i)
                for j in range(column, min(column + TILE, i + 1)):
                    rest = gram[stride * i + j] - tile[TILE * (i - first) + j - column]
                    inner = column
                    while inner < j:
                        rest -= row[inner] * factor[stride * j + inner]
                        inner += 1
                    if j < i:
                        row[j] = rest * inverse_pivots[j]
                    elif rest > least_pivot:
                        inverse_pivots[i] = 1 / math.sqrt(rest)
                    else:
                        return False
    return True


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
    b0, c0, c1 = corner[stride], corner[2 * stride], corner[2 * stride + 1]
    d0, d1, d2 = corner[3 * stride], corner[3 * stride + 1], corner[3 * stride + 2]
    inverse = offset(inverse_pivots, column)
    i0, i1, i2, i3 = inverse[0], inverse[1], inverse[2], inverse[3]
    for i in range(first, end):
        given, known = (
            offset(gram, stride * i + column),
            offset(tile, TILE * (i - first)),
        )
        a = (given[0] - known[0]) * i0
        b = (given[1] - known[1] - a * b0) * i1
        c = (given[2] - known[2] - a * c0 - b * c1) * i2
        d = (given[3] - known[3] - a * d0 - b * d1 - c * d2) * i3
        row = offset(factor, stride * i + column)
        row[0], row[1], row[2], row[3] = a, b, c, d


@routine
def solve_lower(
    factor: Pointer,
    stride: int,
    inverse_pivots: Pointer,
    values: Pointer,
    start: int,
    stop: int,
) -> None:
    """Overwrite `values` with `L⁻¹ values`, of which the entries before `start` are done."""
    for i in range(start, stop):
        values[i] = (values[i] - dot(offset(factor, stride * i), values, i)) * inverse_pivots[i]


@routine
def solve_upper(
    factor: Pointer, stride: int, inverse_pivots: Pointer, values: Pointer, count: int
) -> None:
    """Overwrite `values` with `L⁻ᵀ values`."""
    for i in range(count - 1, 0, -1):
        weight, row = (
            splat(values, -values[i] * inverse_pivots[i]),
            offset(factor, stride * i),
        )
        for j in range(0, i, lanes(values)):
            store(values, j, fma(weight, load(row, j), load(values, j)))
    multiply(values, inverse_pivots, values, count)
