"""Subspace pursuit."""

from typing import Any

from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.state import State
from ..steps.compression import keep_largest
from .pursuit import Pursuit, fit


class SP(Pursuit):
    """Subspace pursuit: add the `k` best-correlated columns, fit, keep the `k` largest, fit.

    >>> import torch
    >>> A = torch.cat([torch.eye(32), torch.ones(32, 1)], dim=1)
    >>> x = SP(A, k=2)(2 * A[:, 7] - A[:, 20])
    >>> x.nonzero().flatten().tolist(), x[[7, 20]]
    ([7, 20], tensor([ 2., -1.]))

    `depth`, `tol`, `min_change` and `early_stop` are those of `DTAMNet`.
    """

    def __init__(self, A: Any, k: int, *, depth: int = 150, **stopping: Any) -> None:
        super().__init__(A, k, depth=depth, **stopping)

    def _choose(self, problem: Problem, state: State) -> Tensor:
        proposed = supports.largest(problem.correlate(state.residual), self.k)[1]
        candidates = supports.union(state.support, proposed, problem.n)
        if candidates.shape[-1] <= self.k:
            return candidates
        trial = fit(problem, candidates, state.x)
        return keep_largest(trial.support, supports.gather(trial.x, trial.support).abs(), self.k)
