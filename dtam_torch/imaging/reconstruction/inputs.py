"""Checks of what `reconstruct` is given, and its division into single pictures."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.checks import check_finite
from ...operators import Dense, Operator, Subsample, as_operator
from ...operators.arrays import as_tensor, working_dtype

_MOST_CHANNELS_LAST = 4


def has_channels_last(shape: tuple[int, ...]) -> bool:
    """Whether `shape` is `(H, W, C)`."""
    return len(shape) == 3 and shape[2] <= _MOST_CHANNELS_LAST < shape[0]


def on_channels_first(A: Any, shape: tuple[int, ...]) -> tuple[Operator, tuple[int, ...]]:
    """`A` as an operator on a flattened `(C, H, W)`, and that shape."""
    if len(shape) not in (2, 3):
        raise ValueError(
            f"shape must be (H, W), (C, H, W) or (H, W, C), with no batch axis, but is {shape}"
        )
    first = (1, *shape)[-3:]
    operator = as_operator(A, signal_shape=first if hasattr(A, "A_adjoint") else None)
    n = math.prod(shape)
    if operator.shape[1] != n:
        hint = "; A may be transposed" if operator.shape[0] == n else ""
        raise ValueError(
            f"A picture of shape {shape} has {n} values, but A has shape {operator.shape} and so "
            f"acts on {operator.shape[1]}{hint}"
        )
    if not has_channels_last(shape):
        return operator, first
    first = (shape[2], *shape[:2])
    return operator @ Subsample(n, np.arange(n).reshape(first).transpose(1, 2, 0).ravel()), first


def as_measurements(y: Any, A: Operator, is_complex: bool) -> Tensor:
    """`y` as `(..., m)`, in the working dtype and with any batch axes of `A`."""
    rows, m = as_tensor(y, "y", A._home_device()), A.shape[0]
    if rows.shape[-1:] != (m,):
        raise ValueError(
            f"y must have shape ({m},) or (..., {m}), one value for each row of A, but has shape "
            f"{tuple(rows.shape)}; flatten each picture's measurements"
        )
    check_finite("y", rows)
    if rows.is_complex() and not (is_complex or A.dtype.is_complex):
        if rows.imag.any():
            raise ValueError("y is complex and A is real, so the picture is too: pass complex=True")
        rows = rows.real
    try:
        batch = torch.broadcast_shapes(rows.shape[:-1], A.batch_shape)
    except RuntimeError as error:
        raise ValueError(
            f"A has one matrix for each of {A.batch_shape} samples, but y has shape "
            f"{tuple(rows.shape)}"
        ) from error
    dtype = working_dtype(rows.dtype, A.dtype, torch.complex64 if is_complex else torch.float32)
    return rows.to(dtype).expand(*batch, m)


def each_sample(A: Operator, rows: Tensor) -> Iterator[tuple[str, Operator, Tensor]]:
    """For each picture: what to call its measurements, its own operator, and those measurements."""
    batch = rows.shape[:-1]
    for place in np.ndindex(*batch):
        own = A
        if A.batch_shape and isinstance(A, Dense):
            own = Dense(A.matrix.expand(*batch, *A.shape)[place])
        elif A.batch_shape:
            own = _OneOf(A, batch, place)
        yield f"y{list(place)}" if place else "y", own, rows[place]


class _OneOf(Operator):
    """The operator at `place` of one that has its own for each sample of a `batch`."""

    def __init__(self, whole: Operator, batch: tuple[int, ...], place: tuple[int, ...]) -> None:
        super().__init__(*whole.shape)
        self.whole, self._batch = whole, batch
        self._index: tuple[Any, ...] = (..., *place, slice(None))

    def forward(self, x: Tensor) -> Tensor:
        return self.whole(self._for_all(x))[self._index]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.whole.adjoint(self._for_all(y))[self._index]

    def _for_all(self, vectors: Tensor) -> Tensor:
        leading = vectors.shape[:-1]
        return vectors.reshape(*leading, *[1] * len(self._batch), -1).expand(
            *leading, *self._batch, -1
        )
