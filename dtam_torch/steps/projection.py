"""Step 4: least squares on a support, by factorising its columns.

While a support only grows, the inverse of its Gram matrix is updated instead. That serves
well-conditioned fits that leave a residual.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.problem import Factor, Problem, Projection
from ..core.scaling import dot
from ..core.state import State
from ..numerics.implicit import with_penalty
from ..numerics.least_squares import (
    GRAM_ROUND_OFF,
    HARMLESS_AMPLIFICATION,
    CholeskyFactor,
    cholesky,
    orthogonal_least_squares,
    solve_triangular,
)

# No support starts with this, so a sample that is marked with it is never extended again.
_SPOILT = -2
# With more new columns than this share of `k`, an update costs as much as a factorisation.
_LARGEST_SHARE = 0.25


def factor_in_torch(problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
    """`Projection.factor`, whose solves can be differentiated and transformed."""
    gram = problem.gram(support)
    if ridge:
        gram.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return CholeskyFactor.of(gram)


class Orthogonal(Projection):
    """By `torch.linalg.lstsq`: the reference implementation."""

    def factor(self, problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
        return factor_in_torch(problem, support, ridge)

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        return state_on(problem, *_fit_orthogonally(problem, support))


class Cholesky(Projection):
    """By the Gram matrix, sparing the samples whose support is unchanged or has only grown."""

    def factor(self, problem: Problem, support: Tensor, ridge: float = 0.0) -> Factor:
        return factor_in_torch(problem, support, ridge)

    def fit(self, problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
        return state_on(problem, *_fit_by_cholesky(problem, support))

    def refit(self, problem: Problem, support: Tensor, before: State) -> State:
        stale = (support != supports.widen(before.support, support.shape[-1])).any(-1)
        values = supports.gather(before.x.detach(), support)
        extension = _extend(problem, support, before)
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
    """Win back the digits that the Gram matrix cost, or else fit without it."""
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


@dataclass(frozen=True)
class _Extension:
    """`x + step (B, w)` is least squares where `fitted (B,)`; the rest is as in `State`."""

    step: Tensor
    fitted: Tensor
    inverse: Tensor
    inverted: Tensor


def _extend(problem: Problem, support: Tensor, before: State) -> _Extension | None:
    """Fit the samples whose `support (B, w)` only adds a few columns to the last one.

    Returns None where no sample can be served.
    """
    if before.inverse is not None and before.inverted is not None:
        inverse, inverted = before.inverse, before.inverted
    elif before.iteration == 0:
        inverse = problem.y.new_zeros(len(support), 1, 1)
        warm = supports.size(before.support)[:, None] > 0
        inverted = torch.where(warm, _SPOILT, supports.EMPTY)
    else:
        return None
    most_new = max(int((supports.size(support) - supports.size(before.support)).max()), 1)
    if most_new > max(_LARGEST_SHARE * problem.k, 1):
        return None

    width = support.shape[-1]
    inverted = supports.widen(inverted, width)
    slots = supports.size(inverted)[:, None] + torch.arange(most_new, device=support.device)
    new = supports.widen(support, width + most_new).gather(-1, slots)
    expected = supports.widen(inverted, width + most_new).scatter_(-1, slots, new)[:, :width]
    grew = (expected == support).all(-1)
    if not grew.any():
        return None

    spare = width - inverse.shape[-1]
    inverse = pad(inverse, (0, spare, 0, spare))
    update, sound = _update(inverse, problem.gram_rows(new, support), slots, new)
    inverse = torch.baddbmm(inverse, update.mH, update)
    # The slope on the old columns is only round-off, so this also refines their values.
    slope = supports.gather(problem.gradient(before), support)
    step = (slope[:, None] @ inverse.mT)[:, 0]

    unexplained = problem.objective(before).square() - dot(slope, step)[:, 0]
    amplification = inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    sound &= grew & (amplification < 2 * (HARMLESS_AMPLIFICATION + supports.size(support)))
    return _Extension(
        step=step,
        fitted=sound & (unexplained > GRAM_ROUND_OFF * torch.finfo(step.dtype).eps),
        inverse=inverse,
        inverted=support.masked_fill(~sound[:, None], _SPOILT),
    )


def _update(inverse: Tensor, rows: Tensor, slots: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """The `U (B, d, w)` whose `UᴴU` the inverse gains from the Gram `rows (B, d, w)` of `new`.

    Also returns whether their Schur complement was positive definite, `(B,)`.
    """
    unused = new == supports.EMPTY
    # Each row combines the support into the part of a new column that the old ones do not span.
    outside = (rows @ inverse).neg_()
    own_slots = slots.clamp(max=rows.shape[-1] - 1)[..., None]
    outside.scatter_add_(-1, own_slots, (~unused)[..., None].to(rows.dtype))
    schur = outside @ rows.mH
    schur.diagonal(dim1=-2, dim2=-1).add_(unused)
    factor, failed = cholesky(schur)
    identity = torch.eye(new.shape[-1], dtype=rows.dtype, device=rows.device)
    return solve_triangular(factor, identity, upper=False) @ outside, failed == 0
