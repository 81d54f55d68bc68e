"""Step 2: how many, and which, entries of the search direction to follow."""

import math
from typing import TypeVar, cast

from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.problem import Largest
from ..core.scaling import normalise
from ..means import Delta11, Delta12, GeneralizedMean, LogSumExp, Norm, ShiftedPower

_CONCAVE_MEANS = (LogSumExp, ShiftedPower, Delta11, Delta12, Norm)

Share = TypeVar("Share", bound=Tensor | float)


def top_q(
    memory: Tensor,
    k: int,
    gamma: float,
    mean: GeneralizedMean,
    largest: Largest = supports.largest,
) -> Tensor:
    """The `q` largest entries of `memory (B, n)`, as a support `(B, w)` with `w ≤ k`.

    `q = min{i : fᵢ ≥ γ fₖ}`, where `fᵢ` is the generalized mean of the `i` largest magnitudes.
    """
    share = least_share(mean, k)
    most = min(math.ceil(gamma / share), k) if share else k
    if most == 1 or gamma == 1:  # At 1, round-off in the means could hide the last small entries.
        return largest(memory, most)[1]
    magnitude, ranked = largest(memory, k, located=most)
    f = mean.partial_means(normalise(magnitude)[0])
    reached_earlier = pad(f[:, : most - 1] >= gamma * f[:, -1:], (1, 0))
    return ranked.masked_fill(reached_earlier, supports.EMPTY)


def share_for(gamma: Share, nonneg: bool) -> Share:
    """The threshold on `fᵢ / fₖ` in top-q: γ, or `γ^(1/3)` under `nonneg`.

    There a wrong column tends to get a negative value and be dropped, so more can be proposed.
    """
    return cast(Share, gamma ** (1 / 3)) if nonneg else gamma


def least_share(mean: GeneralizedMean, k: int) -> float:
    """A lower bound on `fᵢ / (i fₖ)`, or 0 if none is known. Up to this γ, `q` is always 1.

    With equal weights the `i` largest entries give at least `i/k` of the sum, and a concave `Ψ⁻¹`
    only raises that ratio.
    """
    return 1 / k if type(mean) in _CONCAVE_MEANS and mean.theta is None else 0


def step_along(x: Tensor, memory: Tensor, proposed: Tensor, candidates: Tensor) -> Tensor:
    """`u` on the `candidates (B, p)`: `x`, plus the memory on the proposed columns."""
    moved = supports.contains(proposed, candidates, x.shape[-1])
    places = candidates.clamp(min=0)
    u = x.gather(-1, places) + moved * memory.gather(-1, places)
    return u.masked_fill(candidates == supports.EMPTY, 0)
