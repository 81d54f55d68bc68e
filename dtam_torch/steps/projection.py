"""Step 4: least squares on a support, by factorising its columns."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Factor, Problem
from ..core.state import State
from ..numerics.least_squares import DOUBT, HARMLESS, CholeskyFactor, orthogonal_least_squares
from .extension import extend


class LeastSquares:
    """What the projections share. A subclass gives `fit`."""

    factorises = True

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        raise NotImplementedError

    def factor(self, problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
        return factor_in_torch(problem, support, ridge)

    def refit(self, problem: Problem, support: Tensor, before: State) -> State:
        return self.fit(problem, support, near=before.x)

    def finish(self, problem: Problem, x: Tensor, residual_norm: Tensor) -> tuple[Tensor, Tensor]:
        return x, residual_norm


class Orthogonal(LeastSquares):
    """By `torch.linalg.lstsq`: the plainest reading of the step."""

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        return state_on(problem, *_fit_orthogonally(problem, support))


class Cholesky(LeastSquares):
    """By the Gram matrix, sparing the samples whose support is unchanged or has only grown."""

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        return state_on(problem, *_fit_by_cholesky(problem, support))

    def refit(self, problem: Problem, support: Tensor, before: State) -> State:
        stale = (support != supports.widen(before.support, support.shape[-1])).any(-1)
        values = supports.gather(before.x.detach(), support)
        extension = extend(problem, support, before)
        if extension is not None:
            extended = (stale & extension.fitted)[:, None]
            values = torch.where(extended, values + extension.step, values)
            stale &= ~extension.fitted
        rows = stale.nonzero()[:, 0]
        if len(rows) == len(support):
            support, values = _fit_by_cholesky(problem, support)
        elif len(rows):
            kept, fitted = _fit_by_cholesky(problem.select(rows), support[rows])
            support, values = support.index_copy(0, rows, kept), values.index_copy(0, rows, fitted)
        after = state_on(problem, support, values)
        if extension is None:
            return after
        return replace(after, inverse=extension.inverse, inverted=extension.inverted)


def factor_in_torch(problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
    """`Projection.factor`, whose solves can be differentiated and transformed."""
    gram = problem.gram(support)
    if ridge:
        gram.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return CholeskyFactor.of(gram)


def state_on(problem: Problem, support: Tensor, values: Tensor) -> State:
    """The state whose `x` holds `values (B, w)` on `support (B, w)`."""
    x = supports.scatter(values, support, problem.n)
    return State(x, support, problem.y - problem.measure_on(support, values))


def _fit_by_cholesky(problem: Problem, support: Tensor) -> tuple[Tensor, Tensor]:
    eps = torch.finfo(problem.y.dtype).eps
    factor = problem.projection.factor(problem, support)
    if problem.correlation is None:
        rhs = problem.correlate_on(support, problem.y)
    else:
        rhs = supports.gather(problem.correlation, support)
    values = factor.solve(rhs)
    # Solving for irregular numbers shows how much the Gram matrix amplifies round-off.
    width = support.shape[-1]
    probe = torch.arange(1, width + 1, device=rhs.device).square().sin().to(rhs.dtype)
    harmless = factor.amplification(probe) < HARMLESS + width
    explained = torch.linalg.vecdot(values, rhs).real
    accurate = (factor.least_pivot > 0) & harmless & (explained < 1 - DOUBT * eps)
    rows = (~accurate).nonzero()[:, 0]
    if not len(rows):
        return support, values
    kept, refined = _refine(problem.select(rows), support[rows], values[rows], factor.select(rows))
    return support.index_copy(0, rows, kept), values.index_copy(0, rows, refined)


def _refine(
    problem: Problem, support: Tensor, values: Tensor, factor: Factor
) -> tuple[Tensor, Tensor]:
    """Win back the digits that the Gram matrix cost, or else fit without it."""
    eps = torch.finfo(values.dtype).eps
    correction = factor.solve(problem.misfit(support, values, gram=None))
    values = values + correction
    trusted = (factor.least_pivot.square() > DOUBT * eps) & (
        correction.abs().amax(-1) <= eps**0.5 * values.abs().amax(-1)
    )
    rows = (~trusted).nonzero()[:, 0]
    if not len(rows):
        return support, values
    kept, refitted = _fit_orthogonally(problem.select(rows), support[rows])
    return support.index_copy(0, rows, kept), values.index_copy(0, rows, refitted)


def _fit_orthogonally(problem: Problem, support: Tensor) -> tuple[Tensor, Tensor]:
    used, values = orthogonal_least_squares(problem.atoms(support), problem.y)
    return support.masked_fill(~used, supports.EMPTY), values
