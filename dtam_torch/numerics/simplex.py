"""Projection onto a capped simplex, `0 ≤ s ≤ upper` with `Σs = total`."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import hardtanh_

from ..core.scaling import divide

Points = Callable[[Tensor], Tensor]

# Testing many breakpoints at once saves calls on a small batch, and wastes work on a large one.
_ENTRIES_PER_PROBE = 2**15


def project_to_simplex(
    pull: Tensor, metric: Tensor, upper: Tensor, anchor: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise `Σ metric·s²/2 − pull·s` over the set that holds `anchor`; all are `(B, p)`.

    Returns `s = clip((pull − λ) / metric)` and the multiplier `λ (B, 1)`. The sum is piecewise
    linear in `λ`, so the answer lies between its values at two neighbouring breakpoints. That
    stays accurate however widely the metric varies. Sums are of moves from `anchor`, so that
    variables that stay on a bound add no round-off.
    """
    breakpoints, points = _ramps(pull, metric, upper)
    breakpoints = breakpoints.sort().values
    count = breakpoints.shape[-1]
    ways = min(max(_ENTRIES_PER_PROBE // pull.numel(), 2), count)
    rounds = max(math.ceil(math.log(count, ways)), 1)
    ways = math.ceil(count ** (1 / rounds))
    offsets = torch.arange(1, ways, device=pull.device)
    low = offsets.new_zeros(len(pull), 1)
    for level in reversed(range(rounds)):
        stride = ways**level
        probes = breakpoints.gather(-1, (low + stride * offsets).clamp(max=count - 1))
        low = low + stride * (points(probes).sub_(anchor[:, None]).sum(-1) > 0).sum(
            -1, keepdim=True
        )

    bracket = breakpoints.gather(-1, torch.cat([low, low + 1], dim=-1).clamp(max=count - 1))
    return _between(bracket, points, anchor)


def project_to_simplex_at_once(
    pull: Tensor, metric: Tensor, upper: Tensor, anchor: Tensor
) -> tuple[Tensor, Tensor]:
    """The same by testing every breakpoint, which needs no sort and suits any size of batch."""
    breakpoints, points = _ramps(pull, metric, upper)
    too_low = (points(breakpoints) - anchor[:, None]).sum(-1) > 0
    # The highest breakpoint gives zeros, so it is never too low; the lowest may not be either.
    high = breakpoints.masked_fill(too_low, torch.inf).amin(-1, keepdim=True)
    low = breakpoints.masked_fill(~too_low, -torch.inf).amax(-1, keepdim=True)
    return _between(torch.cat([low.where(low > -torch.inf, high), high], dim=-1), points, anchor)


def _ramps(pull: Tensor, metric: Tensor, upper: Tensor) -> tuple[Tensor, Points]:
    """The `2p` multipliers at which a variable meets a bound, and the map from any to `s`."""
    full_at = pull - metric * upper
    ramp = (pull - full_at).clamp(min=torch.finfo(pull.dtype).tiny)

    def points(multipliers: Tensor) -> Tensor:
        share = (pull[:, None] - multipliers[..., None]).div_(ramp[:, None])
        return hardtanh_(share, 0, 1).mul_(upper[:, None])  # `vmap` has no rule for `clamp_`.

    return torch.cat([full_at, pull], dim=-1), points


def _between(bracket: Tensor, points: Points, anchor: Tensor) -> tuple[Tensor, Tensor]:
    more, less = points(bracket).unbind(1)
    gap = more - less
    share = divide((anchor - less).sum(-1), gap.sum(-1)).clamp(0, 1)[:, None]
    return torch.lerp(less, more, share), torch.lerp(bracket[:, 1:], bracket[:, :1], share)
