"""One fused DTAM iteration, and the stopping rule of `engine.stopping`, for one sample."""

import math

from ..engine.stopping import LARGEST_EASY_SUPPORT, LEAST_GAIN, LEAST_LUCK, SAFE_LOAD
from ..recovery import Status
from ..steps.memory import NEARLY_THE_BEST
from .fitting import project
from .linear import (
    subtract_rows,
)
from .llvm.atomics import add
from .llvm.pointers import offset
from .llvm.routines import inlined, routine
from .llvm.simd import (
    absolute,
    fma,
    lane_max,
    maximum,
)
from .llvm.vectors import lanes, load, splat, store
from .qp import solve_qp
from .records import (
    UNSOLVED_QPS,
    Call,
    Pointer,
    Record,
    Scratch,
    Shared,
    Slot,
)
from .selection import drop_smallest, largest, the_largest
from .support import add_columns, mirror_gram, remove_columns
from .top_q import choose_q

_CONVERGED, _SETTLED, _MAX_DEPTH = (
    int(Status[name]) for name in ("CONVERGED", "SETTLED", "MAX_DEPTH")
)


@routine
def iterate(call: Call, shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    """Run one iteration and set `book.status`. Returns whether `x` moved."""
    setup, book = shared.setup, slot.book
    old_size, ranking = book.size, scratch.ranking
    if setup.min_change >= 0:
        _keep_old_iterate(slot, scratch)

    steepest, strongest = _remember(
        slot, call.betas[book.iteration], ranking.magnitudes, setup.row_length
    )

    gamma = call.gammas[book.iteration]
    if gamma <= setup.least_share:
        q = the_largest(ranking.magnitudes, setup.row_length, strongest, ranking)
    else:
        count = largest(ranking.magnitudes, setup.row_length, setup.k, ranking)
        q = choose_q(ranking.top, count, gamma, call.theta, setup)
    steepest_proposed = 0.0
    for i in range(q):
        steepest_proposed = max(steepest_proposed, absolute(slot.gradient[ranking.columns[i]]))
    add_columns(ranking.columns, q, shared, slot, scratch)

    crowded = book.size > setup.k
    if crowded and not _compress(old_size, q, shared, slot, scratch):
        add(offset(call.counters, UNSOLVED_QPS), 1)

    moved = book.factored < max(book.size, old_size)
    if moved:
        project(shared, slot, scratch)

    book.iteration += 1
    if book.iteration == setup.depth:
        book.status = _MAX_DEPTH
    if setup.early_stop:
        flat = steepest <= setup.round_off / 4
        searched = flat or steepest_proposed >= NEARLY_THE_BEST * steepest
        _judge(searched, steepest, crowded, old_size, shared, slot, scratch)
    return moved


@inlined
def _judge(
    searched: bool,
    steepest: float,
    crowded: bool,
    old_size: int,
    shared: Shared,
    slot: Slot,
    scratch: Scratch,
) -> None:
    setup, book = shared.setup, slot.book
    # Adding columns cannot spoil a fit, whatever an estimated norm says.
    better = book.best_is_current and not crowded
    better = better or book.norm <= book.best_norm * (1 + setup.round_off)
    gained = book.norm < book.best_norm * (1 - LEAST_GAIN) or (better and book.size > old_size)
    book.failures = 0 if gained else book.failures + searched
    futile = not gained and old_size == book.size == setup.k <= LARGEST_EASY_SUPPORT
    futile = futile and _only_noise_is_left(steepest, book, setup)
    book.best_is_current = better
    if better:
        book.best_norm = book.norm
    watching = searched and setup.min_change >= 0
    if book.norm <= book.target:
        book.status = _CONVERGED
    elif (
        futile
        or book.failures >= setup.patience
        or (watching and _barely_moved(old_size, shared, slot, scratch))
    ):
        book.status = _SETTLED


@inlined
def _only_noise_is_left(steepest: float, book: Record, setup: Record) -> bool:
    by_luck = setup.luck * book.best_norm * book.best_norm
    white = LEAST_LUCK * by_luck < book.rows * steepest * steepest < by_luck
    return white and setup.needed_rows < book.rows * (SAFE_LOAD - book.best_norm)


@inlined
def _remember(slot: Slot, beta: float, magnitudes: Pointer, length: int) -> tuple[float, float]:
    """Update the memory and its `magnitudes`. Returns the peaks of the gradient and the memory."""
    steepest = strongest = splat(magnitudes, 0.0)
    decay = splat(magnitudes, beta)
    for i in range(0, length, lanes(magnitudes)):
        gradient = load(slot.gradient, i)
        memory = fma(load(slot.memory, i), decay, gradient)
        store(slot.memory, i, memory)
        store(magnitudes, i, absolute(memory))
        steepest = maximum(absolute(gradient), steepest)
        strongest = maximum(absolute(memory), strongest)
    return lane_max(steepest), lane_max(strongest)


@routine
def _compress(old_size: int, q: int, shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    """Cut the support to `k` columns, and say whether the QP passed its optimality test."""
    setup, book, size = shared.setup, slot.book, slot.book.size
    book.grows = False
    if book.best_is_current:
        book.best_size = old_size
        for i in range(old_size):
            slot.best_support[i] = slot.support[i]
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
def _keep_old_iterate(slot: Slot, scratch: Scratch) -> None:
    for i in range(slot.book.size):
        scratch.old_support[i], scratch.old_x[i] = slot.support[i], slot.x[i]


@routine
def _barely_moved(old_size: int, shared: Shared, slot: Slot, scratch: Scratch) -> bool:
    columns, values, delta = scratch.old_support, scratch.old_x, scratch.change
    change = size = 0.0
    for i in range(slot.book.size):
        delta[i] = slot.x[i]
    for i in range(old_size):
        if slot.place[columns[i]] >= 0:
            delta[slot.place[columns[i]]] -= values[i]
        else:
            change = math.hypot(
                change, absolute(values[i]) * column_weight(columns[i], shared, slot)
            )
    for i in range(slot.book.size):
        weight = column_weight(slot.support[i], shared, slot)
        change, size = (
            math.hypot(change, absolute(delta[i]) * weight),
            math.hypot(size, absolute(slot.x[i]) * weight),
        )
    return change <= shared.setup.min_change * size
