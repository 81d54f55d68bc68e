"""Check the arguments of `reconstruct`, and split a batch into single images."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.checks import check_finite
from ...operators import Convolution, Dense, Operator, Subsample, as_operator
from ...operators.arrays import as_tensor, working_dtype
from .blur import keeps_size

_MAX_CHANNELS_LAST = 4
# Each value needs a few hundred bytes of memory.
_MAX_VALUES = 100_000_000


def has_channels_last(shape: tuple[int, ...]) -> bool:
    """Whether `shape` is `(H, W, C)`."""
    return len(shape) == 3 and shape[2] <= _MAX_CHANNELS_LAST < shape[0]


def on_channels_first(
    A: Any, shape: tuple[int, ...]
) -> tuple[Operator, tuple[int, ...], Operator | None]:
    """`A` as an operator on a flattened `(C, H, W)`, that shape, and any new order of its rows."""
    if len(shape) not in (2, 3):
        raise ValueError(
            f"shape must be (H, W), (C, H, W) or (H, W, C), with no batch axis, but is {shape}"
        )
    if math.prod(shape) > _MAX_VALUES:
        raise ValueError(
            f"not enough memory for an image of shape {shape}: the limit is "
            f"{_MAX_VALUES // 10**6} million values. Reconstruct it in parts"
        )
    first = (1, *shape)[-3:]
    operator = as_operator(A, signal_shape=first if hasattr(A, "A_adjoint") else None)
    n = math.prod(shape)
    if operator.shape[1] != n:
        hint = "; A may be transposed" if operator.shape[0] == n else ""
        raise ValueError(
            f"an image of shape {shape} has {n} values, but A has shape {operator.shape} and so "
            f"acts on {operator.shape[1]}{hint}"
        )
    if not has_channels_last(shape):
        return operator, first, None
    first = (shape[2], *shape[:2])
    if isinstance(operator, Convolution) and operator.signal_shape == shape:
        # It stays a convolution, so that it is still recognised as a blur.
        turned, outputs = operator.kernel.detach().movedim(2, 0), operator.output_shape
        offset = np.roll(operator._offsets, 1).tolist() if keeps_size(operator) else None
        blur = Convolution(first, turned, operator.mode, offset=offset)
        return blur, first, _to_last(outputs).H
    return operator @ _to_last(shape), first, None


def _to_last(shape: tuple[int, ...]) -> Operator:
    """From `(C, H, W)` to this `shape`, `(H, W, C)`."""
    n = math.prod(shape)
    return Subsample(n, np.arange(n).reshape(shape[2], *shape[:2]).transpose(1, 2, 0).ravel())


def as_measurements(
    y: Any, A: Operator, is_complex: bool, weights: Any = None
) -> tuple[Tensor, Tensor | None]:
    """`y` and `weights` as `(..., m)`, in the working dtype and with any batch axes of `A`."""
    rows, m = as_tensor(y, "y", A._home_device()), A.shape[0]
    if rows.shape[-1:] != (m,):
        raise ValueError(
            f"y must have shape ({m},) or (..., {m}), one value for each row of A, but has shape "
            f"{tuple(rows.shape)}; flatten each image's measurements"
        )
    if weights is not None:
        weights = _as_weights(weights, rows)
        rows = rows.masked_fill(weights == 0, 0)
    check_finite("y", rows)
    if rows.is_complex() and not (is_complex or A.dtype.is_complex):
        if rows.imag.any():
            raise ValueError("y is complex and A is real, so the image is too: pass complex=True")
        rows = rows.real
    try:
        batch = torch.broadcast_shapes(rows.shape[:-1], A.batch_shape)
    except RuntimeError as error:
        raise ValueError(
            f"A has one matrix for each of {A.batch_shape} samples, but y has shape "
            f"{tuple(rows.shape)}"
        ) from error
    dtype = working_dtype(rows.dtype, A.dtype, torch.complex64 if is_complex else torch.float32)
    if weights is not None:
        weights = weights.to(dtype.to_real()).expand(*batch, m)
    return rows.to(dtype).expand(*batch, m), weights


def _as_weights(given: Any, rows: Tensor) -> Tensor:
    weights = as_tensor(given, "weights", rows.device).to(rows.device)
    if weights.is_complex() or not (weights.isfinite() & (weights >= 0)).all():
        raise ValueError("weights must be real, finite and at least 0")
    try:
        weights = weights.expand(rows.shape)
    except RuntimeError as error:
        raise ValueError(
            f"weights must broadcast to y's shape, {tuple(rows.shape)}, but have shape "
            f"{tuple(weights.shape)}; flatten them as y is"
        ) from error
    if not weights.any(-1).all():
        raise ValueError("weights are 0 for all of an image's measurements, so none is left")
    return weights


def each_sample(A: Operator, rows: Tensor) -> Iterator[tuple[str, Operator, tuple[int, ...]]]:
    """For each image: the name of its measurements, its operator, and its index."""
    batch = rows.shape[:-1]
    for place in np.ndindex(*batch):
        own = A
        if A.batch_shape and isinstance(A, Dense):
            own = Dense(A.matrix.expand(*batch, *A.shape)[place])
        elif A.batch_shape:
            own = _OneOf(A, batch, place)
        yield f"y{list(place)}" if place else "y", own, place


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
        vectors = vectors.reshape(*leading, *[1] * len(self._batch), -1)
        return vectors.expand(*leading, *self._batch, -1)
