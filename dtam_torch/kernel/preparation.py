"""What a call computes once from `A`: its unit columns, and their Gram matrix."""

import numpy as np

from .linear import multiply_rows, normalise
from .llvm.routines import inlined, routine
from .llvm.simd import Pointer, address, lanes, load, offset, prefetch, store, transpose_square

GRAM_BAND = 32
_PANEL_COLUMNS = 128


@routine
def prepare(A: np.ndarray, atoms: np.ndarray, norms: np.ndarray, start: int, stop: int) -> None:
    """Write columns `start` to `stop` of `A` as unit rows of `atoms`, and their norms."""
    m, length = A.shape[0], atoms.shape[1]
    down, across = A.strides[0] // A.itemsize, A.strides[1] // A.itemsize
    for first in range(start, stop, _PANEL_COLUMNS):
        count = min(_PANEL_COLUMNS, stop - first)
        panel = offset(address(atoms), length * first)
        _transpose(offset(address(A), across * first), down, across, m, count, panel, length)
        for j in range(count):
            for i in range(m, length):
                panel[length * j + i] = 0
            norms[first + j] = normalise(offset(panel, length * j), length)


@routine
def fill_gram(
    atoms: np.ndarray,
    counting: np.ndarray,
    gram: np.ndarray,
    tile: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Compute bands of the lower triangle, and mirror them.

    Each number from `start` to `stop` stands for a short band and a long one, so all cost the same.
    """
    (count, length), rows = atoms.shape, address(counting)
    for turn in range(2 * start, 2 * stop):
        first = GRAM_BAND * (turn // 2)
        if turn % 2:
            first = count - GRAM_BAND - first
        multiply_rows(
            address(atoms),
            rows,
            first + GRAM_BAND,
            address(atoms),
            offset(rows, first),
            GRAM_BAND,
            length,
            address(gram),
            count,
            address(tile),
        )
        band = offset(address(gram), count * first)
        _transpose(band, count, 1, GRAM_BAND, first, offset(address(gram), first), count)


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
