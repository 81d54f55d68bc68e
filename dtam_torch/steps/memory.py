"""Step 1: the search direction, a decaying sum of gradients."""

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import round_off

NEARLY_THE_BEST = 0.9


def remember(memory: Tensor, gradient: Tensor, beta: Tensor | float) -> Tensor:
    """`r ← β r + Aᴴ(y − Ax)`, all `(B, n)`."""
    # Not `add(..., alpha=beta)`: Inductor fuses that with the product before it, and drops alpha.
    beta = beta.to(memory) if isinstance(beta, Tensor) else memory.new_full((), beta)
    return torch.addcmul(gradient, memory, beta)


def followed_gradient(gradient: Tensor, proposed: Tensor, best: Tensor | None = None) -> Tensor:
    """Whether the `proposed` columns include one of the best by the newest gradient, `(B,)`.

    Until old gradients have decayed, the memory proposes columns that are already fitted. `x`
    then stays the same without having converged. `best` is `max |gradient|`, if it is known.
    """
    best = supports.peak(gradient, -1) if best is None else best
    best_proposed = supports.gather(gradient, proposed).abs().amax(-1)
    return (best_proposed >= NEARLY_THE_BEST * best) | (best <= round_off(best.dtype) / 4)
