"""Projection onto a capped simplex, `0 ≤ s ≤ upper` with `Σs = total`."""

import math

import torch
from torch import Tensor

from ..core.scaling import divide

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
    full_at = pull - metric * upper
    ramp = (pull - full_at).clamp(min=torch.finfo(pull.dtype).tiny)
    breakpoints = torch.cat([full_at, pull], dim=-1).sort().values
    count = breakpoints.shape[-1]

    def points(multipliers: Tensor) -> Tensor:
        share = (pull[:, None] - multipliers[..., None]).div_(ramp[:, None]).clamp_(0, 1)
        return share.mul_(upper[:, None])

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
    more, less = points(bracket).unbind(1)
    gap = more - less
    share = divide((anchor - less).sum(-1), gap.sum(-1)).clamp(0, 1)[:, None]
    return torch.lerp(less, more, share), torch.lerp(bracket[:, 1:], bracket[:, :1], share)
