"""Loading a sample into a slot, advancing it, and writing its result."""

import math

from ....core.supports import EMPTY
from ....engine.stopping import RUNNING
from ....recovery import Status
from ..linalg.linear import clear, copy, multiply, normalise, subtract_rows
from ..llvm.atomics import add
from ..llvm.pointers import offset
from ..llvm.routines import inlined, routine
from ..llvm.simd import absolute, conj, fma, if_above, lane_sum, real, root
from ..llvm.vectors import lanes, load, splat, store
from ..records import NOT_FINITE, Call, Scratch, Shared, Slot
from .iteration import column_weight, iterate
from .preparation import prepare
from .projection import add_columns, empty_support, project

NO_MATRIX = -1
_CONVERGED, _INVALID_INPUT = int(Status.CONVERGED), int(Status.INVALID_INPUT)


@routine
def load_sample(sample: int, call: Call, shared: Shared, slot: Slot) -> None:
    """Put a sample in the slot, or finish it at once if it is invalid or `x = 0` solves it."""
    setup, state, m = shared.setup, slot.state, shared.setup.m
    if setup.own_matrices and not _prepare_own_matrix(sample, call, shared, slot):
        return
    state.rows = m
    given = offset(call.y, m * sample)
    for i in range(m):
        slot.y[i] = given[i]
    if setup.masked:
        for i in range(m):
            slot.mask[i] = call.mask[m * sample + i]
            if not call.mask[m * sample + i]:
                slot.y[i] = 0.0
                state.rows -= 1
    state.y_norm = normalise(slot.y, setup.column_length, 1.0)
    call.residual_norm[sample], call.iterations[sample] = state.y_norm, 0
    if math.isnan(state.y_norm):
        clear(slot.y, setup.column_length)
        call.status[sample] = _INVALID_INPUT
        add(offset(call.counters, NOT_FINITE), 1)
        _write_entries(sample, 0.0, call, shared, slot)
        return
    if setup.history:
        call.history_norm[sample] = state.y_norm
    if setup.early_stop and not setup.warm and state.y_norm <= call.tol[sample]:
        call.status[sample] = _CONVERGED
        _write_entries(sample, 0.0, call, shared, slot)
        return
    state.sample, state.status = sample, RUNNING
    state.iteration = state.failures = state.started = state.ill_conditioned = 0
    state.grows = state.best_is_current = state.refined = 1
    state.norm = state.objective = state.best_objective = 1.0 if state.y_norm > 0 else 0.0
    relative_tol = call.tol[sample] / state.y_norm if state.y_norm > 0 else 0.0
    state.target = max(relative_tol, setup.round_off)
    copy(slot.y, slot.residual, setup.column_length)
    if setup.masked:
        _scale_masked_columns(shared, slot)


@inlined
def _prepare_own_matrix(sample: int, call: Call, shared: Shared, slot: Slot) -> bool:
    """Put the sample's matrix in `shared`, which no other sample is using; false if not finite."""
    start = call.matrix_starts[sample]
    if start != slot.state.matrix:
        finite = prepare(offset(shared.A, start), shared, call, 0, shared.setup.n)
        slot.state.matrix = start if finite else NO_MATRIX
    return start == slot.state.matrix


@routine
def _scale_masked_columns(shared: Shared, slot: Slot) -> None:
    setup, length = shared.setup, shared.setup.column_length
    for j in range(setup.n):
        atom, total = offset(shared.atoms, length * j), splat(slot.mask, 0.0)
        for i in range(0, length, lanes(atom)):
            total = real(fma(load(atom, i) * load(slot.mask, i), conj(load(atom, i)), total))
        slot.scale[j] = lane_sum(total)
    for j in range(0, setup.n, lanes(slot.scale)):
        kept = load(slot.scale, j) * (setup.stretch * setup.stretch)
        store(slot.scale, j, if_above(kept, setup.eps, splat(slot.scale, 1.0) / root(kept), 0.0))


@routine
def advance(call: Call, shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    """Iterate from a fresh `Aᴴ residual` until the next one is needed. True once done."""
    setup, state, length = shared.setup, slot.state, shared.setup.row_length
    if setup.masked:
        multiply(slot.gradient, slot.scale, slot.gradient, length)
    if setup.penalty:
        for i in range(state.size):
            slot.gradient[slot.support[i]] -= setup.penalty * slot.x[i]
    moved = False
    if not state.started:
        state.started = True
        copy(slot.gradient, slot.correlation, length)
        clear(slot.memory, length)
        if setup.warm:
            _start_warm(call, shared, slot, scratch)
            moved = True
    while True:
        if setup.history:
            row = state.iteration * setup.samples + state.sample
            iterate_x = offset(call.history_x, setup.n * row)
            for i in range(state.size):
                iterate_x[slot.support[i]] = _in_user_scale(i, shared, slot)
            call.history_norm[row] = state.norm * state.y_norm
        if state.status != RUNNING:
            _finish(call, shared, slot, scratch)
            return True
        if moved:
            if not setup.has_gram:
                return False
            _gradient_from_gram(shared, slot, scratch)
        moved = iterate(call, shared, slot, scratch)


@inlined
def _gradient_from_gram(shared: Shared, slot: Slot, scratch: Scratch) -> None:
    """Odd iterations read the rows in reverse, so each starts with those that are still cached."""
    setup, size, rows, values = shared.setup, slot.state.size, slot.support, slot.x
    if slot.state.iteration % 2:
        rows, values = scratch.reversed_support, scratch.weights
        for i in range(size):
            rows[i], values[i] = slot.support[size - 1 - i], slot.x[size - 1 - i]
    stride, length = setup.gram_stride, setup.row_length
    subtract_rows(slot.correlation, shared.gram, stride, rows, values, size, slot.gradient, length)


@routine
def _start_warm(call: Call, shared: Shared, slot: Slot, scratch: Scratch) -> None:
    setup, state = shared.setup, slot.state
    columns, count = offset(call.warm_support, setup.k * state.sample), 0
    while count < setup.k and columns[count] != EMPTY:
        count += 1
    add_columns(columns, count, shared, slot, scratch)
    project(shared, slot, scratch)
    state.best_objective = state.objective
    if setup.early_stop and state.norm <= state.target:
        state.status = _CONVERGED


@routine
def _finish(call: Call, shared: Shared, slot: Slot, scratch: Scratch) -> None:
    setup, state, sample = shared.setup, slot.state, slot.state.sample
    if not state.best_is_current:
        empty_support(slot)
        add_columns(slot.best_support, state.best_size, shared, slot, scratch)
        state.refined = False
    if not state.refined:
        project(shared, slot, scratch)
    exact = setup.early_stop and state.norm <= setup.round_off
    _write_entries(sample, setup.round_off / 2 if exact else 0.0, call, shared, slot)
    call.residual_norm[sample] = state.norm * state.y_norm
    call.iterations[sample] = state.iteration
    call.status[sample] = _CONVERGED if state.norm <= state.target else state.status
    empty_support(slot)


@routine
def _write_entries(sample: int, noise: float, call: Call, shared: Shared, slot: Slot) -> None:
    """Write the coefficients above `noise`. Unused columns fill the row up to `k`, with zeros."""
    setup, size, unused = shared.setup, slot.state.size, 0
    indices, values = offset(call.indices, setup.k * sample), offset(call.values, setup.k * sample)
    for i in range(size):
        indices[i] = slot.support[i]
        values[i] = _in_user_scale(i, shared, slot) if absolute(slot.x[i]) > noise else 0.0
        if values[i] - values[i] != 0:
            add(offset(call.counters, NOT_FINITE), 1)
    for i in range(size, setup.k):
        while slot.place[unused] >= 0:
            unused += 1
        indices[i], values[i] = unused, 0.0
        unused += 1
    if setup.dense:
        x = offset(call.x, setup.n * sample)
        whole = setup.n - setup.n % lanes(x)  # The user's rows have no padding.
        clear(x, whole)
        for i in range(whole, setup.n):
            x[i] = 0.0
        for i in range(size):
            x[indices[i]] = values[i]


@inlined
def _in_user_scale(i: int, shared: Shared, slot: Slot) -> complex:
    return slot.x[i] * slot.state.y_norm * column_weight(slot.support[i], shared, slot)
