"""Losses for training through a sparse solver."""

import math

import torch
from torch import Tensor

from .core.scaling import divide
from .operators.arrays import working_dtype

__all__ = ["nmse_db"]


def nmse_db(estimate: Tensor, target: Tensor) -> Tensor:
    """The mean over samples of `10 log₁₀(‖estimate − target‖² / ‖target‖²)`.

    Use it to train `A`. The mean squared error is dominated by the samples that are not recovered,
    whose gradients in `A` point the wrong way. Here the recovered samples dominate the gradient.

    >>> target = torch.tensor([[1.0, 0.0], [0.0, 50.0]])
    >>> estimate = torch.tensor([[1.1, 0.0], [0.5, 50.0]])  # −20 dB and −40 dB
    >>> round(nmse_db(estimate, target).item(), 2)
    -30.0

    A ratio below the machine epsilon (−69 dB in float32, −157 dB in float64) counts as that
    value and has no gradient, so train on noisy measurements. A sample whose target is zero has no
    relative error, and is left out of the mean. If no sample is left, the loss is 0.

    Args:
        estimate: `(..., n)`, real or complex. The last axis is one sample, so flatten images.
        target: of the same shape.
    """
    if estimate.shape != target.shape or not target.ndim or not target.shape[-1]:
        raise ValueError(
            "estimate and target must have the same shape (..., n), with n at least 1, but have "
            f"shapes {tuple(estimate.shape)} and {tuple(target.shape)}"
        )
    target = target.to(working_dtype(estimate.dtype, target.dtype))
    error, exact = _decibels(estimate - target)
    reference, zero = _decibels(target)
    floor = 10 * math.log10(torch.finfo(error.dtype).eps)
    ratios = (error - reference).clamp(min=floor).masked_fill(exact, floor)
    return (ratios * ~zero).sum() / (~zero).sum().clamp(min=1)


def _decibels(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """`20 log₁₀‖v‖` without overflow or underflow, and which vectors are zero; those get 0."""
    peak = vectors.detach().abs().amax(-1)
    zero = peak == 0
    length = torch.linalg.vector_norm(divide(vectors, peak[..., None]), dim=-1)
    return 20 * ((length + zero).log10() + (peak + zero).log10()), zero
