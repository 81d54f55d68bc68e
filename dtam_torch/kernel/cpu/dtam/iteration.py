"""One fused DTAM iteration, and the stopping rule of `engine.stopping`, for one sample."""

import math

from ....engine.stopping import LARGEST_EASY_SUPPORT, LEAST_GAIN, LEAST_NOISE_PEAK, SAFE_LOAD
from ....recovery import Status
from ....steps.memory import NEARLY_THE_BEST
from ..linalg.linear import subtract_rows
from ..llvm.atomics import add
from ..llvm.pointers import offset
from ..llvm.routines import inlined, routine
from ..llvm.simd import absolute, fma, lane_max, maximum, real
from ..llvm.vectors import lanes, load, splat, store
from ..records import UNSOLVED_QPS, Call, Pointer, Record, Scratch, Shared, Slot
from .projection import add_columns, mirror_gram, project, remove_columns
from .qp import solve_qp
from .ranking import argmax, choose_q, drop_smallest, largest

_CONVERGED, _SETTLED, _MAX_DEPTH = map(int, (Status.CONVERGED, Status.SETTLED, Status.MAX_DEPTH))


@routine
def iterate(call: Call, shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    """Run one iteration and set `state.status`. Returns whether `x` moved."""
    setup, state = shared.setup, slot.state
    old_size, ranking = state.size, scratch.ranking
    if setup.min_change >= 0:
        for i in range(old_size):
            scratch.old_support[i], scratch.old_x[i] = slot.support[i], slot.x[i]

    beta, gamma = call.betas[state.iteration], call.gammas[state.iteration]
    gradient_peak, memory_peak = _update_memory(slot, beta, ranking.magnitudes, setup)
    if gamma <= setup.least_share:
        q = argmax(ranking.magnitudes, setup.row_length, memory_peak, ranking)
    else:
        count = largest(ranking.magnitudes, setup.row_length, setup.k, ranking)
        q = choose_q(ranking.top, count, gamma, call.theta, setup)
    proposed_peak = 0.0
    for i in range(q):
        slope = slot.gradient[ranking.columns[i]]
        proposed_peak = max(proposed_peak, real(slope) if setup.nonneg else absolute(slope))
    add_columns(ranking.columns, q, shared, slot, scratch)

    too_many = state.size > setup.k
    if state.best_is_current and (too_many or setup.nonneg):
        state.best_size = old_size
        for i in range(old_size):
            slot.best_support[i] = slot.support[i]
    if too_many and not _compress(q, shared, slot, scratch):
        add(offset(call.counters, UNSOLVED_QPS), 1)

    moved = state.factored < max(state.size, old_size)
    dropped = moved and project(shared, slot, scratch)

    state.iteration += 1
    if state.iteration == setup.depth:
        state.status = _MAX_DEPTH
    if setup.early_stop:
        flat = gradient_peak <= setup.round_off / 4
        searched = flat or proposed_peak >= NEARLY_THE_BEST * gradient_peak
        full = old_size == state.size == setup.k <= LARGEST_EASY_SUPPORT
        only_noise = full and _only_noise_is_left(gradient_peak, state, setup)
        gained = _track_best(too_many or dropped, old_size, state, setup)
        state.failures = 0 if gained else state.failures + searched
        stalled = state.failures >= setup.patience or (only_noise and not gained)
        checks_change = searched and setup.min_change >= 0
        if state.norm <= state.target:
            state.status = _CONVERGED
        elif stalled or (checks_change and _change_is_small(old_size, shared, slot, scratch)):
            state.status = _SETTLED
    return moved


@inlined
def _track_best(cut: bool, old_size: int, state: Record, setup: Record) -> bool:
    """Note whether the iterate is the best so far, and return whether that counts as progress."""
    # Adding columns cannot spoil a fit, whatever an estimated norm says.
    better = state.best_is_current and not cut
    better = better or state.objective <= state.best_objective * (1 + setup.round_off)
    better = better or state.norm <= state.target
    gained = state.objective < state.best_objective * (1 - LEAST_GAIN)
    state.best_is_current = better
    if better:
        state.best_objective = state.objective
    return gained or (better and state.size > old_size)


@inlined
def _only_noise_is_left(gradient_peak: float, state: Record, setup: Record) -> bool:
    of_noise = setup.noise_peak * state.best_objective * state.best_objective
    white = LEAST_NOISE_PEAK * of_noise < state.rows * gradient_peak * gradient_peak < of_noise
    return white and setup.needed_rows < state.rows * (SAFE_LOAD - state.best_objective)


@inlined
def _update_memory(slot: Slot, beta: float, magnitudes: Pointer, setup: Record) -> tuple:
    """Update the memory and its `magnitudes`. Returns the peaks of the gradient and the memory."""
    gradient_peak = memory_peak = splat(magnitudes, 0.0)
    decay = splat(magnitudes, beta)
    nonneg = setup.nonneg
    for i in range(0, setup.row_length, lanes(magnitudes)):
        gradient = load(slot.gradient, i)
        memory = fma(load(slot.memory, i), decay, gradient)
        store(slot.memory, i, memory)
        magnitude = maximum(real(memory), 0.0) if nonneg else absolute(memory)
        store(magnitudes, i, magnitude)
        gradient_peak = maximum(real(gradient) if nonneg else absolute(gradient), gradient_peak)
        memory_peak = maximum(magnitude, memory_peak)
    return lane_max(gradient_peak), lane_max(memory_peak)


@routine
def _compress(q: int, shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    """Cut the support to `k` columns, and say whether the QP passed its optimality test."""
    setup, state, size = shared.setup, slot.state, slot.state.size
    state.grows = False
    mirror_gram(slot, setup.stride)
    qp = scratch.qp
    qp.size, qp.gram = size, slot.gram  # type: ignore[misc]
    for i in range(size):
        qp.u[i], qp.misfit[i] = slot.x[i], slot.gradient[slot.support[i]]
    for i in range(q):
        column = scratch.ranking.columns[i]
        qp.rows[i], qp.weights[i] = slot.place[column], slot.memory[column]
        qp.u[slot.place[column]] += slot.memory[column]
    subtract_rows(qp.misfit, slot.gram, setup.stride, qp.rows, qp.weights, q, qp.misfit, size)
    solved = solve_qp(qp, size - setup.k, setup, scratch)
    for i in range(0, size, lanes(qp.u)):
        store(scratch.scores, i, absolute(load(qp.u, i) - load(qp.u, i) * load(qp.s, i)))
    drop_smallest(scratch.scores, size, size - setup.k, qp.ranks, scratch.dropped)
    remove_columns(scratch.dropped, slot, setup.stride)
    return solved


@inlined
def column_weight(column: int, shared: Shared, slot: Slot) -> float:
    """What turns a coefficient of a unit column into one of the user's column."""
    return (slot.scale[column] if shared.setup.masked else 1.0) / shared.norms[column]


@routine
def _change_is_small(old_size: int, shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    columns, values, delta = scratch.old_support, scratch.old_x, scratch.change
    change = size = 0.0
    for i in range(slot.state.size):
        delta[i] = slot.x[i]
    for i in range(old_size):
        if slot.place[columns[i]] >= 0:
            delta[slot.place[columns[i]]] -= values[i]
        else:
            weight = column_weight(columns[i], shared, slot)
            change = math.hypot(change, absolute(values[i]) * weight)
    for i in range(slot.state.size):
        weight = column_weight(slot.support[i], shared, slot)
        change = math.hypot(change, absolute(delta[i]) * weight)
        size = math.hypot(size, absolute(slot.x[i]) * weight)
    return change <= shared.setup.min_change * size
