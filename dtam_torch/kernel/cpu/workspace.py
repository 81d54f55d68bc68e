"""The memory that one thread needs, allocated beforehand so that the kernel never allocates."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .dtam.ranking import BLOCK
from .llvm.tile import TILE
from .records import Newton, QPScratch, Ranking, Scratch, Slot, field_dtype

ALIGNMENT = 64
_FEWEST_SLOTS, _MOST_SLOTS = 12, 96
_SLOT_BUDGET_BYTES = 2**27


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def aligned_empty(shape: tuple[int, ...], dtype: Any, make: Any = np.empty) -> np.ndarray:
    """An array that starts on a cache line, since a vector load across two lines costs double."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = make(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `aligned_empty`. Large zeros cost no memory until they are touched."""
    return aligned_empty(shape, dtype, np.zeros)


class Workspace(NamedTuple):
    """The buffers of one thread, and the padded `lengths` that `records.SETUP` names."""

    lengths: dict[str, int]
    slots: Slot
    scratch: Scratch
    atoms: np.ndarray
    norms: np.ndarray
    arange: np.ndarray


def make_workspace(
    m: int, n: int, k: int, dtype: np.dtype, samples: int, has_gram: bool
) -> Workspace:
    """Room for up to `samples` at a time."""
    line = ALIGNMENT // np.finfo(dtype).dtype.itemsize
    column, row = round_up(m, line), round_up(n, BLOCK)
    # Routines clear one whole vector past the last candidate. An odd count of cache lines keeps
    # the rows of a matrix from evicting each other.
    stride = (round_up(min(2 * k, n) + line, line) // line | 1) * line
    # With a Gram matrix a sample runs to its end before the next starts, so the slots share more.
    own = 3 * column + (row if has_gram else 2 * stride * stride + 5 * row)
    # More slots make fewer passes over A. The extra ones may take as much memory as A does.
    wanted = row * column // own // _FEWEST_SLOTS * _FEWEST_SLOTS
    wanted = min(max(wanted, _FEWEST_SLOTS), 2 * _FEWEST_SLOTS if has_gram else _MOST_SLOTS)
    count = max(min(wanted, samples, _SLOT_BUDGET_BYTES // (own * dtype.itemsize)), 1)
    lengths = {
        "one": 1,
        "slots": count,
        "tile": TILE * TILE,
        "measurements": column,
        "gradient": row + line,
        "columns": row,
        "columns_and_a_vector": row + line,
        "candidates": stride,
        "square": stride * stride,
        "basis": k * (column + stride),
    }
    by_slot = {name: (count, size) for name, size in lengths.items()}
    if has_gram:
        by_slot |= {name: (1, lengths[name]) for name in ("square", "columns")}
    slots = allocate(Slot, dtype, tuple(by_slot.items()))
    slots.place.fill(-1)
    shapes = tuple((name, (size,)) for name, size in lengths.items())
    scratch = allocate(
        Scratch,
        dtype,
        shapes,
        ranking=allocate(Ranking, dtype, shapes),
        qp=allocate(QPScratch, dtype, shapes, stride=stride, size=0),
        newton=allocate(Newton, dtype, shapes),
    )
    # Where threads share a matrix only the first one's atoms are touched, and so take memory.
    atoms, arange = aligned_empty((row * column,), dtype), np.arange(row, dtype=np.int32)
    padded = {
        "column_length": column,
        "row_length": row,
        "stride": stride,
        "gram_stride": row + line,
    }
    return Workspace(padded, slots, scratch, atoms, np.empty(n), arange)


def allocate(kind: Any, dtype: np.dtype, shapes: tuple, **others: Any) -> Any:
    """A `kind` whose fields with one of these named `shapes` are zeros, cut from one block."""
    size, buffers = _layout(kind, dtype, shapes)
    block = aligned_zeros((size,), np.uint8)
    fields: dict[str, np.ndarray] = {
        name: np.ndarray(shape, own, block, start) for name, shape, own, start in buffers
    }
    return kind(**fields, **others)


@lru_cache(maxsize=256)
def _layout(kind: Any, dtype: np.dtype, shapes: tuple) -> tuple[int, list[tuple]]:
    """The bytes that the buffers of `kind` take, and the name, shape, dtype and start of each."""
    size, buffers = 0, []
    for name, field in kind.__annotations__.items():
        if not isinstance(field, type) and (shape := dict(shapes).get(field.__metadata__[-1])):
            own = field_dtype(field, dtype)
            buffers.append((name, shape, own, size))
            size += round_up(math.prod(shape) * own.itemsize, ALIGNMENT)
    return size, buffers


def as_array(tensor: Tensor, dtype: torch.dtype) -> np.ndarray:
    """The tensor's own memory, if it holds plain values of that dtype."""
    return (tensor if tensor.dtype == dtype else tensor.to(dtype)).numpy(force=True)
