"""Solving a range of samples."""

from typing import Any

import numba
import numpy as np

from .linear import multiply_rows
from .llvm.routines import inlined, routine
from .llvm.simd import address, offset
from .records import Call, Scratch, Shared, Slot
from .sample import advance, load_sample

_FREE = -1


@routine
def solve(shared_arrays: Any, call_arrays: Any, space: Any, start: int, stop: int) -> None:
    """Solve samples `start` to `stop`.

    Several samples run side by side, so that one pass over `A` gives the gradients of all. A slot
    takes the next sample as soon as its own is done.
    """
    s, c = shared_arrays, call_arrays
    shared = Shared(s[0][0], address(s[1]), address(s[2]), address(s[3]), address(s[4]))
    call = Call(
        address(c[0]), address(c[1]), address(c[2]), address(c[3]), address(c[4]),
        address(c[5]), address(c[6]), address(c[7]), address(c[8]), address(c[9]),
        address(c[10]), address(c[11]), address(c[12]), address(c[13]), address(c[14]),
    )  # fmt: skip
    scratch = Scratch(
        address(space.tile),
        address(space.wide),
        address(space.narrow),
        address(space.indices),
        address(space.squares),
        address(space.basis),
    )
    setup, waiting = shared.setup, address(space.waiting)
    for number in range(len(space.books)):
        space.books[number].sample = _FREE
    count = 0
    while True:
        for i in range(count):
            slot = _slot(space, waiting[i])
            if advance(call, shared, slot, scratch):
                slot.book.sample = _FREE
        count = 0
        for number in range(len(space.books)):
            slot = _slot(space, number)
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
            address(space.residuals),
            waiting,
            count,
            setup.column_length,
            address(space.gradients),
            setup.row_length,
            scratch.tile,
        )


@inlined
def _row(array: np.ndarray, number: int, row: int) -> Any:
    return offset(address(array), (number * array.shape[1] + row) * array.shape[2])


@numba.njit(inline="always")  # Numba cannot return a tuple that holds a record.
def _slot(space: Any, number: int) -> Slot:
    owner = min(number, len(space.matrices) - 1)
    return Slot(
        space.books[number],
        _row(space.by_measurement, number, 0),
        _row(space.by_measurement, number, 1),
        _row(space.residuals, number, 0),
        _row(space.by_column, number, 0),
        _row(space.gradients, number, 0),
        _row(space.by_column, number, 1),
        _row(space.by_column, number, 2),
        _row(space.places, number, 0),
        _row(space.supports, number, 0),
        _row(space.supports, number, 1),
        _row(space.by_candidate, number, 0),
        _row(space.by_candidate, number, 1),
        _row(space.by_candidate, number, 2),
        _row(space.matrices, owner, 0),
        _row(space.matrices, owner, 1),
    )
