"""Relaxed optimal thresholding pursuit, on the whole gradient and on part of it."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core import supports
from ..core.checks import check_integer
from ..core.problem import Problem
from ..core.state import State
from ..engine.plan import LARGEST_FACTOR
from ..numerics.qp import QP, minimise_by_gradients, solve_qp
from ..operators import Operator
from ..steps.compression import keep_largest, relaxed_weights, relaxed_weights_matrix_free
from .pursuit import Pursuit

# Above this size a QP that has more variables than measurements, and so is singular, takes very
# many factorisations. Gradient steps solve it ten or more times sooner.
_LARGEST_SINGULAR = 256
_STEPS_PER_VARIABLE = 5


class PGROTP(Pursuit):
    """Partial-gradient ROTP: step along the `q` largest entries of `Aᴴr`, compress by a QP, fit.

    >>> import torch
    >>> A = torch.cat([torch.eye(32), torch.ones(32, 1)], dim=1)
    >>> x = PGROTP(A, k=2)(2 * A[:, 7] - A[:, 20])
    >>> x.nonzero().flatten().tolist(), x[[7, 20]]
    ([7, 20], tensor([ 2., -1.]))

    Args:
        q: from `k`, the default, to `n`.

    `depth`, `tol`, `min_change` and `early_stop` are those of `DTAMNet`.
    """

    def __init__(
        self, A: Any, k: int, *, depth: int = 50, q: int | None = None, **stopping: Any
    ) -> None:
        super().__init__(A, k, depth=depth, **stopping)
        self.q = self.k if q is None else check_integer("q", q, self.k, self.A.shape[-1])

    def _choose(self, problem: Problem, state: State) -> Tensor:
        gradient = problem.correlate(state.residual)
        proposed = supports.largest(gradient, self.q)[1]
        u = state.x + supports.scatter(supports.gather(gradient, proposed), proposed, problem.n)
        candidates = supports.union(state.support, proposed, problem.n)
        return _threshold(problem, candidates, supports.gather(u, candidates), rounds=1)

    def _width(self, operator: Operator) -> int:
        return min(self.k + self.q, operator.shape[1])


class ROTP(Pursuit):
    """ROTPω: step along `Aᴴr`, compress `omega` times by a QP over all `n` columns, and fit.

    >>> import torch
    >>> A = torch.cat([torch.eye(32), torch.ones(32, 1)], dim=1)
    >>> x = ROTP(A, k=2)(2 * A[:, 7] - A[:, 20])
    >>> x.nonzero().flatten().tolist(), x[[7, 20]]
    ([7, 20], tensor([ 2., -1.]))

    `depth`, `tol`, `min_change` and `early_stop` are those of `DTAMNet`.
    """

    def __init__(self, A: Any, k: int, *, depth: int = 50, omega: int = 3, **stopping: Any) -> None:
        super().__init__(A, k, depth=depth, **stopping)
        self.omega = check_integer("omega", omega, 1)

    def _choose(self, problem: Problem, state: State) -> Tensor:
        u = state.x + problem.correlate(state.residual)
        candidates = supports.largest(u, problem.n)[1]
        return _threshold(problem, candidates, supports.gather(u, candidates), self.omega)

    def _width(self, operator: Operator) -> int:
        return operator.shape[1]


def _threshold(problem: Problem, candidates: Tensor, u: Tensor, rounds: int) -> Tensor:
    """The `k` candidates `(B, p)` that are largest once `u (B, p)` is compressed `rounds` times.

    If fewer than `k` stay nonzero, those that had the largest values before fill the support.
    """
    order = u.abs().argsort(dim=-1, descending=True, stable=True)
    candidates, u = candidates.gather(-1, order), u.gather(-1, order)
    for _ in range(rounds):
        u = _compressed(problem, candidates, u)
    return keep_largest(candidates, u.abs(), problem.k)


def _compressed(problem: Problem, candidates: Tensor, u: Tensor) -> Tensor:
    """`u∘w` for the QP over all `n` weights, of which those where `u` is zero are only slack."""
    k = problem.k
    size = (u != 0).sum(-1)
    # Slack beyond k cannot be used. With at most k values left, the QP cannot change the support.
    spare = (problem.n - size).clamp(max=k).masked_fill(size <= k, -1)
    for amount in spare[spare >= 0].unique().tolist():
        rows = (spare == amount).nonzero()[:, 0]
        slots = supports.of_nonzeros(u[rows])
        pool = supports.gather(candidates[rows], slots).where(slots != supports.EMPTY, slots)
        values = supports.gather(u[rows], slots)
        w = _weights(problem.select(rows), pool, values, amount)
        u = torch.index_copy(u, 0, rows, supports.scatter(values * w, slots, u.shape[-1]))
    return u


def _weights(problem: Problem, pool: Tensor, u: Tensor, spare: int) -> Tensor:
    """The solution of the QP, by the method that suits its size."""
    size = pool.shape[-1]
    if size > LARGEST_FACTOR or not problem.projection.factorises:
        return relaxed_weights_matrix_free(problem, pool, u, spare)
    if size <= max(problem.y.shape[-1], _LARGEST_SINGULAR):
        return problem.relaxation(problem, pool, u, spare)

    def first(qp: QP) -> tuple[Tensor, Tensor]:
        return minimise_by_gradients(
            qp.multiply, qp.linear, qp.region(), _STEPS_PER_VARIABLE * size
        )

    return relaxed_weights(problem, pool, u, spare, partial(solve_qp, minimise=first))
