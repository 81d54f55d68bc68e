"""Step 3: choose `k` of the candidates by relaxed optimal thresholding."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import divide
from ..numerics.qp import QP, solve_qp, solve_qp_matrix_free
from .top_q import step_along


class Cut(NamedTuple):
    """For the samples at `rows (C,)`, which have over `k` candidates: `u∘w` on their `pool`."""

    rows: Tensor
    pool: Tensor
    weighted: Tensor


def compress(
    problem: Problem, candidates: Tensor, x: Tensor, memory: Tensor, proposed: Tensor
) -> tuple[Tensor, Cut | None]:
    """Reduce `candidates (B, p)` to a support of at most `k`: those with the largest `|u∘w|`."""
    k = problem.k
    if candidates.shape[-1] <= k:
        return candidates, None
    rows = (supports.size(candidates) > k).nonzero()[:, 0]
    pool, u = candidates, step_along(x, memory, proposed, candidates)
    if some := len(rows) < len(candidates):
        problem, pool, u = problem.select(rows), pool[rows], u.index_select(0, rows)
    weighted = u * problem.relaxation(problem, pool, u, 0)
    kept = keep_largest(pool, weighted.detach().abs(), k)
    kept = candidates[:, :k].index_copy(0, rows, kept) if some else kept
    return kept, Cut(rows, pool, weighted)


def keep_largest(candidates: Tensor, score: Tensor, k: int) -> Tensor:
    """The `k` candidates of highest `score (B, p)`, best first. Ties go to the earlier one."""
    score = score.masked_fill(candidates == supports.EMPTY, -torch.inf)
    return candidates.gather(-1, score.argsort(dim=-1, descending=True, stable=True)[:, :k])


def relaxed_weights(
    problem: Problem,
    candidates: Tensor,
    u: Tensor,
    spare: int,
    solve: Callable[[QP], Tensor] = solve_qp,
) -> Tensor:
    """The `w (B, p)` that minimises `‖y − A(u∘w)‖²` with `0 ≤ w ≤ 1` and `Σw = k`.

    Every sample needs more than `k − spare` candidates. `spare` counts further variables where
    `u` is zero, which only take up slack. The result is differentiable in `u`.
    """
    gram = problem.gram(candidates)
    u, linear, upper, total = _in_slack(problem, candidates, u, spare, gram)
    hessian = (u.conj()[:, :, None] * gram * u[:, None, :]).real
    hessian = _with_spare(_with_spare(hessian, spare).mT, spare)
    return (upper - solve(QP(hessian, linear, upper, total)))[:, : u.shape[-1]]


def relaxed_weights_matrix_free(
    problem: Problem, candidates: Tensor, u: Tensor, spare: int
) -> Tensor:
    """`relaxed_weights` without a Gram matrix, and without derivatives."""
    u, linear, upper, total = _in_slack(problem, candidates, u, spare, gram=None)
    width = u.shape[-1]

    def multiply(s: Tensor) -> Tensor:
        image = problem.gram_times(candidates, u * s[:, :width])
        return _with_spare((u.conj() * image).real, spare)

    s = solve_qp_matrix_free(multiply, _with_spare(u.abs(), spare), linear, upper, total)
    return (upper - s)[:, :width]


def _in_slack(
    problem: Problem, candidates: Tensor, u: Tensor, spare: int, gram: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`u` rescaled, and the linear term, upper bounds and total of the QP in `s = 1 − w`.

    In that variable the linear term has the size of the residual, which limits round-off.
    """
    upper = (candidates != supports.EMPTY).to(u.real.dtype)
    misfit = problem.misfit(candidates, u, gram)
    peak = u.detach().abs().amax(-1, keepdim=True)
    u = divide(u, peak)
    linear = (u.conj() * divide(misfit, peak)).real
    total = upper.sum(-1) + spare - problem.k
    return u, _with_spare(linear, spare), _with_spare(upper, spare, fill=spare), total


def _with_spare(values: Tensor, spare: int, fill: float = 0) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1), value=fill) if spare else values
