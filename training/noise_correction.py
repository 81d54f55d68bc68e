"""A correction to the surrogate gradients of β and γ, for measurements with strong noise.

A column that enters or leaves the support changes `x` by a finite `Δ`, and the squared error by
`2 e·Δ + ‖Δ‖²`. The surrogate has only the first term. A column that fits only noise then seems to
cost nothing, and training selects more and more of them. This module adds the second term.
"""

import math

import torch
from torch import Tensor

from dtam_torch.core.scaling import divide
from dtam_torch.numerics.implicit import derivative

# With this weight the gradient matches finite differences; with 1 it is too large.
_WEIGHT = 0.5


def noise_correction(A: Tensor, y: Tensor, x: Tensor, truth: Tensor, pooled: bool) -> Tensor:
    """Zero, with the gradient that the mean error in dB of `x (B, ..., n)` lacks.

    If `pooled`, the samples' errors are averaged before the logarithm.
    """
    learned = A.requires_grad
    with torch.no_grad():
        A, y = A.to(x.dtype), y.to(x.dtype)
        support = x != 0
        growth = len(A) / (len(A) - support.sum(-1, keepdim=True)).clamp(min=1)
        entering = divide((y - x @ A.mT) @ A, A.square().sum(0)) * growth
        # On the support x also has its true gradient in A, which must stay as it is.
        leaving = torch.zeros_like(x) if learned else -x
        # Refitting the other columns makes Δ longer than its own entry.
        flips = torch.where(support, leaving, entering) * growth * _WEIGHT
        error = (x - truth).square().flatten(1).sum(1)
        error = error.mean() if pooled else error
    return 10 / math.log(10) * divide((flips * derivative(x)).flatten(1).sum(1), error).mean()
