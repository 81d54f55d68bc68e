"""The projection step: least squares on a sample's support, by an extended Cholesky factor.

The support's Gram matrix is kept up to date as columns come and go.
"""

import math

from ....engine.stopping import RUNNING
from ....numerics.least_squares import GRAM_ROUND_OFF
from ..linalg import linear
from ..linalg.cholesky import extend_cholesky, solve_lower, solve_upper
from ..linalg.linear import clear, copy, dot, energy, multiply, multiply_rows, peak, subtract_rows
from ..llvm.pointers import offset, prefetch
from ..llvm.routines import inlined, routine
from ..llvm.simd import conj, fma, real
from ..llvm.vectors import lanes, load, store
from ..records import Pointer, Scratch, Shared, Slot

# `1 − ‖z‖²` replaces the squared residual while it is this far above the target.
_SAFE_MARGIN = 1e-3


@routine
def project(shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    """Fit `slot.x` and set its norms. Returns whether `nonneg` removed any columns."""
    dropped = False
    while True:
        _fit(shared, slot, scratch)
        negative = False
        for i in range(slot.state.size if shared.setup.nonneg else 0):
            scratch.dropped[i] = real(slot.x[i]) < 0
            negative |= real(slot.x[i]) < 0
        if not negative:
            return dropped
        remove_columns(scratch.dropped, slot, shared.setup.stride)
        slot.state.grows, dropped = False, True


@inlined
def _fit(shared: Shared, slot: Slot, scratch: Scratch) -> None:
    """Least squares on the support. Once the sample has stopped, the fit is refined."""
    setup, state, stride = shared.setup, slot.state, shared.setup.stride
    start, size, least = state.factored, state.size, GRAM_ROUND_OFF * setup.eps
    final = state.status != RUNNING
    state.refined = False
    if not state.ill_conditioned and extend_cholesky(
        slot.gram, slot.factor, stride, slot.inverse_pivots, start, size, least, scratch.tile
    ):
        store(slot.z, size, 0.0)
        for i in range(start, size):
            slot.z[i] = slot.correlation[slot.support[i]]
        solve_lower(slot.factor, stride, slot.inverse_pivots, slot.z, start, size)
        state.factored = size
        copy(slot.z, slot.x, size)
        solve_upper(slot.factor, stride, slot.inverse_pivots, slot.x, size)
        if setup.has_gram and state.grows and not final:
            estimate = 1 - energy(slot.z, size)
            misfit = estimate - _penalty(shared, slot)
            if misfit > state.target**2 + _SAFE_MARGIN:
                state.norm, state.objective = math.sqrt(misfit), math.sqrt(estimate)
                return
        _update_residual(shared, slot, scratch)
        if not final and state.norm > max(least, state.target):
            return
        if _refine(shared, slot, scratch):
            return
        state.ill_conditioned = True
    _fit_orthogonally(shared, slot, scratch)


@routine
def _update_residual(shared: Shared, slot: Slot, scratch: Scratch) -> None:
    setup, size, residual = shared.setup, slot.state.size, slot.residual
    length, weights = setup.column_length, slot.x
    if setup.masked:
        weights = scratch.weights
        for i in range(size):
            weights[i] = slot.x[i] * slot.scale[slot.support[i]]
    subtract_rows(slot.y, shared.atoms, length, slot.support, weights, size, residual, length)
    if setup.masked:
        multiply(residual, slot.mask, residual, length)
    misfit = energy(residual, length)
    slot.state.norm = slot.state.objective = math.sqrt(misfit)
    if setup.penalty:
        slot.state.objective = math.sqrt(misfit + _penalty(shared, slot))


@inlined
def _penalty(shared: Shared, slot: Slot) -> float:
    if not shared.setup.penalty:
        return 0.0
    store(slot.x, slot.state.size, 0.0)
    return shared.setup.penalty * energy(slot.x, slot.state.size)


@routine
def _refine(shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    """One step of iterative refinement against the residual; false if one is not enough."""
    setup, size, correction = shared.setup, slot.state.size, scratch.correction
    # Two pivots this small can hide a singular matrix, on which a step looks small and is wrong.
    store(slot.inverse_pivots, size, 0.0)
    if peak(slot.inverse_pivots, size) ** 2 * setup.dependence > 1:
        return False
    atoms, length = shared.atoms, setup.column_length
    multiply_rows(atoms, slot.support, size, slot.residual, shared.arange, 1, length, correction, 0)
    store(correction, size, 0.0)
    if setup.masked:
        for i in range(size):
            correction[i] *= slot.scale[slot.support[i]]
    for i in range(size if setup.penalty else 0):
        correction[i] -= setup.penalty * slot.x[i]
    solve_lower(slot.factor, setup.stride, slot.inverse_pivots, correction, 0, size)
    solve_upper(slot.factor, setup.stride, slot.inverse_pivots, correction, size)
    if not peak(correction, size) <= math.sqrt(setup.eps) * peak(slot.x, size):
        return False
    for i in range(0, size, lanes(correction)):
        store(slot.x, i, load(slot.x, i) + load(correction, i))
    _update_residual(shared, slot, scratch)
    slot.state.refined = True
    return True


@routine
def _fit_orthogonally(shared: Shared, slot: Slot, scratch: Scratch) -> None:
    """Build the factor by reorthogonalised Gram–Schmidt, and remove the dependent columns."""
    setup, state, stride = shared.setup, slot.state, shared.setup.stride
    rows, dropped = setup.column_length, scratch.dropped
    length = rows + stride if setup.penalty else rows
    i = 0
    while i < state.size:
        rest, row = offset(scratch.basis, length * i), offset(slot.factor, stride * i)
        copy(offset(shared.atoms, rows * slot.support[i]), rest, rows)
        if setup.masked:
            for t in range(0, rows, lanes(rest)):
                store(rest, t, load(rest, t) * load(slot.mask, t) * slot.scale[slot.support[i]])
        if setup.penalty:
            clear(offset(rest, rows), stride)
            rest[rows + i] = math.sqrt(setup.penalty)
        clear(row, state.size)
        for sweep in range(2 * i):
            earlier = offset(scratch.basis, length * (sweep % i))
            share = dot(rest, earlier, length)
            row[sweep % i] += share
            for t in range(0, length, lanes(rest)):
                store(rest, t, fma(load(earlier, t), -share, load(rest, t)))
        pivot = math.sqrt(energy(rest, length))
        if pivot > setup.dependence:
            for t in range(0, length, lanes(rest)):
                store(rest, t, load(rest, t) / pivot)
            slot.inverse_pivots[i], slot.z[i] = 1 / pivot, dot(slot.y, rest, rows)
            state.ill_conditioned |= pivot * pivot <= GRAM_ROUND_OFF * setup.eps
            i += 1
        else:
            clear(dropped, state.size)
            dropped[i] = 1.0
            remove_columns(dropped, slot, stride)
    state.factored = state.size
    store(slot.z, state.size, 0.0)
    copy(slot.z, slot.x, state.size)
    solve_upper(slot.factor, stride, slot.inverse_pivots, slot.x, state.size)
    _update_residual(shared, slot, scratch)
    state.refined = True


@routine
def add_columns(columns: Pointer, count: int, shared: Shared, slot: Slot, scratch: Scratch) -> None:
    """Append those of `columns` that the support lacks, with value 0 and their Gram rows."""
    setup, support, stride = shared.setup, slot.support, shared.setup.stride
    old = size = slot.state.size
    for i in range(count):
        if slot.place[columns[i]] < 0:
            slot.place[columns[i]], support[size], slot.x[size] = size, columns[i], 0.0
            size += 1
    slot.state.size = size
    if setup.has_gram:
        _copy_gram_rows(old, shared, slot)
        return
    atoms, length, new = shared.atoms, setup.column_length, scratch.basis
    for i in range(old, size):
        atom, own = offset(atoms, length * support[i]), offset(new, length * (i - old))
        if setup.masked:
            multiply(atom, slot.mask, own, length)
        else:
            copy(atom, own, length)
    rows = offset(slot.gram, stride * old)
    multiply_rows(atoms, support, size, new, shared.arange, size - old, length, rows, stride)
    if setup.masked:
        for i in range(old, size):
            for j in range(i + 1):
                slot.gram[stride * i + j] *= slot.scale[support[i]] * slot.scale[support[j]]
    for i in range(old, size):
        slot.gram[(stride + 1) * i] += setup.penalty


@inlined
def _copy_gram_rows(first: int, shared: Shared, slot: Slot) -> None:
    """Fill the slot's Gram matrix from row `first` on, from the shared one."""
    setup, support, size = shared.setup, slot.support, slot.state.size
    stride, short = setup.gram_stride, setup.row_length <= linear.SHORT_ROW
    for i in range(first, size):
        own = offset(slot.gram, setup.stride * i)
        if short:  # The old rows are in the cache, and the new ones arrive there during the fit.
            for j in range(i + 1):
                own[j] = conj(shared.gram[stride * support[j] + support[i]])
        else:
            for j in range(i + 1):
                own[j] = shared.gram[stride * support[i] + support[j]]
    for i in range(first, size if short else 0):
        for j in range(0, setup.row_length, lanes(shared.gram)):
            prefetch(shared.gram, stride * support[i] + j)


@routine
def mirror_gram(slot: Slot, stride: int) -> None:
    """Complete the upper triangle, which only the QP and removals need."""
    for i in range(slot.state.mirrored, slot.state.size):
        for j in range(i):
            slot.gram[stride * j + i] = conj(slot.gram[stride * i + j])
    slot.state.mirrored = slot.state.size


@routine
def remove_columns(dropped: Pointer, slot: Slot, stride: int) -> None:
    """Remove the marked columns, filling each gap with the last column."""
    state, gram = slot.state, slot.gram
    mirror_gram(slot, stride)
    size = state.size
    for gap in range(size - 1, -1, -1):
        if dropped[gap]:
            size -= 1
            slot.place[slot.support[gap]] = -1
            if gap < size:
                slot.support[gap] = slot.support[size]
                slot.place[slot.support[gap]] = gap
                copy(offset(gram, stride * size), offset(gram, stride * gap), size + 1)
                for i in range(size):
                    gram[stride * i + gap] = gram[stride * i + size]
            state.factored = min(state.factored, gap)
    state.size = state.mirrored = size


@routine
def empty_support(slot: Slot) -> None:
    for i in range(slot.state.size):
        slot.place[slot.support[i]] = -1
    slot.state.size = slot.state.factored = slot.state.mirrored = 0
