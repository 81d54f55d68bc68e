"""The whole network, compiled: a task on a range of columns, bands or samples.

Several samples run side by side, so that one pass over `A` gives the gradients of all. A lone
sample shares that pass with idle threads instead. Its own thread releases the pass in pieces, and
claims them as any assistant does. So it never waits for one that has not started, or has no core.
"""

from ..linalg.linear import multiply_rows
from ..linalg.panels import PANEL_WIDTH, multiply_panel
from ..llvm.atomics import add, give_way, read, take
from ..llvm.pointers import address, offset
from ..llvm.references import pointers
from ..llvm.routines import inlined, routine
from ..llvm.tile import TILE
from ..records import (
    CLAIMED,
    DISMISSED,
    FILL_GRAM,
    FINISHED,
    PREPARE,
    RELEASED,
    SOLVE,
    Call,
    Pointer,
    Scratch,
    Shared,
    Slot,
)
from .preparation import fill_gram, prepare
from .sample import NO_MATRIX, advance, load_sample

_FREE = -1
_PIECES = 32


def run_network(
    task: int, shared: Shared, call: Call, slots: Slot, scratch: Scratch, start: int, stop: int
) -> None:
    """The entry point."""
    _run(task, shared, call, slots, scratch, start, stop)


@inlined
def _run(
    task: int,
    arrays: Shared,
    call_arrays: Call,
    slots: Slot,
    scratch: Scratch,
    start: int,
    stop: int,
) -> None:
    shared, call = pointers(arrays, 0), pointers(call_arrays, 0)
    if task == PREPARE:
        prepare(shared.A, shared, call, start, stop)
    elif task == FILL_GRAM:
        fill_gram(shared, start, stop)
    elif task == SOLVE:
        _solve(call, shared, slots, pointers(scratch, 0), start, stop)
    else:
        _assist(call, shared, address(slots.residual), address(slots.gradient))


@inlined
def _solve(
    call: Call, shared: Shared, slots: Slot, scratch: Scratch, start: int, stop: int
) -> None:
    """Solve samples `start` to `stop`. A slot takes the next as soon as its own is done."""
    waiting = scratch.waiting
    for number in range(len(slots.state)):
        state = pointers(slots, number).state
        state.sample, state.matrix = _FREE, NO_MATRIX
    count = 0
    while True:
        for i in range(count):
            slot = pointers(slots, waiting[i])
            if advance(call, shared, slot, scratch):
                slot.state.sample = _FREE
        count = 0
        for number in range(len(slots.state)):
            slot = pointers(slots, number)
            while slot.state.sample == _FREE and start < stop:
                load_sample(start, call, shared, slot)
                start += 1
            waiting[count] = number
            count += slot.state.sample != _FREE
        if count == 0:
            return
        _compute_gradients(
            count, call, shared, address(slots.residual), address(slots.gradient), waiting
        )


@inlined
def _compute_gradients(
    count: int, call: Call, shared: Shared, residuals: Pointer, gradients: Pointer, waiting: Pointer
) -> None:
    """For the `count` slots that `waiting` lists. With assistants there is only one."""
    setup = shared.setup
    if setup.packed:
        length, stride = setup.column_length, setup.gram_stride
        for first in range(0, setup.n, PANEL_WIDTH):
            panel, out = offset(shared.panels, length * first), offset(gradients, first)
            multiply_panel(panel, residuals, waiting, count, length, out, stride)
        return
    if not setup.assisted:
        _multiply(0, _tiles(shared), count, shared, residuals, gradients, waiting)
        return
    released = add(offset(call.counters, RELEASED), _PIECES) + _PIECES
    while read(offset(call.counters, FINISHED)) < released:
        _do_a_piece(call, shared, residuals, gradients)


@inlined
def _assist(call: Call, shared: Shared, residuals: Pointer, gradients: Pointer) -> None:
    """Take pieces until dismissed."""
    while not read(offset(call.counters, DISMISSED)):
        _do_a_piece(call, shared, residuals, gradients)


@routine
def _do_a_piece(call: Call, shared: Shared, residuals: Pointer, gradients: Pointer) -> None:
    claimed = offset(call.counters, CLAIMED)
    number = read(claimed)
    if number >= read(offset(call.counters, RELEASED)):
        give_way(claimed)
    elif take(claimed, number):
        piece, tiles = number % _PIECES, _tiles(shared)
        start, stop = tiles * piece // _PIECES, tiles * (piece + 1) // _PIECES
        _multiply(start, stop, 1, shared, residuals, gradients, shared.arange)
        add(offset(call.counters, FINISHED), 1)


@inlined
def _tiles(shared: Shared) -> int:
    # Rows of zeros pad the atoms, so that the gradient's padding stays zero.
    return (shared.setup.n + TILE - 1) // TILE


@inlined
def _multiply(
    start: int,
    stop: int,
    count: int,
    shared: Shared,
    residuals: Pointer,
    gradients: Pointer,
    waiting: Pointer,
) -> None:
    setup, first = shared.setup, TILE * start
    multiply_rows(
        shared.atoms,
        offset(shared.arange, first),
        TILE * (stop - start),
        residuals,
        waiting,
        count,
        setup.column_length,
        offset(gradients, first),
        setup.gram_stride,
    )
