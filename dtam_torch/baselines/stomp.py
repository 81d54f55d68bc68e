"""Stagewise orthogonal matching pursuit."""

from statistics import NormalDist

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.state import State
from ..operators import Operator
from .pursuit import Pursuit


class StOMP(Pursuit):
    """Stagewise OMP: add every column whose correlation exceeds a noise threshold, and fit.

    The threshold gives a constant false-alarm rate, `(m − k) / (depth·n)` a stage. `k` enters only
    there: nothing is pruned, so `x` may have more than `k` nonzeros, though never more than `m`.

    >>> import torch
    >>> A = torch.cat([torch.eye(32), torch.ones(32, 1)], dim=1)
    >>> x = StOMP(A, k=2)(2 * A[:, 7] - A[:, 20])
    >>> x.nonzero().flatten().tolist(), x[[7, 20]]
    ([7, 20], tensor([ 2., -1.]))

    `depth`, `tol`, `min_change` and `early_stop` are those of `DTAMNet`.
    """

    def _choose(self, problem: Problem, state: State) -> Tensor:
        measured = torch.ones_like(problem.y.real) if problem.mask is None else problem.mask
        m = measured.sum(-1, keepdim=True).clamp(min=1)
        false_alarms = ((m - self.k).clamp(min=1) / (self.depth * problem.n)).clamp(max=1)
        if problem.y.is_complex():
            # The modulus of complex Gaussian noise has the tail exp(−t²).
            threshold = (-false_alarms.log()).sqrt()
        else:
            # Not every device has `ndtri`, and a batch has few different rates.
            rates, which = false_alarms.unique(return_inverse=True)
            threshold = m.new_tensor([-NormalDist().inv_cdf(float(p) / 2) for p in rates])[which]
        noise = torch.linalg.vector_norm(state.residual, dim=-1, keepdim=True) / m.sqrt()
        size = problem.correlate(state.residual).abs()
        significant = size > threshold * noise
        proposed = supports.largest(size * significant, max(int(significant.sum(-1).max()), 1))[1]
        support = supports.union(state.support, proposed, problem.n)
        slots = torch.arange(support.shape[-1], device=support.device)
        return supports.compact(support.masked_fill(slots >= m, supports.EMPTY))

    def _width(self, operator: Operator) -> int:
        return min(4 * self.k, *operator.shape)

    def _most_nonzeros(self, operator: Operator) -> int:
        return min(operator.shape)
