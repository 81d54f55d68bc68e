"""The product of a matrix with many vectors, at nearly the processor's peak rate.

It needs the matrix packed: in panels of `PANEL_WIDTH` rows, each cut into transposed strips.
Packing pays from about a dozen vectors on. For fewer, use `linear.multiply_rows`.
"""

from ..llvm.pointers import offset, prefetch
from ..llvm.routines import inlined, routine
from ..llvm.tile import outer_tile, strip_width, transpose_square
from ..llvm.vectors import lanes, load, store
from ..records import Pointer
from .linear import four_listed_rows

PANEL_WIDTH = 64
# The most terms in one running sum. It bounds the round-off, and keeps a strip in the cache.
_DEPTH = 384
_ROWS = 6


@routine
def pack_panel(rows: Pointer, length: int, panel: Pointer) -> None:
    """Pack `PANEL_WIDTH` rows of `length` entries."""
    width = strip_width(rows)
    for j in range(0, PANEL_WIDTH, width):
        strip = offset(panel, length * j)
        transpose(offset(rows, length * j), length, 1, width, length, strip, width)


@routine
def multiply_panel(
    panel: Pointer,
    vectors: Pointer,
    picks: Pointer,
    pick_count: int,
    length: int,
    out: Pointer,
    out_stride: int,
) -> None:
    """`out[p, j] = dot(vectors[p], row j of the panel, length)` for each `p` in `picks`.

    Meanwhile the next panel is prefetched at an even rate.
    """
    width, ahead = strip_width(panel), offset(panel, PANEL_WIDTH * length)
    step = width // ((pick_count + _ROWS - 1) // _ROWS)
    for top in range(0, length, _DEPTH):
        depth = min(_DEPTH, length - top)
        for group in range(0, pick_count, _ROWS):
            left = _six_listed_rows(offset(vectors, top), length, picks, group, pick_count)
            for j in range(0, PANEL_WIDTH, width):
                targets = _six_listed_rows(offset(out, j), out_stride, picks, group, pick_count)
                strip = offset(panel, length * j + width * top)
                outer_tile(left, strip, depth, ahead, step, targets, top > 0)
                ahead = offset(ahead, depth * step)


@inlined
def _six_listed_rows(matrix: Pointer, stride: int, rows: Pointer, first: int, stop: int) -> tuple:
    a, b, c, d = four_listed_rows(matrix, stride, rows, first, stop)
    e, f, _, _ = four_listed_rows(matrix, stride, rows, min(first + 4, stop - 1), stop)
    return a, b, c, d, e, f


@routine
def transpose(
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
