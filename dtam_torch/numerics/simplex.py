"""Projection onto a capped simplex, `0 ≤ s ≤ upper` with `Σs = total`."""

import math

import torch
from torch import Tensor
from torch.nn.functional import hardtanh_

from ..core.scaling import divide

# Testing many breakpoints at once saves calls on a small batch, and wastes work on a large one.
_ENTRIES_PER_PROBE = 2**16
_MIN_BRANCHES = 5


def project_to_simplex(
    pull: Tensor, metric: Tensor, upper: Tensor, anchor: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise `Σ metric·s²/2 − pull·s` subject to `Σs = Σanchor`; all are `(B, p)`.

    Returns `s = clip((pull − λ) / metric)` and the multiplier `λ (B, 1)`. The sum is piecewise
    linear in `λ`, so the answer lies between its values at two neighbouring breakpoints. That
    stays accurate however widely the metric varies. Sums are taken of `s − anchor`, so that
    variables that stay on a bound add no round-off.
    """
    curve = _PiecewiseLinear(pull, metric, upper, anchor)
    count = 2 * pull.shape[-1]
    branches = min(max(_ENTRIES_PER_PROBE // pull.numel(), _MIN_BRANCHES), count)
    rounds = max(math.ceil(math.log(count, branches)), 1)
    branches = math.ceil(count ** (1 / rounds))
    # The highest breakpoint gives zeros, so it is never too low, and neither are its copies.
    breakpoints = curve.breakpoints.sort().values
    copies = breakpoints[:, -1:].expand(-1, max(branches**rounds - count, 0) + 1)
    breakpoints = torch.cat([breakpoints, copies], dim=-1)[..., None]
    offsets = torch.arange(1, branches, device=pull.device)[:, None]
    low = offsets.new_zeros(len(pull), 1, 1)
    for stride in (branches**level for level in reversed(range(rounds))):
        too_low = curve.too_low(breakpoints.gather(1, low.add(offsets, alpha=stride)))
        low = low.add(too_low.sum(1, keepdim=True), alpha=stride)
    return curve.between(breakpoints.gather(1, torch.cat([low, low + 1], dim=1)))


def project_to_simplex_at_once(
    pull: Tensor, metric: Tensor, upper: Tensor, anchor: Tensor
) -> Tensor:
    """The same `s` by testing every breakpoint, which needs no sort and suits any size of batch."""
    curve = _PiecewiseLinear(pull, metric, upper, anchor)
    breakpoints = curve.breakpoints[..., None]
    too_low = curve.too_low(breakpoints)
    # The highest breakpoint is never too low; the lowest may not be either.
    high = breakpoints.masked_fill(too_low, torch.inf).amin(1, keepdim=True)
    low = breakpoints.masked_fill(~too_low, -torch.inf).amax(1, keepdim=True)
    return curve.between(torch.cat([low.where(low > -torch.inf, high), high], dim=1))[0]


class _PiecewiseLinear:
    """`s` as a function of `λ`. A variable meets a bound at each of the `breakpoints (B, 2p)`."""

    def __init__(self, pull: Tensor, metric: Tensor, upper: Tensor, anchor: Tensor) -> None:
        full_at = pull - metric * upper
        ramp = (pull - full_at).clamp(min=torch.finfo(pull.dtype).tiny)
        self.breakpoints = torch.cat([full_at, pull], dim=-1)
        self.pull, self.ramp, self.upper, self.anchor = (
            values[:, None] for values in (pull, ramp, upper, anchor)
        )

    def points(self, multipliers: Tensor) -> Tensor:
        """`(B, d, 1) -> (B, d, p)`."""
        share = (self.pull - multipliers).div_(self.ramp)
        return hardtanh_(share, 0, 1).mul_(self.upper)  # `vmap` has no rule for `clamp_`.

    def too_low(self, multipliers: Tensor) -> Tensor:
        """Whether each of `multipliers (B, d, 1)` leaves too large a sum."""
        return self.points(multipliers).sub_(self.anchor).sum(-1, keepdim=True) > 0

    def between(self, bracket: Tensor) -> tuple[Tensor, Tensor]:
        """The point with the right sum and its multiplier, inside the `bracket (B, 2, 1)`."""
        (more, less), (low, high) = self.points(bracket).unbind(1), bracket.unbind(1)
        lacking, gap = ((end - less).sum(-1, keepdim=True) for end in (self.anchor[:, 0], more))
        share = divide(lacking, gap).clamp(0, 1)
        return torch.lerp(less, more, share), torch.lerp(high, low, share)
