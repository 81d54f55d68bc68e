"""Step 3: choose `k` of the candidates by relaxed optimal thresholding."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import divide
from ..numerics.qp import QP, solve_qp, solve_qp_matrix_free
from ..numerics.reference import solve_qp_with_qpth
from .top_q import step_along


class Cut(NamedTuple):
    """What the QP did for the `crowded (C,)` samples: `weighted (C, p)` is `u∘w` on `pool`."""

    crowded: Tensor
    pool: Tensor
    weighted: Tensor


def compress(
    problem: Problem, candidates: Tensor, x: Tensor, memory: Tensor, proposed: Tensor
) -> tuple[Tensor, Cut | None]:
    """Cut `candidates (B, p)` to a support of at most `k`, by their values in `step_along`."""
    k = problem.k
    if candidates.shape[-1] <= k:
        return candidates, None
    crowded = (supports.size(candidates) > k).nonzero()[:, 0]
    pool = candidates[crowded]
    u = step_along(x[crowded], memory[crowded], proposed[crowded], pool)
    weighted = u * relaxed_weights(problem.select(crowded), pool, u)
    kept = keep_largest(pool, weighted.detach().abs(), k)
    return candidates[:, :k].index_copy(0, crowded, kept), Cut(crowded, pool, weighted)


def keep_largest(candidates: Tensor, score: Tensor, k: int) -> Tensor:
    """The `k` candidates of highest `score (B, p)`, best first. Ties go to the earlier one."""
    score = score.masked_fill(candidates == supports.EMPTY, -torch.inf)
    return candidates.gather(-1, score.argsort(dim=-1, descending=True, stable=True)[:, :k])


def relaxed_weights(problem: Problem, candidates: Tensor, u: Tensor, spare: int = 0) -> Tensor:
    """The `w (B, p)` that minimises `‖y − A(u∘w)‖²` with `0 ≤ w ≤ 1` and `Σw = k`.

    Every sample needs more than `k − spare` candidates. `spare` counts further variables where
    `u` is zero, which only take up slack. The result is differentiable in `u`, unless the problem
    is matrix-free.
    """
    upper = (candidates != supports.EMPTY).to(u.real.dtype)
    total = upper.sum(-1) + spare - problem.k
    # The unknown is s = 1 − w. Its linear term is then as small as the residual, not as y.
    gram = None if problem.matrix_free else problem.gram(candidates)
    misfit = problem.misfit(candidates, u, gram)
    peak = u.detach().abs().amax(-1, keepdim=True)
    u = divide(u, peak)
    linear = (u.conj() * divide(misfit, peak)).real

    def with_slack(values: Tensor, slack: float = 0) -> Tensor:
        return torch.nn.functional.pad(values, (0, 1), value=slack) if spare else values

    width = candidates.shape[-1]
    if gram is None:

        def multiply(s: Tensor) -> Tensor:
            return with_slack((u.conj() * problem.gram_times(candidates, u * s[:, :width])).real)

        s = solve_qp_matrix_free(
            multiply, with_slack(u.abs()), with_slack(linear), with_slack(upper, spare), total
        )
    else:
        hessian = (u.conj()[:, :, None] * gram * u[:, None, :]).real
        qp = QP(
            with_slack(with_slack(hessian).mT), with_slack(linear), with_slack(upper, spare), total
        )
        s = solve_qp_with_qpth(qp) if problem.backend == "reference" else solve_qp(qp)
    return upper - s[:, :width]
