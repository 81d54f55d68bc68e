"""Natural thresholding pursuit."""

from typing import Any

import torch
from torch import Tensor

from ..core import supports
from ..core.checks import check_real
from ..core.problem import Problem
from ..core.state import State
from .pursuit import Pursuit


class NTP(Pursuit):
    """Natural thresholding pursuit: hard thresholding, corrected by one linearised step.

    With `u = x + step·Aᴴr` and `w` marking the `k` largest `|u|`, the next support is the `k`
    smallest entries of the gradient in `w` of `‖y − A(u∘w)‖² + alpha·Σ|u|²w(1 − w)`.

    >>> import torch
    >>> A = torch.cat([torch.eye(32), torch.ones(32, 1)], dim=1)
    >>> x = NTP(A, k=2)(2 * A[:, 7] - A[:, 20])
    >>> x.nonzero().flatten().tolist(), x[[7, 20]]
    ([7, 20], tensor([ 2., -1.]))

    Args:
        alpha: the weight of the penalty. The larger it is, the closer to hard thresholding.
        step: the step length λ, for unit columns.

    `depth`, `tol`, `min_change` and `early_stop` are those of `DTAMNet`.
    """

    def __init__(
        self,
        A: Any,
        k: int,
        *,
        depth: int = 150,
        alpha: float = 5.0,
        step: float = 1.0,
        **stopping: Any,
    ) -> None:
        super().__init__(A, k, depth=depth, **stopping)
        self.alpha = check_real("alpha", alpha, 0, ends="()")
        self.step = check_real("step", step, 0, ends="()")

    def _choose(self, problem: Problem, state: State) -> Tensor:
        u = state.x + self.step * problem.correlate(state.residual)
        size = u.abs()
        marked = supports.largest(size, self.k)[1]
        w = supports.scatter(torch.ones_like(marked, dtype=size.dtype), marked, problem.n)
        misfit = problem.correlate(problem.y - problem.measure(u * w))
        gradient = self.alpha * size.square() * (1 - 2 * w) - 2 * (u.conj() * misfit).real
        # A column that `u` does not use has a gradient of zero, but must not be chosen.
        lowest, support = gradient.masked_fill(size == 0, torch.inf).topk(self.k, largest=False)
        return support.masked_fill(lowest == torch.inf, supports.EMPTY)
