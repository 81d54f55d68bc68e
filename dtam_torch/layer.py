"""One DTAM iteration."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from .core import supports
from .core.checks import check_real
from .core.problem import Problem
from .core.state import State
from .means import GeneralizedMean, LogSumExp
from .operators.arrays import working_dtype
from .steps.compression import compress
from .steps.memory import followed_gradient, remember
from .steps.projection import reproject
from .steps.rough_projection import project_roughly
from .steps.surrogate import Surrogate
from .steps.top_q import top_q

# Learned values stay this far inside (0, 1), where the sigmoid would round to an end.
_MARGIN = 1e-6
_DEFAULT_MEAN = LogSumExp()


class DTAMLayer(nn.Module):
    """One iteration, `(problem, state) -> state`: memory, top-q, compression, projection.

    Args:
        gamma: in (0, 1]. The larger it is, the more columns the iteration proposes.
        beta: in [0, 1). The share of the previous search direction that is kept.
        mean: the generalized mean of the top-q rule; log-sum-exp by default.
        learnable: whether `gamma` and `beta` are trained. They are then sigmoids of parameters.
    """

    mean: GeneralizedMean
    learnable: bool
    _gamma: float
    _beta: float

    def __init__(
        self,
        gamma: float = 0.1,
        beta: float = 0.4,
        mean: GeneralizedMean | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(mean, GeneralizedMean | None):
            raise TypeError(f"mean must be a dtam_torch.means.GeneralizedMean, but is {mean!r}")
        # Module.__setattr__ would take as long, over 50 layers, as a small solve.
        vars(self).update(
            mean=mean or _DEFAULT_MEAN,
            learnable=learnable,
            _gamma=check_real("gamma", gamma, 0, 1, "(]"),
            _beta=check_real("beta", beta, 0, 1, "[)"),
        )
        if learnable:
            self.gamma_logit = nn.Parameter(torch.tensor(self._gamma).logit(_MARGIN))
            self.beta_logit = nn.Parameter(torch.tensor(self._beta).logit(_MARGIN))

    @property
    def gamma(self) -> Tensor | float:
        """γ: a number, or a scalar tensor if it is learnable."""
        return _inside_unit_interval(self.gamma_logit) if self.learnable else self._gamma

    @property
    def beta(self) -> Tensor | float:
        """β: a number, or a scalar tensor if it is learnable."""
        return _inside_unit_interval(self.beta_logit) if self.learnable else self._beta

    def forward(self, problem: Problem, state: State) -> State:
        surrogate = self._surrogate(problem, state)
        with torch.no_grad():
            # 1. Memory
            gradient = problem.gradient(state)
            memory = remember(state.memory, gradient, float(self.beta))

            # 2. Top-q
            proposed = top_q(memory, problem.k, float(self.gamma), self.mean)
            candidates = supports.union(state.support, proposed, problem.n)

            # 3. Compression
            if surrogate is None:
                support, _ = compress(problem, candidates, state.x, memory, proposed)
            else:
                support = surrogate.compress(memory, proposed, candidates)

            # 4. Projection
            if problem.rough:
                fitted = project_roughly(problem, support, state, gradient)
            else:
                fitted = reproject(problem, support, state, gradient, proposed.shape[-1])

        after = replace(fitted, memory=memory, searched=followed_gradient(gradient, proposed))
        return after if surrogate is None else surrogate.attach(after)

    def _surrogate(self, problem: Problem, state: State) -> Surrogate | None:
        """The relaxed backward pass, if this layer or an earlier one is being trained."""
        if torch.is_grad_enabled() and (
            state.membership is not None or any(p.requires_grad for p in self.parameters())
        ):
            return Surrogate(problem, state, self.gamma, self.beta, self.mean)
        return None

    def extra_repr(self) -> str:
        with torch.no_grad():
            return f"gamma={float(self.gamma):.3g}, beta={float(self.beta):.3g}"


def _inside_unit_interval(logit: Tensor) -> Tensor:
    return logit.to(working_dtype(logit.dtype)).sigmoid().clamp(_MARGIN, 1 - _MARGIN)
