"""A least-squares fit that columns enter and leave by pivoting.

Each row of the tableau stands for a vector `v`: it holds `Aᴴv`, and then the coefficients of the
held columns in `v`. The first rows are the snapshots' residuals, whose coefficients are `−x`. The
others are the dual basis of the held columns, whose coefficients are the inverse Gram matrix `H`.
`outside` is each column's squared distance from their span, or NaN if it is held or zero.
"""

import math
from typing import Annotated, NamedTuple

from ....numerics.tableau import MOST_REFINEMENTS, Tolerances
from ..linalg.linear import copy, dot, energy, multiply, multiply_rows, subtract_rows
from ..llvm.atomics import add, read
from ..llvm.pointers import offset
from ..llvm.routines import inlined, routine
from ..llvm.simd import conj, fma, if_above, real
from ..llvm.vectors import Vector, lanes, load, splat, store
from ..records import Indices, Int64s, Interleaved, Pointer, Reals, Record, Values, record

# What a call of this kernel does.
FILL_TABLE, SEARCH = range(2)

SEARCH_STATE = record(
    # `columns` is n padded, `slots` the room for a support, and `stride` a tableau's row length.
    "m n k snapshots column_length columns slots stride start_width nonneg moves"
    " detours restarts"
    # `own` says that samples differ in their matrix or mask. `group` samples are loaded at once.
    " own masked matrix_size group"
    # If `restricted`, each sample has a working set of `n` of the matrix's columns.
    " restricted"
    # The table has the first `stored` Gram rows. Any other row `j` is cached at `j & cache_mask`.
    " stored cache_mask table_stride"
    # The running sample. `steps` counts pivots since the tableau was built.
    " sample first_row size moved steps",
    # `measured` is the misfit when it was last computed from the data. `error_growth` is the
    # largest factor by which a pivot has since amplified round-off.
    " ".join(Tolerances._fields) + " energy misfit measured error_growth best_gain",
)


class Search(NamedTuple):
    """All that one thread reads and writes."""

    # The matrix. `atoms` are its columns, as rows, and row `j` of `table` is `Aᴴaⱼ`.
    atoms: Values
    arange: Indices
    table: Values
    tags: Int64s
    # The call. `scales` make the columns unit: one row, or one for each sample.
    y: Interleaved
    masks: Reals
    scales: Reals
    working_sets: Int64s
    start: Int64s
    limit: Int64s
    penalty: Reals
    interrupted: Int64s
    # Its results, as in `LocalOptimum`.
    support: Int64s
    values: Interleaved
    misfit: Reals
    inflation: Reals
    exchange_gain: Reals
    competitor: Int64s
    best_gain: Reals
    moves: Int64s
    # The thread's own.
    state: Annotated[Record, SEARCH_STATE]
    cache: Values
    cache_tags: Int64s
    cached_atoms: Values
    working_atoms: Values
    measurements: Annotated[Values, "measurements"]
    correlations: Annotated[Values, "correlations"]
    mask: Annotated[Reals, "column"]
    residual: Annotated[Values, "column"]
    tableau: Annotated[Values, "tableau"]
    zeros: Annotated[Values, "row"]
    scale: Annotated[Reals, "row"]
    outside: Annotated[Reals, "row"]
    gains: Annotated[Reals, "row"]
    held: Annotated[Indices, "slots"]
    saved: Annotated[Indices, "slots"]
    missing: Annotated[Indices, "slots"]
    competitors: Annotated[Indices, "slots"]
    exchange_gains: Annotated[Reals, "slots"]
    losses: Annotated[Reals, "slots"]
    feasible: Annotated[Reals, "slots"]
    weights: Annotated[Values, "slots"]
    step: Annotated[Values, "slots"]


@inlined
def row_of(s: Search, number: int) -> Pointer:
    return offset(s.tableau, s.state.stride * number)


@inlined
def dual(s: Search, slot: int) -> Pointer:
    return row_of(s, s.state.snapshots + slot)


@inlined
def _atoms(s: Search) -> Pointer:
    matrix = offset(s.atoms, s.state.matrix_size * s.state.sample)
    return s.working_atoms if s.state.restricted else matrix


@routine
def correlate(
    s: Search, vectors: Pointer, picks: Pointer, count: int, out: Pointer, stride: int
) -> None:
    """Row `p` of `out` becomes `Aᴴ` times row `p` of `vectors`, for `count` of the `picks`."""
    state = s.state
    length = state.column_length
    multiply_rows(_atoms(s), s.arange, state.columns, vectors, picks, count, length, out, stride)
    if state.masked:
        for i in range(count):
            row = offset(out, stride * picks[i])
            multiply(row, s.scale, row, state.columns)


@routine
def fill_table(s: Search, columns: Pointer, count: int) -> None:
    """Compute those of these rows that the table lacks, in one pass. Threads may do so twice."""
    absent = 0
    for i in range(count):
        if columns[i] < s.state.stored and not read(offset(s.tags, columns[i])):
            s.missing[absent] = columns[i]
            absent += 1
    if absent:
        correlate(s, s.atoms, s.missing, absent, s.table, s.state.table_stride)
    for i in range(absent):
        add(offset(s.tags, s.missing[i]), 1)


@routine
def fill_cache(s: Search, columns: Pointer, count: int) -> None:
    """As `fill_table`, for the rows that do not fit in the table."""
    state, absent = s.state, 0
    length = state.column_length
    for i in range(count):
        column = columns[i]
        place, tag = column & state.cache_mask, 1 + column + state.n * state.own * state.sample
        wanted = column >= state.stored and s.cache_tags[place] != tag
        for j in range(absent):  # `correlate` would scale a row twice if two columns shared it.
            wanted &= s.missing[j] != place
        if wanted:
            atom, own = offset(_atoms(s), length * column), offset(s.cached_atoms, length * place)
            for j in range(0, length, lanes(atom)):
                store(own, j, load(atom, j) * load(s.mask, j) * s.scale[column])
            s.cache_tags[place], s.missing[absent] = tag, place
            absent += 1
    if absent:
        correlate(s, s.cached_atoms, s.missing, absent, s.cache, state.table_stride)


@inlined
def _gram_row(s: Search, column: int) -> Pointer:
    state = s.state
    if column >= state.stored:
        fill_cache(s, offset(s.arange, column), 1)
        return offset(s.cache, state.table_stride * (column & state.cache_mask))
    if not read(offset(s.tags, column)):
        fill_table(s, offset(s.arange, column), 1)
    return offset(s.table, state.table_stride * column)


@routine
def empty(s: Search) -> None:
    """Start from no columns."""
    state = s.state
    for snapshot in range(state.snapshots):
        row = row_of(s, snapshot)
        correlations = offset(s.correlations, state.columns * (state.first_row + snapshot))
        copy(correlations, row, state.columns)
        copy(s.zeros, offset(row, state.columns), state.slots)
    for j in range(0, state.columns, lanes(s.scale)):
        store(s.outside, j, if_above(load(s.scale, j), 0.0, 1.0, math.nan))
    state.size, state.error_growth = 0, 0.0
    state.misfit = state.measured = state.energy


@routine
def enter(s: Search, column: int, orthonormal: bool) -> bool:
    """Add a column, unless it depends on the others.

    While the tableau is being built its basis is `orthonormal`, which is cheaper and more exact.
    """
    state = s.state
    size, columns, stride = state.size, state.columns, state.stride
    gram, basis, new = _gram_row(s, column), dual(s, 0), dual(s, size)
    for i in range(size):
        s.weights[i] = conj(basis[stride * i + column]) if orthonormal else gram[s.held[i]]
    # The part of the column that lies outside the span.
    own, coefficients = offset(new, columns), offset(basis, columns)
    subtract_rows(s.zeros, coefficients, stride, s.arange, s.weights, size, own, state.slots)
    spread = 1 + energy(own, size)
    subtract_rows(gram, basis, stride, s.arange, s.weights, size, new, columns)
    own[size], pivot = 1, real(new[column])
    if not (pivot > state.least_pivot * spread and s.outside[column] > state.least_pivot):
        s.outside[column] *= 0
        return False
    inverse = 1 / pivot
    for snapshot in range(state.snapshots):
        slope = row_of(s, snapshot)[column]
        state.misfit -= real(slope * conj(slope)) * inverse
    _eliminate(s, new, column, state.snapshots + (0 if orthonormal else size), inverse)
    factor = splat(s.outside, math.sqrt(inverse) if orthonormal else inverse)
    _shift_outside(s, new, -inverse, factor)
    for j in range(0, state.slots, lanes(own)):
        store(own, j, load(own, j) * factor)
    s.held[size], s.outside[column] = column, math.nan
    state.size, state.error_growth = size + 1, max(state.error_growth, spread * inverse)
    return True


@routine
def leave(s: Search, slot: int) -> None:
    """Drop the column in `slot`, which the last one then takes."""
    state = s.state
    last, columns, old = state.size - 1, state.columns, dual(s, state.size)
    copy(dual(s, slot), old, columns + state.slots)
    copy(dual(s, last), dual(s, slot), columns + state.slots)
    inflation = real(old[columns + slot])
    inverse = 1 / inflation
    for snapshot in range(state.snapshots):
        value = row_of(s, snapshot)[columns + slot]
        state.misfit += real(value * conj(value)) * inverse
    _eliminate(s, old, columns + slot, state.snapshots + last, inverse)
    _shift_outside(s, old, inverse, splat(s.outside, 1.0))
    for number in range(state.snapshots + last):
        own = offset(row_of(s, number), columns)
        own[slot] = own[last]
        own[last] = 0
    s.outside[s.held[slot]] = inverse
    s.held[slot], s.feasible[slot] = s.held[last], s.feasible[last]
    state.size, state.error_growth = last, max(state.error_growth, inflation)


@inlined
def _eliminate(s: Search, pivot_row: Pointer, place: int, count: int, inverse: float) -> None:
    """Subtract from the first `count` rows what makes them zero at `place`."""
    length = s.state.columns + s.state.slots
    for number in range(count):
        row = row_of(s, number)
        weight = splat(row, -row[place]) * inverse
        for j in range(0, length, lanes(row)):
            store(row, j, fma(load(pivot_row, j), weight, load(row, j)))


@inlined
def _shift_outside(s: Search, row: Pointer, weight: float, factor: Vector) -> None:
    """Add the squares of `row` to `outside` with a `weight`, and scale it by `factor`."""
    weights = splat(s.outside, weight)
    for j in range(0, s.state.columns, lanes(row)):
        part = load(row, j)
        store(s.outside, j, fma(real(part * conj(part)), weights, load(s.outside, j)))
        store(row, j, part * factor)


@routine
def dualise(s: Search) -> None:
    """Turn the orthonormal basis, whose coefficients are a triangle, into the dual one."""
    state = s.state
    size, stride, length = state.size, state.stride, state.columns + state.slots
    for slot in range(size):
        row = dual(s, slot)
        for later in range(size - slot):
            s.weights[later] = -conj(row[stride * later + state.columns + slot])
        subtract_rows(s.zeros, row, stride, s.arange, s.weights, size - slot, row, length)


@routine
def refine(s: Search, correlations_too: bool) -> None:
    """Correct the values and the misfit against the data, and optionally the correlations."""
    state = s.state
    size, columns, stride, length = state.size, state.columns, state.stride, state.column_length
    basis, atoms, misfit = dual(s, 0), _atoms(s), 0.0
    inverse = offset(basis, columns)
    for snapshot in range(state.snapshots):
        row = row_of(s, snapshot)
        own, y = offset(row, columns), offset(s.measurements, length * (state.first_row + snapshot))
        converged = False
        for step in range(MOST_REFINEMENTS + 1):
            for i in range(size):
                s.weights[i] = -own[i] * s.scale[s.held[i]]
            subtract_rows(y, atoms, length, s.held, s.weights, size, s.residual, length)
            multiply(s.residual, s.mask, s.residual, length)
            if converged or step == MOST_REFINEMENTS:
                break
            for i in range(size):
                atom = offset(atoms, length * s.held[i])
                s.weights[i] = dot(s.residual, atom, length) * s.scale[s.held[i]]
            subtract_rows(s.zeros, inverse, stride, s.arange, s.weights, size, s.step, size)
            for i in range(0, size, lanes(own)):
                store(own, i, load(own, i) + load(s.step, i))
            converged = energy(s.step, size) <= state.eps * energy(own, size)
        misfit += energy(s.residual, length)
        if correlations_too:
            # The residual's round-off has a part within the span, which must not look like a gain.
            correlate(s, s.residual, s.arange, 1, row, 0)
            for i in range(size):
                s.weights[i] = row[s.held[i]]
            subtract_rows(row, basis, stride, s.arange, s.weights, size, row, columns)
    state.misfit = misfit
    if correlations_too:
        state.measured = misfit
