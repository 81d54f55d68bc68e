"""Step 1: the search direction, a decaying sum of gradients."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import round_off
from ..core.state import State

NEARLY_THE_BEST = 0.9


def remember(memory: Tensor, gradient: Tensor, beta: Tensor | float) -> Tensor:
    """`r ← β r + Aᴴ(y − Ax)`, all `(B, n)`."""
    # Not `add(..., alpha=beta)`: Inductor fuses that with the product before it, and drops alpha.
    beta = beta.to(memory) if isinstance(beta, Tensor) else memory.new_full((), beta)
    return torch.addcmul(gradient, memory, beta)


def with_stopping_signals(
    problem: Problem, after: State, gradient: Tensor, proposed: Tensor
) -> State:
    """`after` with `searched` and `steepest`, from the `gradient` at the start of its iteration."""
    # A score may never follow the gradient, so each of its proposals counts as a search.
    if after.logits is not None or not problem.early_stop:
        return replace(after, searched=None, steepest=None)
    gradient = problem.feasible(gradient)
    steepest = supports.peak(gradient, -1)
    searched = followed_gradient(gradient, proposed, steepest)
    return replace(after, searched=searched, steepest=steepest)


def followed_gradient(gradient: Tensor, proposed: Tensor, best: Tensor | None = None) -> Tensor:
    """Whether the `proposed` columns include one of the best by the newest gradient, `(B,)`.

    Until old gradients have decayed, the memory proposes columns that are already fitted. `x`
    then stays the same without having converged. `best` is `max |gradient|`, if it is known.
    """
    best = supports.peak(gradient, -1) if best is None else best
    best_proposed = supports.gather(gradient, proposed).abs().amax(-1)
    return (best_proposed >= NEARLY_THE_BEST * best) | (best <= round_off(best.dtype) / 4)
