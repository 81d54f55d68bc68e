"""What clipping at black and white does to noise: it lowers the variance and shifts the mean."""

import math

import torch
from torch import Tensor
from torch.special import ndtr

from ..patches import box_sum

CLIPPING_REACH = 3


def clipped_variance(share: Tensor) -> Tensor:
    """The variance of unit noise once this `share` of it has been clipped on one side."""
    share = share.clamp(1e-6, 0.6)
    edge = math.sqrt(2) * torch.erfinv(1 - 2 * share)
    mean = edge * share - _bell(edge)
    return 1 - share - edge * _bell(edge) + edge**2 * share - mean**2


def undo_clipping(estimate: Tensor, noisy: Tensor, sigmas: tuple[float, float]) -> Tensor:
    """Clipped noise lifts shadows and dims highlights. Find the `x` with that clipped mean.

    `sigmas` are the noise's levels at black and at white.
    """
    near_clipped = box_sum(_is_clipped(noisy), CLIPPING_REACH, CLIPPING_REACH) > 0
    mean = x = estimate[near_clipped].clamp(0, 1)
    sigma = torch.full_like(mean, sigmas[1]).masked_fill(mean < 0.5, sigmas[0])
    for _ in range(4):
        low, high = -x / sigma, (1 - x) / sigma
        inside = ndtr(high) - ndtr(low)
        expected = x * inside + sigma * (_bell(low) - _bell(high)) + ndtr(-high)
        x = (x + (mean - expected) / inside).clamp(0, 1)
    return estimate.masked_scatter(near_clipped, x)


def _is_clipped(pixels: Tensor) -> Tensor:
    return (pixels == 0) | (pixels == 1)


def _bell(z: Tensor) -> Tensor:
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)
