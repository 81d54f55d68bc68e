"""Step 4: least squares on a support, by factorising its columns."""

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Factor, Problem, Projection
from ..core.state import State
from ..numerics.implicit import with_penalty
from ..numerics.least_squares import (
    GRAM_ROUND_OFF,
    HARMLESS_AMPLIFICATION,
    CholeskyFactor,
    orthogonal_least_squares,
)


def factor_in_torch(problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
    """`Projection.factor`, whose solves can be differentiated and transformed."""
    gram = problem.gram(support)
    if ridge:
        gram.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return CholeskyFactor.of(gram)


class Cholesky(Projection):
    """By the normal equations, refined where they are ill-conditioned."""

    def factor(self, problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
        return factor_in_torch(problem, support, ridge)

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        return state_on(problem, *_fit_by_cholesky(problem, support))


class Orthogonal(Cholesky):
    """By `torch.linalg.lstsq`: the reference implementation. Only `factor` is inherited."""

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        return state_on(problem, *_fit_orthogonally(problem, support))


def state_on(problem: Problem, support: Tensor, values: Tensor) -> State:
    """The state whose `x` holds `values (B, w)` on `support (B, w)`."""
    x = supports.scatter(values, support, problem.n)
    return State(x, support, problem.y - problem.measure_on(support, values))


def _fit_by_cholesky(problem: Problem, support: Tensor) -> tuple[Tensor, Tensor]:
    eps = torch.finfo(problem.y.dtype).eps
    factor = problem.projection.factor(problem, support)
    rhs = supports.gather(problem.gradient_at_zero, support)
    values = factor.solve(rhs)
    # Solving for pseudo-random numbers shows how much the Gram matrix amplifies round-off.
    width = support.shape[-1]
    probe = torch.arange(1, width + 1, device=rhs.device).square().sin().to(rhs.dtype)
    harmless = factor.amplification(probe) < HARMLESS_AMPLIFICATION + width
    explained = torch.linalg.vecdot(values, rhs).real
    accurate = (factor.least_pivot > 0) & harmless & (explained < 1 - GRAM_ROUND_OFF * eps)
    rows = (~accurate).nonzero()[:, 0]
    if not len(rows):
        return support, values
    kept, refined = _refine(problem.select(rows), support[rows], values[rows], factor.select(rows))
    return support.index_copy(0, rows, kept), values.index_copy(0, rows, refined)


def _refine(
    problem: Problem, support: Tensor, values: Tensor, factor: Factor
) -> tuple[Tensor, Tensor]:
    """One step of iterative refinement, or an orthogonal fit where that is not enough."""
    eps = torch.finfo(values.dtype).eps
    correction = factor.solve(problem.misfit(support, values, gram=None))
    values = values + correction
    trusted = (factor.least_pivot.square() > GRAM_ROUND_OFF * eps) & (
        correction.abs().amax(-1) <= eps**0.5 * values.abs().amax(-1)
    )
    rows = (~trusted).nonzero()[:, 0]
    if not len(rows):
        return support, values
    kept, refitted = _fit_orthogonally(problem.select(rows), support[rows])
    return support.index_copy(0, rows, kept), values.index_copy(0, rows, refitted)


def _fit_orthogonally(problem: Problem, support: Tensor) -> tuple[Tensor, Tensor]:
    atoms, y = problem.atoms(support), problem.y
    if ridge := problem.dictionary.ridge:
        atoms, y = with_penalty(atoms, y, y.new_zeros(support.shape), ridge)
    used, values = orthogonal_least_squares(atoms, y)
    return support.masked_fill(~used, supports.EMPTY), values
