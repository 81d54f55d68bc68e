"""The QP and least squares in a fixed number of operations, none of which reads a value.

Small products are sums of entrywise ones. A compiler fuses those, and TF32 does not round them.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .least_squares import cholesky, cholesky_solve
from .qp import QP, Region, gradient_steps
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


@dataclass(frozen=True)
class Factor:
    """Nearly the Cholesky factor `(B, w, w)` of the Gram matrix of the columns `used (B, w)`."""

    lower: Tensor
    used: Tensor

    @classmethod
    def of(cls, gram: Tensor) -> "Factor":
        """Factorise the Gram matrix of unit or zero columns, less those that depend on others."""
        width = gram.shape[-1]
        identity = torch.eye(width, dtype=gram.dtype, device=gram.device)
        # The ridge outweighs round-off, so that a singular matrix has a factor too.
        ridge = (4 + width**0.5) * torch.finfo(gram.dtype).eps
        lower, failed = cholesky(gram + ridge * identity)
        pivots = lower.diagonal(dim1=-2, dim2=-1).real
        # Should it fail all the same, the columns before the failure are still factorised.
        places = torch.arange(1, width + 1, device=gram.device)
        reached = (failed == 0)[:, None] | (places < failed[:, None])
        used = reached & (pivots.square() > _DEPENDENT * ridge)
        return cls(torch.where(used[:, :, None] & used[:, None], lower, identity), used)

    def solve(self, rhs: Tensor) -> Tensor:
        """`G⁻¹ rhs`, `(B, w)`, with zero for the columns that are not used."""
        return cholesky_solve(self.lower, rhs.masked_fill(~self.used, 0))
