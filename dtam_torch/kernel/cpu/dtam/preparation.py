"""What a call computes once from `A`: its unit columns, and their Gram matrix."""

import math

from ..linalg.linear import clear, normalise
from ..linalg.panels import PANEL_WIDTH, multiply_panel, pack_panel, transpose
from ..llvm.atomics import add
from ..llvm.pointers import offset
from ..llvm.routines import routine
from ..llvm.simd import conj
from ..llvm.vectors import lanes, load, store
from ..records import BAD_MATRICES, Call, Pointer, Shared

_COLUMNS_AT_ONCE = 2 * PANEL_WIDTH


@routine
def prepare(A: Pointer, shared: Shared, call: Call, start: int, stop: int) -> bool:
    """Fill `atoms`, `norms` and any `panels` for columns `start` to `stop`; true if finite.

    `start` is a multiple of `PANEL_WIDTH`.
    """
    setup, total = shared.setup, 0.0
    m, length, down, across = setup.m, setup.column_length, setup.down, setup.across
    if stop == setup.n:
        clear(offset(shared.atoms, length * stop), length * (setup.row_length - stop))
    for first in range(start, stop, _COLUMNS_AT_ONCE):
        count = min(_COLUMNS_AT_ONCE, stop - first)
        atoms = offset(shared.atoms, length * first)
        transpose(offset(A, across * first), down, across, m, count, atoms, length)
        for j in range(count):
            for i in range(m, length):
                atoms[length * j + i] = 0
            shared.norms[first + j] = normalise(offset(atoms, length * j), length, setup.stretch)
            total += shared.norms[first + j]
        for j in range(0, count if setup.packed else 0, PANEL_WIDTH):
            panel = offset(shared.panels, length * (first + j))
            pack_panel(offset(atoms, length * j), length, panel)
    if math.isnan(total):
        add(offset(call.counters, BAD_MATRICES), 1)
    return not math.isnan(total)


@routine
def fill_gram(shared: Shared, start: int, stop: int) -> None:
    """Compute bands of columns of the upper triangle, and mirror them.

    Each number from `start` to `stop` is a pair of a short and a long band, so all cost the same.
    Unless the matrix is packed, `shared.panels` is room for one panel, and is this thread's own.
    """
    setup, atoms, gram = shared.setup, shared.atoms, shared.gram
    count, length, stride = setup.row_length, setup.column_length, setup.gram_stride
    for band in range(2 * start, min(2 * stop, count // PANEL_WIDTH)):
        first = PANEL_WIDTH * (band // 2)
        if band % 2:
            first = count - PANEL_WIDTH - first
        columns, end = offset(gram, first), first + PANEL_WIDTH
        panel = offset(shared.panels, length * first if setup.packed else 0)
        if not setup.packed:
            pack_panel(offset(atoms, length * first), length, panel)
        multiply_panel(panel, atoms, shared.arange, end, length, columns, stride)
        transpose(columns, stride, 1, first, PANEL_WIDTH, offset(gram, stride * first), stride)
        for row in range(first, end):
            gram[(stride + 1) * row] += setup.penalty
            for i in range(stride * row, stride * row + first, lanes(gram)):
                store(gram, i, conj(load(gram, i)))
