"""The local search of `search.local_search`, compiled: one sample at a time, on its tableau."""

import math

from ....core.supports import EMPTY
from ..linalg.linear import copy, energy
from ..llvm.atomics import read
from ..llvm.pointers import offset
from ..llvm.references import pointers
from ..llvm.routines import inlined, routine
from ..llvm.simd import real
from ..records import Pointer
from . import tableau
from .gains import best_addition, best_exchange, weakest
from .tableau import FILL_TABLE, Search, dual, enter, leave, refine, row_of


def search_exchanges(task: int, arrays: Search, start: int, stop: int) -> None:
    """The entry point: fill the table's rows, or search the samples, from `start` to `stop`."""
    _run(task, arrays, start, stop)


@inlined
def _run(task: int, arrays: Search, start: int, stop: int) -> None:
    s = pointers(arrays, 0)
    state = s.state
    step = state.slots if task == FILL_TABLE else state.group
    for first in range(start, stop, step):
        count = min(step, stop - first)
        if read(s.interrupted):
            return
        if task == FILL_TABLE:
            tableau.fill_table(s, offset(s.arange, first), count)
            continue
        _load(s, first, count, first == start)
        for sample in range(first, first + count):
            state.sample, state.first_row = sample, (sample - first) * state.snapshots
            _search(s)


@inlined
def _load(s: Search, first: int, count: int, is_first: bool) -> None:
    """Read `count` samples, so that one pass over `A` correlates them all."""
    state = s.state
    m, n, rows = state.m, state.n, count * state.snapshots
    state.sample = first
    if state.own or is_first:
        for j in range(n):
            s.scale[j] = s.scales[n * first * state.own + j]
        for i in range(m):
            s.mask[i] = s.masks[m * first + i] if state.masked else 1.0
    length = state.column_length
    for j in range(n * state.restricted):
        atom = offset(s.atoms, length * s.working_sets[n * first + j])
        copy(atom, offset(s.working_atoms, length * j), length)
    for row in range(rows):
        given = offset(s.y, m * (first * state.snapshots + row))
        own = offset(s.measurements, length * row)
        for i in range(m):
            own[i] = given[i]
    tableau.correlate(s, s.measurements, s.arange, rows, s.correlations, state.columns)


@routine
def _search(s: Search) -> None:
    state = s.state
    penalty = float(s.penalty[state.sample])
    limit, length = s.limit[state.sample], state.column_length
    y = offset(s.measurements, length * state.first_row)
    state.energy = energy(y, length * state.snapshots)
    state.moved = count = 0
    for i in range(state.start_width):
        s.saved[count] = s.start[state.start_width * state.sample + i]
        count += s.saved[count] != EMPTY
    best, best_start, done = math.inf, math.inf, False
    for attempt in range(state.restarts + 1):
        if attempt:
            s.saved[0], count = _ranked_column(s, attempt), 1
            if s.saved[0] == EMPTY:
                return
        _select_forward(s, s.saved, count, limit * state.moves, penalty)
        if (attempt or not count) and not state.nonneg:
            cost = state.misfit + penalty * state.size
            if not cost < best_start * (1 - state.margin):
                continue
            best_start = cost
        _finish_tableau(s)
        extra = 1
        while True:
            _reach_local_optimum(s, limit, penalty)
            cost = _cost(s, penalty)
            if cost < best * (1 - state.margin):
                _report(s)
                best, extra, done = cost, 1, state.misfit <= _round_off(s)
            if done or read(s.interrupted):
                return
            if extra > state.detours:
                break
            _reach_local_optimum(s, state.size + extra, 0.0)
            extra *= 2


@inlined
def _ranked_column(s: Search, rank: int) -> int:
    """The column that is next best on its own, after `rank` others."""
    tableau.empty(s)
    for _ in range(rank):
        s.outside[best_addition(s)] = math.nan
    column = best_addition(s)
    return column if s.state.best_gain > 0 else EMPTY


@routine
def _select_forward(s: Search, listed: Pointer, count: int, limit: int, penalty: float) -> None:
    """An orthonormal basis of `count` columns that are `listed`, then of the best further ones."""
    state = s.state
    tableau.empty(s)
    if count:
        tableau.fill_table(s, listed, count)
        tableau.fill_cache(s, listed, count)
    for i in range(count):
        if not read(s.interrupted):
            enter(s, listed[i], True)
    floor = state.cancellation * state.energy
    threshold = max(penalty, state.exact * state.energy)
    while state.size < limit and state.misfit > floor and not (state.nonneg or read(s.interrupted)):
        column = best_addition(s)
        if not state.best_gain > threshold:
            break
        state.moved += enter(s, column, True)


@routine
def _finish_tableau(s: Search) -> None:
    state = s.state
    tableau.dualise(s)
    cancelled = state.misfit < state.cancellation * state.measured
    if cancelled or state.error_growth > state.most_error_growth:
        refine(s, True)
    state.steps, state.error_growth = 0, 0.0


@inlined
def _rebuild(s: Search, listed: Pointer, count: int) -> None:
    _select_forward(s, listed, count, 0, 0.0)
    _finish_tableau(s)


@routine
def _reach_local_optimum(s: Search, limit: int, penalty: float) -> None:
    """Reach a local optimum of at most `limit` columns, with the gains of its moves.

    A tableau with too much round-off is rebuilt. If that shows that the last moves gained nothing,
    they are undone, and the search ends.
    """
    state = s.state
    moving, before, count = state.moves != 0, math.inf, 0
    while True:
        for slot in range(state.size):
            s.feasible[slot] = 1
        _restrict(s, limit)
        if _needs_rebuild(s, limit):
            _rebuild(s, s.held, state.size)
            continue
        cost = _cost(s, penalty)
        if moving and before < math.inf and not cost < before:
            moving = False
            _rebuild(s, s.saved, count)
            continue
        before, count = cost, state.size
        for slot in range(count):
            s.saved[slot] = s.held[slot]
        if _descend(s, limit, penalty, moving):
            break
    refine(s, False)


@inlined
def _needs_rebuild(s: Search, limit: int) -> bool:
    return s.state.error_growth > s.state.most_error_growth or s.state.steps > 4 * limit + 32


@inlined
def _descend(s: Search, limit: int, penalty: float, moving: bool) -> bool:
    """Add, drop or exchange while the cost falls. False if the tableau must be rebuilt first."""
    state = s.state
    while not read(s.interrupted):
        if moving and _needs_rebuild(s, limit):
            return False
        if state.misfit < state.cancellation * state.measured:
            refine(s, True)
        round_off = _round_off(s)
        threshold = max(penalty, round_off)
        growing, column = moving and state.size < limit and state.misfit > 0, 0
        if growing:
            column = best_addition(s)
        if not (growing and state.best_gain > threshold):
            slot = weakest(s)
            if moving and state.size and s.losses[slot] < threshold * (1 - state.margin):
                column = EMPTY
            else:
                slot = best_exchange(s)
                least_gain = max(state.margin * state.misfit, round_off)
                if not (moving and state.size and s.exchange_gains[slot] > least_gain):
                    best_addition(s)
                    return True
                column = s.competitors[slot]
            leave(s, slot)
        if column != EMPTY:
            if state.nonneg:
                for slot in range(state.size + 1):
                    s.feasible[slot] = max(-real(s.tableau[state.columns + slot]), 0.0)
            enter(s, column, False)
            _restrict(s, limit)
        state.moved += 1
        state.steps += 1
    return True


@routine
def _restrict(s: Search, limit: int) -> None:
    """Drop columns until at most `limit` are left, and under `nonneg` all are positive.

    As in Lawson and Hanson's method, the first to go is the one that first reaches zero on the way
    from a `feasible` point, so that the misfit never rises above that point's.
    """
    state, negated = s.state, offset(s.tableau, s.state.columns)
    while True:
        blocking, reach = EMPTY, math.inf
        for slot in range(state.size * state.nonneg):
            below, above = real(negated[slot]), s.feasible[slot]
            share = above / (above + below) if above > 0 else 0.0
            if below >= 0 and share < reach:
                blocking, reach = slot, share
        if blocking != EMPTY:
            for slot in range(state.size):
                s.feasible[slot] -= reach * (real(negated[slot]) + s.feasible[slot])
        elif state.size > limit:
            blocking = weakest(s)
        else:
            return
        leave(s, blocking)


@inlined
def _cost(s: Search, penalty: float) -> float:
    return s.state.misfit + max(penalty, _round_off(s)) * s.state.size


@routine
def _round_off(s: Search) -> float:
    """The misfit of an exact fit."""
    state = s.state
    total = state.energy
    for snapshot in range(state.snapshots):
        total += energy(offset(row_of(s, snapshot), state.columns), state.size)
    return state.exact * total


@inlined
def _report(s: Search) -> None:
    state = s.state
    sample, k, columns = state.sample, state.k, state.columns
    for slot in range(k):
        place, used = k * sample + slot, slot < state.size
        s.support[place] = s.held[slot] if used else EMPTY
        s.competitor[place] = s.competitors[slot] if used else EMPTY
        s.exchange_gain[place] = s.exchange_gains[slot] if used else -math.inf
        s.inflation[place] = real(dual(s, slot)[columns + slot]) if used else 0.0
    for snapshot in range(state.snapshots):
        negated = offset(row_of(s, snapshot), columns)
        values = offset(s.values, k * (state.snapshots * sample + snapshot))
        for slot in range(k):
            kept = slot < state.size and not (state.nonneg and real(negated[slot]) > 0)
            values[slot] = -negated[slot] if kept else 0
    s.misfit[sample], s.best_gain[sample] = state.misfit, state.best_gain
    s.moves[sample] = state.moved
