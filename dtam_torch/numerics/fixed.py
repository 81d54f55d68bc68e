"""The QP and least squares in a fixed number of operations, none of which reads a value.

Small products are sums of entrywise ones. A compiler fuses those, and TF32 does not round them.
"""

from functools import partial

import torch
from torch import Tensor

from .least_squares import cholesky, cholesky_solve
from .qp import QP, Multiply, Region, gradient_steps
from .simplex import project_to_simplex_at_once

# A squared pivot below this many ridges is that of a dependent column.
_DEPENDENT = 20


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """`(B, p, w)` times `(B, w)`."""
    return (matrices * vectors[:, None]).sum(-1)


def approach_qp(qp: QP, steps: int) -> Tensor:
    """Where so many gradient steps lead, `(B, p)`; zeros if the total is not positive."""
    lengths = qp.hessian.diagonal(dim1=-2, dim2=-1).sqrt()
    region = _Region.of(lengths, qp.linear, qp.upper, qp.total)
    multiply = partial(times, qp.hessian)
    return gradient_steps(multiply, region, region.start, multiply(region.start) + qp.linear, steps)


class _Region(Region):
    def descend(self, s: Tensor, gradient: Tensor, step: Tensor | float) -> tuple[Tensor, Tensor]:
        metric = self.unit.square() / step
        return project_to_simplex_at_once(metric * s - gradient, metric, self.upper, s)


def factorise(gram: Tensor) -> tuple[Multiply, Tensor]:
    """For the Gram matrix of unit or zero columns: nearly `rhs ↦ G⁻¹ rhs`, and the columns used.

    One that depends on those before it is left out, and gets zero. All vectors are `(B, w)`.
    """
    width = gram.shape[-1]
    identity = torch.eye(width, dtype=gram.dtype, device=gram.device)
    # The ridge outweighs round-off, so that a singular matrix has a factor too.
    ridge = (4 + width**0.5) * torch.finfo(gram.dtype).eps
    method = _by_elimination if torch.onnx.is_in_onnx_export() else _by_cholesky
    solve, used = method(gram + ridge * identity, identity, _DEPENDENT * ridge)
    return lambda rhs: solve(rhs.masked_fill(~used, 0)), used


def _by_cholesky(gram: Tensor, identity: Tensor, least: float) -> tuple[Multiply, Tensor]:
    lower, failed = cholesky(gram)
    pivots = lower.diagonal(dim1=-2, dim2=-1).real
    # Should it fail all the same, the columns before the failure are still factorised.
    places = torch.arange(1, len(identity) + 1, device=gram.device)
    reached = (failed == 0)[:, None] | (places < failed[:, None])
    used = reached & (pivots.square() > least)
    lower = torch.where(used[:, :, None] & used[:, None], lower, identity)
    return partial(cholesky_solve, lower), used


def _by_elimination(gram: Tensor, identity: Tensor, least: float) -> tuple[Multiply, Tensor]:
    """By Gauss–Jordan sweeps, as ONNX has no factorisation. The pivots are Cholesky's, squared."""
    pivots = []
    for slot in range(len(identity)):
        row = gram.narrow(1, slot, 1)
        pivots.append(pivot := row.narrow(2, slot, 1))
        # Taking 1 from the pivot's own entry makes the whole sweep one outer product.
        row = row - identity[slot]
        gram = gram - row.mT * (row / torch.where(pivot > least, pivot, torch.inf))
    used = torch.cat(pivots, dim=1)[..., 0] > least
    inverse = 2 * identity - gram
    return lambda rhs: times(inverse, rhs).masked_fill(~used, 0), used
