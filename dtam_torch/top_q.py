"""Step 2: how many, and which, entries of the search direction to follow."""

import torch
from torch import Tensor

from . import supports
from .means import GeneralizedMean
from .scaling import normalise


def top_q(memory: Tensor, k: int, gamma: float, mean: GeneralizedMean) -> Tensor:
    """The `q` largest entries of `memory (B, n)`, as a support `(B, k)`.

    `q` is the least count whose mean reaches the share `gamma` of the mean of the `k` largest.
    """
    magnitude, ranked = supports.largest(memory, k)
    if gamma == 1:
        return ranked  # Exact, where round-off could hide the last small entries.
    f = mean.partial_means(normalise(magnitude)[0])
    reached = f >= gamma * f[:, -1:]
    reached_earlier = torch.nn.functional.pad(reached[:, :-1], (1, 0))
    return ranked.masked_fill(reached_earlier, supports.EMPTY)


def step_along(x: Tensor, memory: Tensor, proposed: Tensor, candidates: Tensor) -> Tensor:
    """`u` on the `candidates (B, p)`: `x`, plus the memory on the proposed columns."""
    moved = supports.contains(proposed, candidates, x.shape[-1])
    return supports.gather(x, candidates) + moved * supports.gather(memory, candidates)
