"""The local search of `search/exchanges.py`, compiled: one sample at a time, on its tableau."""

import math

from .exchange_gains import best_addition, best_exchange, weakest
from .exchange_records import FILL_TABLE, Search
from .linear import energy
from .llvm.atomics import read
from .llvm.pointers import offset
from .llvm.references import pointers
from .llvm.routines import inlined, routine
from .llvm.simd import real
from .records import Pointer
from .tableau import correlate, dual, dualise, empty, enter, fill_table, leave, refine, row_of

_EMPTY = -1


def search_exchanges(task: int, arrays: Search, start: int, stop: int) -> None:
    """The entry point: fill the table's rows, or search the samples, from `start` to `stop`."""
    _run(task, arrays, start, stop)


@inlined
def _run(task: int, arrays: Search, start: int, stop: int) -> None:
    s = pointers(arrays, 0)
    book = s.book
    step = book.slots if task == FILL_TABLE else book.group
    for first in range(start, stop, step):
        count = min(step, stop - first)
        if read(s.interrupted):
            return
        if task == FILL_TABLE:
            fill_table(s, offset(s.counting, first), count)
            continue
        _load(s, first, count, first == start)
        for sample in range(first, first + count):
            book.sample, book.first_row = sample, (sample - first) * book.snapshots
            _search(s)


@inlined
def _load(s: Search, first: int, count: int, is_first: bool) -> None:
    """Read `count` samples, so that one pass over `A` correlates them all."""
    book = s.book
    m, n, rows = book.m, book.n, count * book.snapshots
    book.sample = first
    if book.own or is_first:
        for j in range(n):
            s.scale[j] = s.scales[n * first * book.own + j]
        for i in range(m):
            s.mask[i] = s.masks[m * first + i] if book.masked else 1.0
    for row in range(rows):
        given = offset(s.y, m * (first * book.snapshots + row))
        own = offset(s.measurements, book.column_length * row)
        for i in range(m):
            own[i] = given[i]
    correlate(s, s.measurements, s.counting, rows, s.correlations, book.columns)


@routine
def _search(s: Search) -> None:
    book = s.book
    penalty, floor = float(s.penalty[book.sample]), float(s.floor[book.sample])
    limit, length = s.limit[book.sample], book.column_length
    book.energy = energy(offset(s.measurements, length * book.first_row), length * book.snapshots)
    book.moved = count = 0
    for i in range(book.start_width):
        s.saved[count] = s.start[book.start_width * book.sample + i]
        count += s.saved[count] != _EMPTY
    best, promise, done = math.inf, math.inf, False
    for attempt in range(book.restarts + 1):
        if attempt:
            s.saved[0], count = _ranked_column(s, attempt), 1
            if s.saved[0] == _EMPTY:
                return
        _select_forward(s, s.saved, count, limit * book.moves, penalty, floor)
        if (attempt or not count) and not book.nonneg:
            cost = book.misfit + penalty * book.size
            if not cost < promise * (1 - book.margin):
                continue
            promise = cost
        _finish_tableau(s)
        extra = 1
        while True:
            _settle(s, limit, penalty, floor)
            cost = _cost(s, penalty)
            if cost < best * (1 - book.margin):
                _report(s)
                best, extra, done = cost, 1, book.misfit <= max(floor, _round_off(s))
            if done or read(s.interrupted):
                return
            if extra > book.detours:
                break
            _settle(s, book.size + extra, 0.0, 0.0)
            extra *= 2


@inlined
def _ranked_column(s: Search, rank: int) -> int:
    """The column that is next best on its own, after `rank` others."""
    empty(s)
    for _ in range(rank):
        s.outside[best_addition(s)] = math.nan
    column = best_addition(s)
    return column if s.book.best_gain > 0 else _EMPTY


@routine
def _select_forward(
    s: Search, listed: Pointer, count: int, limit: int, penalty: float, floor: float
) -> None:
    """An orthonormal basis of `count` columns that are `listed`, and of those that pay."""
    book = s.book
    empty(s)
    if book.whole:
        fill_table(s, listed, count)
    for i in range(count):
        if not read(s.interrupted):
            enter(s, listed[i], True)
    floor, bar = max(floor, book.doubt * book.energy), max(penalty, book.exact * book.energy)
    while book.size < limit and book.misfit > floor and not (book.nonneg or read(s.interrupted)):
        column = best_addition(s)
        if not book.best_gain > bar:
            break
        book.moved += enter(s, column, True)


@routine
def _finish_tableau(s: Search) -> None:
    book = s.book
    dualise(s)
    if book.wear > book.most_wear or book.misfit < book.doubt * book.measured:
        refine(s, True)
    book.steps, book.wear = 0, 0.0


@inlined
def _rebuild(s: Search, listed: Pointer, count: int) -> None:
    _select_forward(s, listed, count, 0, 0.0, 0.0)
    _finish_tableau(s)


@routine
def _settle(s: Search, limit: int, penalty: float, floor: float) -> None:
    """Reach a local optimum of at most `limit` columns, and price its moves.

    A tableau that round-off has worn is rebuilt. If its moves then prove to have gained nothing,
    they are taken back, and the search ends.
    """
    book = s.book
    moving, before, count = book.moves != 0, math.inf, 0
    while True:
        for slot in range(book.size):
            s.feasible[slot] = 1
        _restrict(s, limit)
        if _is_worn(s, limit):
            _rebuild(s, s.held, book.size)
            continue
        cost = _cost(s, penalty)
        if moving and before < math.inf and not cost < before:
            moving = False
            _rebuild(s, s.saved, count)
            continue
        before, count = cost, book.size
        for slot in range(count):
            s.saved[slot] = s.held[slot]
        if _descend(s, limit, penalty, floor, moving):
            break
    refine(s, False)


@inlined
def _is_worn(s: Search, limit: int) -> bool:
    return s.book.wear > s.book.most_wear or s.book.steps > 4 * limit + 32


@inlined
def _descend(s: Search, limit: int, penalty: float, floor: float, moving: bool) -> bool:
    """Add, drop or exchange while that pays. False if the tableau wore out first."""
    book = s.book
    while not read(s.interrupted):
        if moving and _is_worn(s, limit):
            return False
        if book.misfit < book.doubt * book.measured:
            refine(s, True)
        round_off = _round_off(s)
        bar = max(penalty, round_off)
        growing, column = moving and book.size < limit and book.misfit > floor, 0
        if growing:
            column = best_addition(s)
        if not (growing and book.best_gain > bar):
            slot = weakest(s)
            if moving and book.size and s.losses[slot] < bar * (1 - book.margin):
                column = _EMPTY
            else:
                slot = best_exchange(s)
                worth = max(book.margin * book.misfit, round_off)
                if not (moving and book.size and s.rival_gains[slot] > worth):
                    best_addition(s)
                    return True
                column = s.rivals[slot]
            leave(s, slot)
        if column != _EMPTY:
            if book.nonneg:
                for slot in range(book.size + 1):
                    s.feasible[slot] = max(-real(s.tableau[book.columns + slot]), 0.0)
            enter(s, column, False)
            _restrict(s, limit)
        book.moved += 1
        book.steps += 1
    return True


@routine
def _restrict(s: Search, limit: int) -> None:
    """Drop columns until at most `limit` are left, and under `nonneg` all are positive.

    As in Lawson and Hanson's method, the first to go is the one that first reaches zero on the way
    from a `feasible` point, so that the misfit never rises above that point's.
    """
    book, negated = s.book, offset(s.tableau, s.book.columns)
    while True:
        blocking, reach = _EMPTY, math.inf
        for slot in range(book.size * book.nonneg):
            below, above = real(negated[slot]), s.feasible[slot]
            share = above / (above + below) if above > 0 else 0.0
            if below >= 0 and share < reach:
                blocking, reach = slot, share
        if blocking != _EMPTY:
            for slot in range(book.size):
                s.feasible[slot] -= reach * (real(negated[slot]) + s.feasible[slot])
        elif book.size > limit:
            blocking = weakest(s)
        else:
            return
        leave(s, blocking)


@inlined
def _cost(s: Search, penalty: float) -> float:
    return s.book.misfit + max(penalty, _round_off(s)) * s.book.size


@routine
def _round_off(s: Search) -> float:
    """The misfit of an exact fit."""
    book = s.book
    total = book.energy
    for snapshot in range(book.snapshots):
        total += energy(offset(row_of(s, snapshot), book.columns), book.size)
    return book.exact * total


@inlined
def _report(s: Search) -> None:
    book = s.book
    sample, k, columns = book.sample, book.k, book.columns
    for slot in range(k):
        place, used = k * sample + slot, slot < book.size
        s.support[place] = s.held[slot] if used else _EMPTY
        s.rival[place] = s.rivals[slot] if used else _EMPTY
        s.rival_gain[place] = s.rival_gains[slot] if used else -math.inf
        s.inflation[place] = real(dual(s, slot)[columns + slot]) if used else 0.0
    for snapshot in range(book.snapshots):
        negated = offset(row_of(s, snapshot), columns)
        values = offset(s.values, k * (book.snapshots * sample + snapshot))
        for slot in range(k):
            kept = slot < book.size and not (book.nonneg and real(negated[slot]) > 0)
            values[slot] = -negated[slot] if kept else 0
    s.misfit[sample], s.best_gain[sample], s.moves[sample] = book.misfit, book.best_gain, book.moved
