"""The whole network, compiled: a task on a range of columns, bands or samples.

Several samples run at once, each in a slot, so that one pass over `A` gives all their gradients.
A single sample shares that pass with assistant threads instead. Its own thread releases the pass in
pieces and claims them like any assistant, so it never waits for a thread that has not started.
"""

from .. import records
from ..linalg.linear import multiply_rows
from ..linalg.panels import PANEL_WIDTH, multiply_panel
from ..llvm.atomics import add, claim, read, yield_core
from ..llvm.pointers import address, offset
from ..llvm.references import pointers
from ..llvm.routines import inlined, routine
from ..llvm.tile import TILE
from ..records import Call, Pointer, Scratch, Shared, Slot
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
    task: int, arrays: Shared, given: Call, slots: Slot, scratch: Scratch, start: int, stop: int
) -> None:
    shared, call = pointers(arrays, 0), pointers(given, 0)
    if task == records.PREPARE:
        prepare(shared.A, shared, call, start, stop)
    elif task == records.FILL_GRAM:
        fill_gram(shared, start, stop)
    elif task == records.SOLVE:
        _solve(call, shared, slots, pointers(scratch, 0), start, stop)
    else:
        while not read(offset(call.counters, records.DISMISSED)):
            _multiply_a_piece(call, shared, address(slots.residual), address(slots.gradient))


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
        _compute_gradients(call, shared, slots, waiting, count)


@inlined
def _compute_gradients(call: Call, shared: Shared, slots: Slot, picks: Pointer, count: int) -> None:
    """`Aᴴ residual` for the `count` slots that `picks` lists. With assistants there is only one."""
    setup, residuals, out = shared.setup, address(slots.residual), address(slots.gradient)
    length, stride = setup.column_length, setup.gram_stride
    if setup.packed:
        for first in range(0, setup.n, PANEL_WIDTH):
            panel = offset(shared.panels, length * first)
            multiply_panel(panel, residuals, picks, count, length, offset(out, first), stride)
    elif setup.assisted:
        released = add(offset(call.counters, records.RELEASED), _PIECES) + _PIECES
        while read(offset(call.counters, records.FINISHED)) < released:
            _multiply_a_piece(call, shared, residuals, out)
    else:
        atoms, rows = shared.atoms, TILE * _tiles(shared)
        multiply_rows(atoms, shared.arange, rows, residuals, picks, count, length, out, stride)


@routine
def _multiply_a_piece(call: Call, shared: Shared, residual: Pointer, gradient: Pointer) -> None:
    """Claim and compute the next piece of a single sample's gradient, if one is released."""
    claimed = offset(call.counters, records.CLAIMED)
    number = read(claimed)
    if number >= read(offset(call.counters, records.RELEASED)):
        yield_core(claimed)
    elif claim(claimed, number):
        piece, tiles, length = number % _PIECES, _tiles(shared), shared.setup.column_length
        start, stop = TILE * (tiles * piece // _PIECES), TILE * (tiles * (piece + 1) // _PIECES)
        rows, out = offset(shared.arange, start), offset(gradient, start)
        multiply_rows(shared.atoms, rows, stop - start, residual, shared.arange, 1, length, out, 0)
        add(offset(call.counters, records.FINISHED), 1)


@inlined
def _tiles(shared: Shared) -> int:
    # Rows of zeros pad the atoms, so that the gradient's padding stays zero.
    return (shared.setup.n + TILE - 1) // TILE
