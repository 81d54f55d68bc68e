"""A least-squares fit that columns enter and leave by pivoting.

Each row of the tableau stands for a vector `v`: it holds `Aᴴv`, and then the coefficients of the
held columns in `v`. The first rows are the snapshots' residuals, whose coefficients are `−x`. The
others are the dual basis of the held columns, whose coefficients are the inverse Gram matrix `H`.
`outside` is each column's squared distance from their span, or NaN if it is held or zero.
"""

import math

from ..numerics.tableau import MOST_REFINEMENTS
from .exchange_records import Search
from .linear import copy, dot, energy, multiply, multiply_rows, subtract_rows
from .llvm.atomics import add, read
from .llvm.pointers import offset
from .llvm.routines import inlined, routine
from .llvm.simd import conj, fma, if_above, real
from .llvm.vectors import Vector, lanes, load, splat, store
from .records import Pointer


@inlined
def row_of(s: Search, number: int) -> Pointer:
    return offset(s.tableau, s.book.stride * number)


@inlined
def dual(s: Search, slot: int) -> Pointer:
    return row_of(s, s.book.snapshots + slot)


@inlined
def _atoms(s: Search) -> Pointer:
    return offset(s.atoms, s.book.matrix_size * s.book.sample)


@routine
def correlate(
    s: Search, vectors: Pointer, picks: Pointer, count: int, out: Pointer, stride: int
) -> None:
    """Row `p` of `out` becomes `Aᴴ` times row `p` of `vectors`, for `count` of the `picks`."""
    book = s.book
    length = book.column_length
    multiply_rows(_atoms(s), s.counting, book.columns, vectors, picks, count, length, out, stride)
    if book.masked:
        for i in range(count):
            row = offset(out, stride * picks[i])
            multiply(row, s.scale, row, book.columns)


@routine
def fill_table(s: Search, columns: Pointer, count: int) -> None:
    """Compute these rows of a whole table in one pass over `A`. Threads may do so twice."""
    absent = 0
    for i in range(count):
        if not read(offset(s.tags, columns[i])):
            s.missing[absent] = columns[i]
            absent += 1
    if absent:
        correlate(s, s.atoms, s.missing, absent, s.table, s.book.table_stride)
    for i in range(absent):
        add(offset(s.tags, s.missing[i]), 1)


@inlined
def _gram_row(s: Search, column: int) -> Pointer:
    book = s.book
    place, tag = column & book.table_mask, 1 + column + book.n * book.own * book.sample
    row = offset(s.table, book.table_stride * place)
    if book.whole:
        if not read(offset(s.tags, column)):
            fill_table(s, offset(s.counting, column), 1)
    elif s.tags[place] != tag:
        atom = offset(_atoms(s), book.column_length * column)
        for i in range(0, book.column_length, lanes(atom)):
            store(s.residual, i, load(atom, i) * load(s.mask, i) * s.scale[column])
        correlate(s, s.residual, s.counting, 1, row, 0)
        s.tags[place] = tag
    return row


@routine
def empty(s: Search) -> None:
    """Start from no columns."""
    book = s.book
    for snapshot in range(book.snapshots):
        row = row_of(s, snapshot)
        copy(offset(s.correlations, book.columns * (book.first_row + snapshot)), row, book.columns)
        copy(s.zeros, offset(row, book.columns), book.slots)
    for j in range(0, book.columns, lanes(s.scale)):
        store(s.outside, j, if_above(load(s.scale, j), 0.0, 1.0, math.nan))
    book.size, book.wear = 0, 0.0
    book.misfit = book.measured = book.energy


@routine
def enter(s: Search, column: int, orthonormal: bool) -> bool:
    """Add a column, unless it depends on the others.

    While the tableau is being built its basis is `orthonormal`, which is cheaper and more exact.
    """
    book = s.book
    size, columns, stride = book.size, book.columns, book.stride
    gram, basis, new = _gram_row(s, column), dual(s, 0), dual(s, size)
    for i in range(size):
        s.weights[i] = conj(basis[stride * i + column]) if orthonormal else gram[s.held[i]]
    # The part of the column that lies outside the span.
    own = offset(new, columns)
    subtract_rows(
        s.zeros, offset(basis, columns), stride, s.counting, s.weights, size, own, book.slots
    )
    spread = 1 + energy(own, size)
    subtract_rows(gram, basis, stride, s.counting, s.weights, size, new, columns)
    own[size], pivot = 1, real(new[column])
    if not (pivot > book.least_pivot * spread and s.outside[column] > book.least_pivot):
        s.outside[column] *= 0
        return False
    inverse = 1 / pivot
    for snapshot in range(book.snapshots):
        slope = row_of(s, snapshot)[column]
        book.misfit -= real(slope * conj(slope)) * inverse
    _eliminate(s, new, column, book.snapshots + (0 if orthonormal else size), inverse)
    factor = splat(s.outside, math.sqrt(inverse) if orthonormal else inverse)
    _shift_outside(s, new, -inverse, factor)
    for j in range(0, book.slots, lanes(own)):
        store(own, j, load(own, j) * factor)
    s.held[size], s.outside[column] = column, math.nan
    book.size, book.wear = size + 1, max(book.wear, spread * inverse)
    return True


@routine
def leave(s: Search, slot: int) -> None:
    """Drop the column in `slot`, which the last one then takes."""
    book = s.book
    last, columns, old = book.size - 1, book.columns, dual(s, book.size)
    copy(dual(s, slot), old, columns + book.slots)
    copy(dual(s, last), dual(s, slot), columns + book.slots)
    inflation = real(old[columns + slot])
    inverse = 1 / inflation
    for snapshot in range(book.snapshots):
        value = row_of(s, snapshot)[columns + slot]
        book.misfit += real(value * conj(value)) * inverse
    _eliminate(s, old, columns + slot, book.snapshots + last, inverse)
    _shift_outside(s, old, inverse, splat(s.outside, 1.0))
    for number in range(book.snapshots + last):
        own = offset(row_of(s, number), columns)
        own[slot] = own[last]
        own[last] = 0
    s.outside[s.held[slot]] = inverse
    s.held[slot], s.feasible[slot] = s.held[last], s.feasible[last]
    book.size, book.wear = last, max(book.wear, inflation)


@inlined
def _eliminate(s: Search, pivot_row: Pointer, place: int, count: int, inverse: float) -> None:
    """Subtract from the first `count` rows what makes them zero at `place`."""
    length = s.book.columns + s.book.slots
    for number in range(count):
        row = row_of(s, number)
        weight = splat(row, -row[place]) * inverse
        for j in range(0, length, lanes(row)):
            store(row, j, fma(load(pivot_row, j), weight, load(row, j)))


@inlined
def _shift_outside(s: Search, row: Pointer, weight: float, factor: Vector) -> None:
    """Add the squares of `row` to `outside` with a `weight`, and scale it by `factor`."""
    weights = splat(s.outside, weight)
    for j in range(0, s.book.columns, lanes(row)):
        part = load(row, j)
        store(s.outside, j, fma(real(part * conj(part)), weights, load(s.outside, j)))
        store(row, j, part * factor)


@routine
def dualise(s: Search) -> None:
    """Turn the orthonormal basis, whose coefficients are a triangle, into the dual one."""
    book = s.book
    size, stride, length = book.size, book.stride, book.columns + book.slots
    for slot in range(size):
        row = dual(s, slot)
        for later in range(size - slot):
            s.weights[later] = -conj(row[stride * later + book.columns + slot])
        subtract_rows(s.zeros, row, stride, s.counting, s.weights, size - slot, row, length)


@routine
def refine(s: Search, afresh: bool) -> None:
    """Correct the values and the misfit against the data, and the correlations if `afresh`."""
    book = s.book
    size, columns, stride, length = book.size, book.columns, book.stride, book.column_length
    basis, atoms, misfit = dual(s, 0), _atoms(s), 0.0
    inverse = offset(basis, columns)
    for snapshot in range(book.snapshots):
        row = row_of(s, snapshot)
        own, y = offset(row, columns), offset(s.measurements, length * (book.first_row + snapshot))
        converged = False
        for turn in range(MOST_REFINEMENTS + 1):
            for i in range(size):
                s.weights[i] = -own[i] * s.scale[s.held[i]]
            subtract_rows(y, atoms, length, s.held, s.weights, size, s.residual, length)
            multiply(s.residual, s.mask, s.residual, length)
            if converged or turn == MOST_REFINEMENTS:
                break
            for i in range(size):
                atom = offset(atoms, length * s.held[i])
                s.weights[i] = dot(s.residual, atom, length) * s.scale[s.held[i]]
            subtract_rows(s.zeros, inverse, stride, s.counting, s.weights, size, s.step, size)
            for i in range(0, size, lanes(own)):
                store(own, i, load(own, i) + load(s.step, i))
            converged = energy(s.step, size) <= book.eps * energy(own, size)
        misfit += energy(s.residual, length)
        if afresh:
            # The residual's round-off has a part within the span, which must not look like a gain.
            correlate(s, s.residual, s.counting, 1, row, 0)
            for i in range(size):
                s.weights[i] = row[s.held[i]]
            subtract_rows(row, basis, stride, s.counting, s.weights, size, row, columns)
    book.misfit = misfit
    if afresh:
        book.measured = misfit
