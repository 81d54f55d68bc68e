"""What a call computes once from `A`: its unit columns, and their Gram matrix."""

import math

from ..linalg.linear import clear, multiply_rows, normalise
from ..llvm.atomics import add
from ..llvm.pointers import offset, prefetch
from ..llvm.routines import inlined, routine
from ..llvm.simd import conj
from ..llvm.tile import transpose_square
from ..llvm.vectors import lanes, load, store
from ..records import BAD_MATRICES, Call, Pointer, Shared

GRAM_BAND = 32
_PANEL_COLUMNS = 128


@routine
def prepare(A: Pointer, shared: Shared, call: Call, start: int, stop: int) -> bool:
    """Write columns `start` to `stop` as unit rows of `atoms`, and their norms; true if finite."""
    setup, total = shared.setup, 0.0
    m, length, down, across = setup.m, setup.column_length, setup.down, setup.across
    for first in range(start, stop, _PANEL_COLUMNS):
        count = min(_PANEL_COLUMNS, stop - first)
        panel = offset(shared.atoms, length * first)
        _transpose(offset(A, across * first), down, across, m, count, panel, length)
        for j in range(count):
            for i in range(m, length):
                panel[length * j + i] = 0
            shared.norms[first + j] = normalise(offset(panel, length * j), length, setup.stretch)
            total += shared.norms[first + j]
    if stop == setup.n:
        clear(offset(shared.atoms, length * stop), length * (setup.row_length - stop))
    if math.isnan(total):
        add(offset(call.counters, BAD_MATRICES), 1)
    return not math.isnan(total)


@routine
def fill_gram(shared: Shared, start: int, stop: int) -> None:
    """Compute bands of the lower triangle, and mirror them.

    Each number from `start` to `stop` stands for a short band and a long one, so all cost the same.
    """
    count, length, rows = shared.setup.row_length, shared.setup.column_length, shared.arange
    stride = shared.setup.gram_stride
    for turn in range(2 * start, 2 * stop):
        first = GRAM_BAND * (turn // 2)
        if turn % 2:
            first = count - GRAM_BAND - first
        multiply_rows(
            shared.atoms,
            rows,
            first + GRAM_BAND,
            shared.atoms,
            offset(rows, first),
            GRAM_BAND,
            length,
            shared.gram,
            stride,
        )
        band = offset(shared.gram, stride * first)
        for i in range(GRAM_BAND):
            band[stride * i + first + i] += shared.setup.penalty
        _transpose(band, stride, 1, GRAM_BAND, first, offset(shared.gram, first), stride)
        for row in range(first):
            for i in range(stride * row + first, stride * row + first + GRAM_BAND, lanes(band)):
                store(shared.gram, i, conj(load(shared.gram, i)))


@inlined
def _transpose(
    source: Pointer, down: int, across: int, rows: int, columns: int, target: Pointer, stride: int
) -> None:
    """`target[stride · j + i] = source[down · i + across · j]`."""
    width = lanes(source)
    whole_rows, whole_columns = rows - rows % width, 0
    if down == 1:
        whole_columns = columns
        for j in range(columns):
            for i in range(0, whole_rows, width):
                store(target, stride * j + i, load(source, across * j + i))
    elif across == 1:
        whole_columns = columns - columns % width
        for i in range(0, whole_rows, width):
            for j in range(0, whole_columns, width):
                for ahead in range(i + width, i + 2 * width):
                    prefetch(source, down * ahead + j)
                square = offset(source, down * i + j)
                transpose_square(square, down, offset(target, stride * j + i), stride)
    for j in range(columns):
        for i in range(whole_rows if j < whole_columns else 0, rows):
            target[stride * j + i] = source[down * i + across * j]
