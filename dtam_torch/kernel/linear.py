"""Dense linear algebra on padded rows.

Every buffer is padded to whole vectors, and a routine may read and write that padding. It always
holds finite numbers, and zeros wherever it enters a sum.
"""

import math

from .llvm.pointers import offset
from .llvm.routines import inlined, routine
from .llvm.simd import absolute, fma, lane_max, lane_sum, lanes, load, maximum, splat, store
from .llvm.tile import TILE, dot_tile
from .records import Pointer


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
    norm, largest = math.sqrt(float(dot(values, values, length))), 1.0
    if not 1e-12 < norm < 1e12:  # The squares may have left the range of float32.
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
def four_listed_rows(matrix: Pointer, stride: int, rows: Pointer, first: int, stop: int) -> tuple:
    """The rows that `rows` lists from `first` on; the last before `stop` fills the tile."""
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
