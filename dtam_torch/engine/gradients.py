"""Exact gradients in `y` and `A`.

A solver's output is least squares on a support that small changes do not move. Its derivative is
that of this one solve, however the support was found, so no iteration is kept for the backward
pass. The solve is written as a correction to the known `x`; the correction is zero in value.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from ..core import supports
from ..core.batch import Batch
from ..core.problem import Dictionary, Problem
from ..core.scaling import divide, normalise
from ..numerics.conjugate_gradients import conjugate_gradients
from ..numerics.least_squares import cholesky_solve, full_rank_columns, independent
from ..operators import Operator
from .plan import Plan, operator_for


def needs_gradients(operator: Operator, y: Tensor) -> bool:
    """Whether `y` or `A` is being differentiated, in reverse or in forward mode."""
    tensors = [y, *operator.parameters(), *operator.buffers()]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def attach_gradients(operator: Operator, batch: Batch, x: Tensor, k: int) -> Tensor:
    """Return `x (B, n)` unchanged in value, with its derivatives in `y` and `A`."""
    if not len(batch):
        return x + operator.adjoint(batch.y.sum(0)).sum() * 0
    plan = Plan.of(operator, batch, k, width=k, gram=False)
    correct = _matrix_free_correction if plan.matrix_free else _correction
    known = x.detach().nan_to_num(nan=0.0)
    pieces = []
    for rows, chunk in plan.chunks(batch):
        arguments = (operator_for(operator, chunk), chunk, known[rows])
        if len(chunk) == len(batch):
            pieces.append(correct(*arguments))
        else:
            # Gathering the columns again in the backward pass keeps memory to one chunk.
            pieces.append(checkpoint(correct, *arguments, use_reentrant=False))
    return x + (pieces[0] if len(pieces) == 1 else torch.cat(pieces))


def _correction(operator: Operator, batch: Batch, x: Tensor) -> Tensor:
    support = supports.of_nonzeros(x)
    used = support != supports.EMPTY
    with torch.autocast(x.device.type, enabled=False):
        atoms = operator.columns(support.clamp(min=0), x.dtype).mT
        if batch.mask is not None:
            atoms = atoms * batch.mask[:, None]
        norms = normalise(atoms.detach())[1]
        atoms = atoms * divide(used.to(norms.dtype), norms)[..., None]
        values = supports.gather(x, support) * norms
        residual = batch.measured()[0] - (values[:, None] @ atoms)[:, 0]
        step = divide(_least_squares(atoms, used, residual), norms)
    return supports.scatter(step - step.detach(), support, x.shape[-1])


def _least_squares(atoms: Tensor, used: Tensor, y: Tensor) -> Tensor:
    gram = atoms.conj() @ atoms.mT + torch.diag_embed(~used)
    factor, failed = torch.linalg.cholesky_ex(gram)
    pivots = factor.detach().diagonal(dim1=-2, dim2=-1).real
    if ((failed == 0) & (pivots.amin(-1) ** 4 > 100 * torch.finfo(y.dtype).eps)).all():
        return cholesky_solve(factor, (y[:, None] @ atoms.mH)[:, 0])
    basis, triangle = torch.linalg.qr(full_rank_columns(atoms, used))
    noise = 10 * torch.finfo(y.dtype).eps
    if (triangle.diagonal(dim1=-2, dim2=-1).abs() <= noise).any():
        # Round-off can hide a dependent column from the solver. Its value is held constant.
        used = independent(atoms.detach(), noise)
        basis, triangle = torch.linalg.qr(full_rank_columns(atoms, used))
    coordinates = basis[:, : y.shape[-1]].mH @ y[..., None]
    return torch.linalg.solve_triangular(triangle, coordinates, upper=True)[..., 0]


def _matrix_free_correction(operator: Operator, batch: Batch, x: Tensor) -> Tensor:
    support = supports.of_nonzeros(x)
    with torch.autocast(x.device.type, enabled=False):
        with torch.no_grad():
            problem = Problem.of(Dictionary.of(operator, x), batch, 1, "torch", matrix_free=True)
        residual = batch.measured()[0] - operator(x)
        if batch.mask is not None:
            residual = residual * batch.mask
        norms = supports.gather(problem.column_norms, support)
        rhs = divide(supports.gather(operator.adjoint(residual), support), norms)
    step = _ZeroValuedSolve.apply(rhs, lambda v: problem.gram_times(support, v))
    return supports.scatter(divide(step, norms), support, x.shape[-1])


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
