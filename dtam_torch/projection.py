"""Step 4: least squares on a support."""

import torch
from torch import Tensor

from . import supports
from .backends.conjugate_gradients import conjugate_gradients
from .backends.least_squares import cholesky_solve, orthogonal_least_squares
from .problem import Problem
from .state import State


def project(problem: Problem, support: Tensor, near: Tensor | None = None) -> State:
    """Fit `y` on `support (B, w)`. Columns that depend on earlier ones leave the support.

    `near (B, n)` is a guess, which shortens a matrix-free solve.
    """
    if problem.matrix_free:
        values = _fit_matrix_free(problem, support, near)
    elif problem.backend == "reference":
        support, values = _fit_orthogonally(problem, support)
    else:
        support, values = _fit_by_cholesky(problem, support)
    x = supports.scatter(values, support, problem.n)
    return State(x, support, problem.y - problem.measure(x))


def _fit_by_cholesky(problem: Problem, support: Tensor) -> tuple[Tensor, Tensor]:
    eps = torch.finfo(problem.y.dtype).eps
    factor, failed = torch.linalg.cholesky_ex(problem.gram(support))
    values = cholesky_solve(factor, problem.correlate_on(support, problem.y))
    # One step of refinement wins back the digits that the Gram matrix cost, and its size tells
    # whether one step was enough.
    residual = problem.y - problem.measure_on(support, values)
    correction = cholesky_solve(factor, problem.correlate_on(support, residual))
    values = values + correction
    pivots = factor.diagonal(dim1=-2, dim2=-1).real
    trusted = (
        (failed == 0)
        & (pivots.amin(-1).square() > 1000 * eps)
        & (correction.abs().amax(-1) <= eps**0.5 * values.abs().amax(-1))
    )
    doubtful = (~trusted).nonzero()[:, 0]
    if len(doubtful):
        kept, refitted = _fit_orthogonally(problem.select(doubtful), support[doubtful])
        return support.index_copy(0, doubtful, kept), values.index_copy(0, doubtful, refitted)
    return support, values


def _fit_orthogonally(problem: Problem, support: Tensor) -> tuple[Tensor, Tensor]:
    used, values = orthogonal_least_squares(problem.atoms(support), problem.y)
    return support.masked_fill(~used, supports.EMPTY), values


def _fit_matrix_free(problem: Problem, support: Tensor, near: Tensor | None) -> Tensor:
    start = problem.y.new_zeros(support.shape) if near is None else supports.gather(near, support)
    residual = problem.y - problem.measure_on(support, start)
    return start + conjugate_gradients(
        lambda v: problem.correlate_on(support, problem.measure_on(support, v)),
        problem.correlate_on(support, residual),
        tolerance=2 * torch.finfo(start.dtype).eps,
    )
