"""Each kind of access, at the ends of a buffer and just past them. Run only with bounds checked."""

from typing import Any, NamedTuple

import numba
import numpy as np

from dtam_torch.kernel.cpu.llvm.pointers import address, offset
from dtam_torch.kernel.cpu.llvm.references import pointers
from dtam_torch.kernel.cpu.llvm.routines import inlined, routine
from dtam_torch.kernel.cpu.llvm.target import VECTOR_BYTES
from dtam_torch.kernel.cpu.llvm.tile import dot_tile, outer_tile, transpose_square
from dtam_torch.kernel.cpu.llvm.vectors import load, store

LANES = VECTOR_BYTES // 8
STRIP = LANES * VECTOR_BYTES // 16
LENGTH = 100
# How many entries each case of `touch` covers.
SPANS = [1, 1, LANES, LANES, LANES, LANES, 4, LANES**2, LANES**2, 1, STRIP, STRIP]


class Rows(NamedTuple):
    values: Any


@inlined
def touch(case, place, room):
    four = (room, room, room, room)
    if case == 0:
        room[0] = place[0]
    elif case == 1:
        place[0] = 1.0
    elif case == 2:
        store(room, 0, load(place, 0))
    elif case == 3:
        store(place, 0, 1.0)
    elif case == 4:
        dot_tile((room, room, room, place), four, (), 1, four)
    elif case == 5:
        dot_tile(four, (room, room, room, place), (), 1, four)
    elif case == 6:
        dot_tile(four, four, (), 1, (room, room, room, place))
    elif case == 7:
        transpose_square(place, LANES, room, LANES)
    elif case == 8:
        transpose_square(room, LANES, place, LANES)
    elif case == 9:
        outer_tile((room, room, room, place), room, 1, room, 0, four, False)
    elif case == 10:
        outer_tile(four, place, 1, room, 0, four, False)
    else:
        outer_tile(four, room, 1, room, 0, (room, room, room, place), False)


@routine
def touch_row(case, rows, row, index, room):
    touch(case, offset(pointers(rows, row).values, index), address(room))


@numba.njit
def entry(case, rows, row, index, room):
    touch_row(case, rows, row, index, room)


def is_caught(case, row, index):
    rows = Rows(np.zeros((3, LENGTH)))
    try:
        entry(case, rows, row, index, np.zeros(LENGTH))
    except IndexError as error:
        assert "outside a buffer" in str(error) and not rows.values[[0, 2]].any()
        return True
    return False


def check_every_access():
    for case, span in enumerate(SPANS):
        # The neighbouring rows are valid memory, and still out of bounds.
        caught = [is_caught(case, 1, index) for index in (-1, 0, LENGTH - span, LENGTH - span + 1)]
        assert caught == [True, False, False, True], (case, caught)
    assert is_caught(0, 3, 0) and is_caught(0, -1, 0)
    return len(SPANS)
