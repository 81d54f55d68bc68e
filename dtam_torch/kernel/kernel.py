"""Solving a range of samples."""

from .linear import multiply_rows
from .llvm.pointers import address, pointers
from .llvm.routines import routine
from .records import Call, Scratch, Shared, Slot
from .sample import advance, load_sample

_FREE = -1


@routine
def solve(
    shared_arrays: Shared,
    call_arrays: Call,
    slots: Slot,
    scratch_arrays: Scratch,
    start: int,
    stop: int,
) -> None:
    """Solve samples `start` to `stop`.

    Several samples run side by side, so that one pass over `A` gives the gradients of all. A slot
    takes the next sample as soon as its own is done.
    """
    shared, call = pointers(shared_arrays, 0), pointers(call_arrays, 0)
    scratch = pointers(scratch_arrays, 0)
    setup, waiting = shared.setup, scratch.waiting
    for number in range(len(slots.book)):
        pointers(slots, number).book.sample = _FREE
    count = 0
    while True:
        for i in range(count):
            slot = pointers(slots, waiting[i])
            if advance(call, shared, slot, scratch):
                slot.book.sample = _FREE
        count = 0
        for number in range(len(slots.book)):
            slot = pointers(slots, number)
            while slot.book.sample == _FREE and start < stop:
                load_sample(start, call, shared, slot)
                start += 1
            waiting[count] = number
            count += slot.book.sample != _FREE
        if count == 0:
            return
        # Rows of zeros pad the atoms, so that the gradient's padding stays zero.
        multiply_rows(
            shared.atoms,
            shared.counting,
            (setup.n + 3) // 4 * 4,
            address(slots.residual),
            waiting,
            count,
            setup.column_length,
            address(slots.gradient),
            setup.row_length,
            scratch.tile,
        )
