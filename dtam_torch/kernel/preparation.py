"""What a call computes once from `A`: its unit columns, and their Gram matrix."""

from .linear import multiply_rows, normalise
from .llvm.pointers import address, offset, pointers, prefetch
from .llvm.routines import inlined, routine
from .llvm.simd import lanes, load, store
from .llvm.tile import transpose_square
from .records import Pointer, Shared, Values

GRAM_BAND = 32
_PANEL_COLUMNS = 128


@routine
def prepare(arrays: Shared, start: int, stop: int) -> None:
    """Write columns `start` to `stop` of `A` as unit rows of `atoms`, and their norms."""
    shared = pointers(arrays, 0)
    setup = shared.setup
    m, length, down, across = setup.m, setup.column_length, setup.down, setup.across
    for first in range(start, stop, _PANEL_COLUMNS):
        count = min(_PANEL_COLUMNS, stop - first)
        panel = offset(shared.atoms, length * first)
        _transpose(offset(shared.A, across * first), down, across, m, count, panel, length)
        for j in range(count):
            for i in range(m, length):
                panel[length * j + i] = 0
            shared.norms[first + j] = normalise(offset(panel, length * j), length)


@routine
def fill_gram(arrays: Shared, tile: Values, start: int, stop: int) -> None:
    """Compute bands of the lower triangle, and mirror them.

    Each number from `start` to `stop` stands for a short band and a long one, so all cost the same.
    """
    shared = pointers(arrays, 0)
    count, length, rows = shared.setup.row_length, shared.setup.column_length, shared.counting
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
            count,
            address(tile),
        )
        band = offset(shared.gram, count * first)
        _transpose(band, count, 1, GRAM_BAND, first, offset(shared.gram, first), count)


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
