"""The memory that one thread needs, allocated once so that the kernel never allocates."""

import math
from typing import Any, NamedTuple

import numpy as np

from .records import BOOK, INDEX_ROWS, NARROW_ROWS, WIDE_ROWS, Record

ALIGNMENT = 64
_MOST_SLOTS = 16
_SLOT_BUDGET_BYTES = 2**27


def aligned_empty(shape: tuple[int, ...], dtype: Any, allocate: Any = np.empty) -> np.ndarray:
    """An array that starts on a cache line, since a vector load across two lines costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = allocate(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `aligned_empty`. Large zeros cost no memory until they are touched."""
    return aligned_empty(shape, dtype, np.zeros)


class Workspace(NamedTuple):
    """The arrays behind `Slot`, as `(slots, rows, length)`, and those behind `Scratch`."""

    books: np.ndarray
    waiting: np.ndarray
    by_measurement: np.ndarray
    residuals: np.ndarray
    by_column: np.ndarray
    gradients: np.ndarray
    places: np.ndarray
    supports: np.ndarray
    by_candidate: np.ndarray
    matrices: np.ndarray
    tile: np.ndarray
    wide: np.ndarray
    narrow: np.ndarray
    indices: np.ndarray
    squares: np.ndarray
    basis: np.ndarray


def make_workspace(setup: Record, dtype: np.dtype, samples: int) -> Workspace:
    """Room for up to `samples` at a time."""
    column, row, stride = (int(setup[name]) for name in ("column_length", "row_length", "stride"))
    slot_bytes = (2 * stride * stride + 3 * column + 5 * row) * dtype.itemsize
    slots = max(min(_MOST_SLOTS, samples, _SLOT_BUDGET_BYTES // slot_bytes), 1)

    def reals(*shape: int) -> np.ndarray:
        return aligned_zeros(shape, dtype)

    return Workspace(
        books=np.zeros(slots, BOOK),
        waiting=np.zeros(slots + 1, np.int32),
        by_measurement=reals(slots, 2, column),
        residuals=reals(slots, 1, column),
        by_column=reals(slots, 3, row),
        gradients=reals(slots, 1, row),
        places=np.full((slots, 1, row), -1, np.int32),
        supports=np.zeros((slots, 2, stride), np.int32),
        by_candidate=reals(slots, 3, stride),
        # With a Gram matrix a sample runs to its end before the next starts, so all share these.
        matrices=reals(1 if setup["has_gram"] else slots, 2, stride * stride),
        tile=reals(16),
        wide=reals(WIDE_ROWS * row),
        narrow=reals(NARROW_ROWS * stride),
        indices=np.zeros(INDEX_ROWS * row, np.int32),
        squares=reals(2 * stride * stride),
        basis=aligned_empty((int(setup["k"]) * column,), dtype),
    )
