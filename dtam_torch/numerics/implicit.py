"""The derivatives of a least-squares fit whose value is already known.

The fit is written as a correction to the known values. Each function here returns that correction
with its value removed: zeros that carry the fit's derivatives.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.function import once_differentiable

from ..core.scaling import normalise
from .conjugate_gradients import conjugate_gradients
from .least_squares import cholesky_solve, full_rank_columns, independent


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether any of the tensors is being differentiated, in reverse or in forward mode."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def derivative(value: Tensor) -> Tensor:
    """Zeros with the derivatives of `value`."""
    return value - value.detach()


def fit_derivative(atoms: Tensor, used: Tensor, residual: Tensor) -> Tensor:
    """For the `residual (B, m)` of a fit by unit `atoms (B, w, m)`, zero unless `used (B, w)`."""
    eps = torch.finfo(residual.dtype).eps
    gram = atoms.conj() @ atoms.mT + torch.diag_embed(~used)
    factor, failed = torch.linalg.cholesky_ex(gram)
    pivots = factor.detach().diagonal(dim1=-2, dim2=-1).real
    if ((failed == 0) & (pivots.amin(-1) ** 4 > 100 * eps)).all():
        return derivative(cholesky_solve(factor, (residual[:, None] @ atoms.mH)[:, 0]))
    basis, triangle = torch.linalg.qr(full_rank_columns(atoms, used))
    if (triangle.diagonal(dim1=-2, dim2=-1).abs() <= 10 * eps).any():
        # Round-off can hide a dependent column from the solver. Its value is held constant.
        used = independent(atoms.detach(), 10 * eps)
        basis, triangle = torch.linalg.qr(full_rank_columns(atoms, used))
    coordinates = basis[:, : residual.shape[-1]].mH @ residual[..., None]
    return derivative(torch.linalg.solve_triangular(triangle, coordinates, upper=True)[..., 0])


def matrix_free_fit_derivative(misfit: Tensor, gram_times: Callable[[Tensor], Tensor]) -> Tensor:
    """For the `misfit (B, w)`, `A_Sᴴ r`, of a fit, given `v ↦ A_Sᴴ A_S v`."""
    return _ZeroValuedSolve.apply(misfit, gram_times)


class _ZeroValuedSolve(torch.autograd.Function):
    """`G⁻¹ rhs` for a Hermitian `G`, where `rhs` is known to be zero in value."""

    @staticmethod
    def forward(ctx: Any, rhs: Tensor, multiply: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.multiply = multiply
        return torch.zeros_like(rhs)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        direction, length = normalise(upstream)
        with torch.autocast(upstream.device.type, enabled=False):
            solved = conjugate_gradients(ctx.multiply, direction, torch.finfo(length.dtype).eps)
        return solved * length[:, None], None
