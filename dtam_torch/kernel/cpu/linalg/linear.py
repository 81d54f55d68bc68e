"""Dense linear algebra on padded rows.

Every buffer is padded to whole vectors, and a routine may read and write that padding. It always
holds finite numbers, and zeros wherever it enters a sum.
"""

import math

from ..llvm.pointers import offset, prefetch
from ..llvm.routines import inlined, routine
from ..llvm.simd import conj, fma, lane_max, lane_sum, larger_part, maximum, real
from ..llvm.target import VECTOR_BYTES
from ..llvm.tile import TILE, dot_tile
from ..llvm.vectors import lanes, load, load_run, run_length, splat, store
from ..records import Pointer

# The hardware prefetcher follows only a few rows at once.
_ROWS_AT_ONCE = 8
# Up to this length, the rows of a whole support stay in the second-level cache.
SHORT_ROW = 2048
# Prefetching longer rows pays with AVX-512. With AVX2 it makes a solve a fifth slower.
_PREFETCHES = VECTOR_BYTES == 64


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
def dot(a: Pointer, b: Pointer, length: int) -> complex:
    """`Σ a · conj(b)`."""
    total = splat(a, 0.0)
    for i in range(0, length, lanes(a)):
        total = fma(load(a, i), conj(load(b, i)), total)
    return lane_sum(total)


@inlined
def energy(values: Pointer, length: int) -> float:
    return real(dot(values, values, length))


@inlined
def peak(values: Pointer, length: int) -> float:
    """The largest magnitude of a real or an imaginary part."""
    largest = real(splat(values, 0.0))
    for i in range(0, length, lanes(values)):
        largest = maximum(larger_part(load(values, i)), largest)
    return lane_max(largest)


@routine
def normalise(values: Pointer, length: int, stretch: float) -> float:
    """Divide by `stretch` times the norm and return that, or NaN if an entry is not finite."""
    norm, largest = math.sqrt(float(energy(values, length))), 1.0
    if not 1e-12 < norm < 1e12:  # The squares may have left the range of float32.
        largest = peak(values, length)
        if largest > 0:
            for i in range(0, length, lanes(values)):
                store(values, i, load(values, i) / largest)
        norm = math.sqrt(float(energy(values, length)))
    norm *= stretch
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
    runs = length - length % run_length(out)
    for first in range(0, max(count, 1), _ROWS_AT_ONCE):
        stop = min(first + _ROWS_AT_ONCE, count)
        for i in range(0, runs, run_length(out)):
            for row in range(first, stop if _PREFETCHES and length > SHORT_ROW else first):
                for j in range(0, run_length(out), lanes(out)):
                    prefetch(matrix, stride * rows[row] + i + 2 * run_length(out) + j)
            run = load_run(start, i)
            for row in range(first, stop):
                run = fma(load_run(matrix, stride * rows[row] + i), -weights[row], run)
            store(out, i, run)
        for i in range(runs, length, lanes(out)):
            total = load(start, i)
            for row in range(first, stop):
                total = fma(load(matrix, stride * rows[row] + i), -weights[row], total)
            store(out, i, total)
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
) -> None:
    """`out[p, i] = dot(vectors[p], matrix[rows[i]], length)` for each `p` in `picks`.

    `count` is rounded up to a tile, whose extra entries repeat the last one.
    """
    for first in range(0, count, TILE):
        right = four_listed_rows(matrix, length, rows, first, count)
        ahead = four_listed_rows(matrix, length, rows, min(first + TILE, count - 1), count)
        for group in range(0, pick_count, TILE):
            left = four_listed_rows(vectors, length, picks, group, pick_count)
            targets = four_listed_rows(offset(out, first), out_stride, picks, group, pick_count)
            if pick_count - group == 1:
                dot_tile((left[0],), right, ahead, length, (targets[0],))
            elif pick_count > 3 * TILE:  # Each group prefetches one row.
                dot_tile(left, right, (ahead[group // TILE % TILE],), length, targets)
            else:
                dot_tile(left, right, ahead, length, targets)
