"""The part of the gradient that `temperature` adds: it allows for the support changing.

An exchange replaces one column of the support by one outside it. Each exchanged support, and the
current one, gets the weight `exp(−‖y − Ax‖² / T)`, with `T = temperature · ‖y‖² / k`. The weighted
mean of their fits is smooth where the solver's result jumps. The result gets its derivatives.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.batch import Batch
from ..core.problem import Problem
from ..core.scaling import divide, dot
from ..numerics.implicit import is_well_conditioned
from ..numerics.least_squares import CholeskyFactor
from ..operators.arrays import squared_magnitude
from .plan import Plan, chunk_size

# Only this many outside columns, those with the best exchanges, are kept for the backward pass.
CANDIDATES = 16


class _Exchanges:
    """The fits after replacing slot `i` of a support by column `j` of `p` others.

    Attributes:
        inverse: `(B, w, w)`, of the support's Gram matrix.
        expansion: `(B, w, p)`, the fit of each other column by the support.
        pivots: `(B, w, 1)`, the diagonal of `inverse`.
        values: `(B, w, 1)`, the current fit.
        entering: `(B, w, p)`, the value that column `j` gets.
        cost: `(B, w, p)`, the increase in `‖y − Ax‖²`.
        possible: `(B, w, p)`, false where `j` depends on the rest, or breaks `nonneg`.
    """

    def __init__(
        self,
        factor: CholeskyFactor,
        own: Tensor,
        overlaps: Tensor,
        others: Tensor,
        energy: Tensor,
        nonneg: bool,
    ) -> None:
        """From `A_Sᴴ y (B, w)`, `A_Sᴴ A_P (B, w, p)`, `A_Pᴴ y (B, p)` and `‖a_j‖² (B, p)`."""
        inverse = factor.solve(torch.diag_embed(torch.ones_like(own)))
        values, expansion = inverse @ own[..., None], inverse @ overlaps
        pivots = inverse.diagonal(dim1=-2, dim2=-1).real[..., None]
        # Each column's correlation with the residual, and squared distance from the span.
        correlation = others[:, None] - values.mT @ overlaps.conj()
        distance = energy[:, None] - (overlaps.conj() * expansion).real.sum(1, keepdim=True)
        correlation = correlation + expansion.conj() * (values / pivots)
        distance = distance + squared_magnitude(expansion) / pivots
        possible = distance > torch.finfo(distance.dtype).eps ** 0.5
        self.entering = correlation / distance.masked_fill(~possible, 1)
        self.cost = squared_magnitude(values) / pivots - (correlation.conj() * self.entering).real
        self.possible = possible & (self.entering > 0) if nonneg else possible
        self.inverse, self.expansion, self.pivots, self.values = inverse, expansion, pivots, values

    def mean_change(self, weights: Tensor) -> Tensor:
        """The sum by `weights (B, w, p)` of each exchange's change to `x`, `(B, w + p)`."""
        entered = weights * self.entering
        outside = entered.sum(1)
        left = (weights * self.values - entered * self.expansion).sum(-1, keepdim=True)
        inside = self.inverse @ (left / self.pivots) + self.expansion @ outside[..., None]
        return torch.cat([-inside[..., 0], outside], -1)


@torch.no_grad()
def pools(plan: Plan, batch: Batch, support: Tensor) -> Tensor:
    """Each `support (B, w)`, followed by the columns with the best exchanges.

    An ill-conditioned support gets an empty pool, and so keeps the gradient of its own fit.
    """
    operator, width = plan.operator, support.shape[-1]
    plain = Plan.of(operator, batch, plan.k, width)
    size = min(plain.chunk_size, chunk_size(batch.y, 8 * width * operator.shape[1]))
    found, start = [], 0
    for chunk, problem in replace(plain, chunk_size=size).problems(batch):
        found.append(_pools(plan, problem, support[start : (start := start + len(chunk))]))
    return torch.cat(found)


def _pools(plan: Plan, problem: Problem, support: Tensor) -> Tensor:
    gram = problem.gram(support)
    gram.diagonal(dim1=-2, dim2=-1).add_(plan.ridge)
    factor, correlation = CholeskyFactor.of(gram), problem.correlate(problem.y)
    own, energy = supports.gather(correlation, support), torch.ones_like(correlation.real)
    exchanges = _Exchanges(
        factor, own, problem.overlaps(support), correlation, energy + plan.ridge, plan.nonneg
    )
    used = support != supports.EMPTY
    cost = exchanges.cost.masked_fill_(~(exchanges.possible & used[..., None]), torch.inf).amin(1)
    cost.masked_fill_(supports.scatter(used, support, problem.n), torch.inf)
    cost.masked_fill_(problem.column_norms == 0, torch.inf)
    cost, columns = cost.topk(min(CANDIDATES, problem.n), largest=False, sorted=False)
    pool = torch.cat([support, columns.masked_fill(~cost.isfinite(), supports.EMPTY)], -1)
    return pool.masked_fill(~is_well_conditioned(factor.least_pivot)[:, None], supports.EMPTY)


def mean_change(plan: Plan, atoms: Tensor, used: Tensor, y: Tensor, width: int) -> Tensor:
    """The weighted mean of the fits minus the current one, `(B, w + p)`.

    The `atoms (B, w + p, m)` of the pool and `y (B, m)` have unit norm, or are zero.
    """
    assert plan.temperature
    parts = [width, used.shape[-1] - width]
    gram, overlaps = (atoms[:, :width].conj() @ atoms.mT).split(parts, -1)
    own, others = (y[:, None] @ atoms.mH)[:, 0].split(parts, -1)
    own_energy, energy = squared_magnitude(atoms).sum(-1).split(parts, -1)
    in_support, in_pool = used.split(parts, -1)
    factor = CholeskyFactor.of(gram + torch.diag_embed(plan.ridge * own_energy + ~in_support))
    exchanges = _Exchanges(factor, own, overlaps, others, (1 + plan.ridge) * energy, plan.nonneg)
    logits = divide(exchanges.cost, dot(y, y)[..., None]) * (-plan.k / plan.temperature)
    allowed = exchanges.possible & in_support[..., None] & in_pool[:, None]
    # The current support comes first, at no cost.
    weights = pad(logits.masked_fill(~allowed, -torch.inf).flatten(1), (1, 0)).softmax(-1)
    return exchanges.mean_change(weights[:, 1:].view_as(logits))
