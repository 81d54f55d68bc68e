"""One DTAM iteration."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor, nn

from .core import supports
from .core.checks import check_real
from .core.internals import has_forward_hooks, has_global_forward_hooks, weights_of
from .core.precision import exact_convolutions
from .core.problem import Problem, no_grad
from .core.state import State
from .means import GeneralizedMean, LogSumExp
from .operators.arrays import working_dtype
from .steps import ranking
from .steps.compression import compress
from .steps.memory import remember, with_stopping_signals
from .steps.open_problem import OpenProblem
from .steps.surrogate import Surrogate
from .steps.top_q import share_for, top_q

# Learned values stay this far inside (0, 1), as the sigmoid would round to 0 or 1.
_MARGIN = 1e-6
_DEFAULT_MEAN = LogSumExp()
_STEPS = ("forward", "remember", "top_q", "compress", "project")


class DTAMLayer(nn.Module):
    """One iteration, `(problem, state) -> state`: memory, top-q, compression, projection.

    The four steps are the methods `remember`, `top_q`, `compress` and `project`. A subclass may
    replace any of them, and gradients stay true. A support is `(B, w)` column indices, with -1 in
    unused slots.

    >>> import torch
    >>> from dtam_torch import DTAMNet
    >>> net = DTAMNet(torch.eye(4), k=2, depth=1)
    >>> net.layers[0] = DTAMLayer(gamma=1.0)  # Propose k columns at once.
    >>> net(torch.tensor([0.0, 3.0, 0.0, 4.0]))
    tensor([0., 3., 0., 4.])

    Args:
        gamma: in (0, 1]. The larger it is, the more columns the iteration proposes.
        beta: in [0, 1). The memory is `r ← βr + Aᴴ(y − Ax)`.
        mean: the generalized mean of the top-q rule; log-sum-exp by default. One that is also an
            `nn.Module` is trained and saved with the layer.
        learnable: whether `gamma` and `beta` are trained. They are then sigmoids of parameters.
        score: a module that ranks the columns for top-q; see `dtam_torch.scores`.
    """

    mean: GeneralizedMean
    learnable: bool
    score: nn.Module | None
    _gamma: float
    _beta: float

    def __init__(
        self,
        gamma: float = 0.1,
        beta: float = 0.4,
        mean: GeneralizedMean | None = None,
        learnable: bool = False,
        score: nn.Module | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(mean, GeneralizedMean | None):
            raise TypeError(f"mean must be a dtam_torch.means.GeneralizedMean, but is {mean!r}")
        if not isinstance(score, nn.Module | None):
            raise TypeError(f"score must be an nn.Module, such as ConvScore(), but is {score!r}")
        # Module.__setattr__ would take as long, over 50 layers, as a small solve.
        vars(self).update(
            mean=_DEFAULT_MEAN if mean is None else mean,
            learnable=learnable,
            score=None,
            _gamma=check_real("gamma", gamma, 0, 1, "(]"),
            _beta=check_real("beta", beta, 0, 1, "[)"),
        )
        if isinstance(mean, nn.Module):
            self.mean = mean
        if score is not None:
            self.score = score
        if learnable:
            self.gamma_logit = nn.Parameter(torch.tensor(self._gamma).logit(_MARGIN))
            self.beta_logit = nn.Parameter(torch.tensor(self._beta).logit(_MARGIN))

    @property
    def gamma(self) -> Tensor | float:
        """γ, as a number, or as a scalar tensor if it is learnable."""
        return inside_unit_interval(self.gamma_logit) if self.learnable else self._gamma

    @property
    def beta(self) -> Tensor | float:
        """β, as a number, or as a scalar tensor if it is learnable."""
        return inside_unit_interval(self.beta_logit) if self.learnable else self._beta

    def forward(self, problem: Problem, state: State) -> State:
        state = self._enter(problem, state)
        memory = self.remember(problem, state)
        state = self._scored(problem, state, memory)
        proposed = self.top_q(problem, state, memory)
        support = self.compress(problem, state, memory, proposed)
        fitted = self.project(problem, state, support)
        return self._leave(problem, state, memory, proposed, support, fitted)

    def remember(self, problem: Problem, state: State) -> Tensor:
        """1. Memory: the search direction `β r + Aᴴ(y − Ax)`, `(B, n)`."""
        return remember(cast(Tensor, state.memory), problem.gradient(state), self.beta)

    def top_q(self, problem: Problem, state: State, memory: Tensor) -> Tensor:
        """2. Top-q: the support of the `q` largest entries of `memory`, or of the score."""
        with no_grad():
            strength = ranking.strength(problem, state.x, memory, state.logits).detach()
            share = share_for(float(self.gamma), problem.nonneg)
            return top_q(strength, problem.k, share, self.mean, problem.largest)

    def compress(self, problem: Problem, state: State, memory: Tensor, proposed: Tensor) -> Tensor:
        """3. Compression: the support of `x` and `proposed` together, cut to `k` by the QP."""
        candidates = supports.union(state.support, proposed, problem.n)
        if state.surrogate is not None:
            return state.surrogate.compress(memory, proposed, candidates)
        with no_grad():
            x, memory = state.x.detach(), memory.detach()
            return compress(problem.detached(), candidates, x, memory, proposed)[0]

    def project(self, problem: Problem, state: State, support: Tensor) -> State:
        """4. Projection: the state whose `x` is least squares on `support`."""
        return problem.project(support, state)

    def _enter(self, problem: Problem, state: State) -> State:
        """The state with its gradient computed, and with a surrogate if choices are trained."""
        state = problem.resume(state)
        with no_grad():
            state = replace(state, gradient=problem.gradient(state).detach())
        if torch.is_grad_enabled() and self._choices_are_trained(problem, state):
            surrogate = Surrogate(problem, state, share_for(self.gamma, problem.nonneg), self.mean)
            return replace(surrogate.before, surrogate=surrogate)
        return state

    def _scored(self, problem: Problem, state: State, memory: Tensor) -> State:
        """The state with this layer's logits in place of the last one's."""
        if self.score is None:
            return state if state.logits is None else replace(state, logits=None)
        with exact_convolutions():
            logits = ranking.logits_of(self.score, state, memory, problem.gradient(state))
        if not logits.isfinite().all():
            raise ValueError(f"the score gave NaN or infinity in iteration {state.iteration + 1}")
        return replace(state, logits=logits)

    def _leave(
        self,
        problem: Problem,
        before: State,
        memory: Tensor,
        proposed: Tensor,
        support: Tensor,
        fitted: State,
    ) -> State:
        """`fitted`, with what the next layer and the stopping rule need of this one."""
        if not isinstance(fitted, State):
            raise TypeError(f"project must return a State, but gave a {type(fitted).__name__}")
        count, gradient = before.iteration + 1, cast(Tensor, before.gradient).detach()
        after = replace(fitted, memory=memory, iteration=count, logits=before.logits)
        after = with_stopping_signals(problem, after, gradient, proposed)
        if before.surrogate is None:
            return after
        return before.surrogate.attach(proposed, support, replace(after, surrogate=None))

    def _choices_are_trained(self, problem: Problem, state: State) -> bool:
        if isinstance(problem, OpenProblem) and not self.learnable:
            return problem.surrogate_pass is not None and problem.projection.factorises
        if self.score is not None and not (self.learnable or problem.projection.factorises):
            return False  # A loss on the logits needs no surrogate.
        return state.membership is not None or any(p.requires_grad for p in weights_of(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "score"):  # Pickles of format 1 have none.
            self.score = None

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        # State dicts of format 1 hold nothing of a mean, which then keeps the values it has.
        own = f"{prefix}mean."
        if isinstance(self.mean, nn.Module) and not any(name.startswith(own) for name in state):
            state.update(self.mean.state_dict(prefix=own))
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        with no_grad():
            return f"gamma={float(self.gamma):.3g}, beta={float(self.beta):.3g}"


def are_closed(layers: Iterable[nn.Module]) -> bool:
    """Whether every iterate of `layers` is guaranteed to be least squares on a support."""
    return not has_global_forward_hooks() and are_plain(layers)


def are_plain(layers: Iterable[nn.Module]) -> bool:
    """Whether `layers` run no custom code on the iterate. A score only chooses columns."""
    for layer in layers:
        if type(layer) is not DTAMLayer or has_forward_hooks(layer):
            return False
        own = layer.__dict__
        for step in _STEPS:  # `torch.compile` cannot trace `isdisjoint`.
            if step in own:
                return False
    return True


def inside_unit_interval(logit: Tensor) -> Tensor:
    return logit.to(working_dtype(logit.dtype)).sigmoid().clamp(_MARGIN, 1 - _MARGIN)
