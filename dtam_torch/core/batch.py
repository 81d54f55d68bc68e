"""The arguments of one call, checked and flattened to a single batch axis."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..operators import Operator
from ..operators.arrays import as_tensor, working_dtype
from .checks import check_finite, check_real

Record = TypeVar("Record", bound=Any)


def select_rows(record: Record, rows: Tensor | slice) -> Record:
    """A copy of a dataclass with each of its tensors indexed by `rows` along the first axis."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    cut = {
        name: value[rows] if isinstance(rows, slice) else value.index_select(0, rows)
        for name, value in values.items()
        if isinstance(value, Tensor)
    }
    return replace(record, **cut)


@dataclass(frozen=True)
class Batch:
    """Samples in the user's scale, converted to the dtype that the solver computes in.

    Attributes:
        y: `(B, m)`.
        tol: `(B,)`.
        mask: `(B, m)`, true where measured.
        x0: `(B, n)`.
        matrix_index: `(B,)`, each sample's matrix, where `A` holds several.
        shape: the leading axes of the results.
    """

    y: Tensor
    tol: Tensor
    mask: Tensor | None
    x0: Tensor | None
    matrix_index: Tensor | None
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.y)

    def measured(self) -> tuple[Tensor, Tensor]:
        """`y` with zeros for missing entries and invalid samples, and which samples are valid."""
        y = self.y if self.mask is None else self.y.masked_fill(~self.mask, 0)
        valid = y.isfinite().all(-1)
        return y.masked_fill(~valid[:, None], 0), valid


def make_batch(operator: Operator, y: Any, mask: Any, x0: Any, tol: Any) -> Batch:
    """Check a call's arguments against the operator, and flatten them."""
    m, n = operator.shape
    y, device = as_tensor(y, "y", operator._home_device()), operator._pinned_device
    if device is not None and device != y.device:
        raise ValueError(f"A is on {device} but y is on {y.device}; move one of them with .to()")
    shape = _result_shape(operator, y)
    y = y if y.layout == torch.strided else y.to_dense()
    y = y.to(working_dtype(operator.dtype, y.dtype)).resolve_conj().resolve_neg()

    def broadcast(name: str, value: Tensor, *length: int) -> Tensor:
        target = (*shape, *length)
        try:
            value = value.to(y.device).expand(target)
        except RuntimeError:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to {target}"
            ) from None
        # In torch 2.9, a needless `reshape` of an expanded tensor stops an export to ONNX.
        return value if len(shape) == 1 else value.reshape(math.prod(shape), *length)

    matrix_index = None
    if operator.batch_shape:
        matrices = torch.arange(math.prod(operator.batch_shape), device=y.device)
        matrix_index = broadcast("A", matrices.view(operator.batch_shape))
    return Batch(
        y=broadcast("y", y, m),
        tol=broadcast("tol", _as_tolerance(tol, y)),
        mask=None if mask is None else broadcast("mask", _as_mask(mask), m),
        x0=None if x0 is None else broadcast("x0", _as_warm_start(x0, n), n),
        matrix_index=matrix_index,
        shape=shape,
    )


def _result_shape(operator: Operator, y: Tensor) -> tuple[int, ...]:
    m = operator.shape[0]
    shapes = f"y has shape {tuple(y.shape)} and A has shape {operator.batch_shape + operator.shape}"
    if y.shape[-1:] != (m,):
        hint = _transpose_hint(y, *operator.shape)
        raise ValueError(f"{shapes}: the last axis of y must have length {m}{hint}")
    if not operator.batch_shape:
        return tuple(y.shape[:-1])
    try:
        return tuple(torch.broadcast_shapes(operator.batch_shape, y.shape[:-1]))
    except (RuntimeError, ValueError):
        raise ValueError(f"{shapes}: their leading axes do not broadcast") from None


def _transpose_hint(y: Tensor, m: int, n: int) -> str:
    hints = []
    if y.shape[:-1] == (m,):
        hints.append("samples are rows, so pass the transpose, y.T")
    if y.shape[-1:] == (n,) or y.shape == (n, 1):
        hints.append("A has a row for each measurement, so it may need its transpose, A.T")
    return "; " + "; or ".join(hints) if hints else ""


def _as_tolerance(tol: Any, y: Tensor) -> Tensor:
    if tol is None or isinstance(tol, (int, float)):
        value = min(check_real("tol", tol or 0, 0), torch.finfo(y.dtype).max)
        return y.real.new_full((), value)
    tol = as_tensor(tol, "tol").detach()
    if tol.is_complex() or not (tol >= 0).all():
        raise ValueError("tol must hold real numbers of at least 0")
    return tol.to(y.real.dtype)


def _as_mask(mask: Any) -> Tensor:
    if isinstance(mask, Tensor) and mask.dtype == torch.bool and mask.layout == torch.strided:
        return mask
    mask = as_tensor(mask, "mask").to_dense()
    if not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must hold only 1 (measured) and 0 (missing); it is not a weight")
    return mask != 0


def _as_warm_start(x0: Any, n: int) -> Tensor:
    x0 = as_tensor(x0, "x0").detach().to_dense()
    if x0.shape[-1:] != (n,):
        raise ValueError(f"x0 has shape {tuple(x0.shape)}, but its last axis must have length {n}")
    check_finite("x0", x0)
    return x0
