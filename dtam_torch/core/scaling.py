"""Inner products, norms that neither overflow nor underflow, and round-off thresholds."""

import math

import torch
from torch import Tensor

from .supports import peak


def normalise(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Split `(..., m)` into unit vectors and their norms `(...)`. A zero vector has norm 0."""
    largest = vectors.abs().amax(-1, keepdim=True)
    scaled = divide(vectors, largest)
    length = torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)
    return divide(scaled, length), (largest * length)[..., 0]


def norm(vectors: Tensor) -> Tensor:
    """The norms of `normalise`, in fewer passes."""
    largest = peak(vectors, -1)
    return largest * torch.linalg.vector_norm(divide(vectors, largest[..., None]), dim=-1)


def plain_norm(vectors: Tensor) -> Tensor:
    """The norms of vectors that are already scaled, without derivatives."""
    return torch.linalg.vector_norm(vectors.detach(), dim=-1)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real part of `aᴴb` along the last axis, `(..., 1)`."""
    return (a.conj() * b).real.sum(-1, keepdim=True)


def divide(values: Tensor, scale: Tensor) -> Tensor:
    """`values / scale` for a real `scale`, where a scale of 0 counts as 1."""
    scale = scale.masked_fill(scale == 0, 1)
    if values.is_complex():
        # Complex division squares its divisor, which halves the usable range.
        return torch.complex(values.real / scale, values.imag / scale)
    return values / scale


def round_off(dtype: torch.dtype) -> float:
    """The relative residual below which a fit counts as exact."""
    return 8 * torch.finfo(dtype).eps


def solve_round_off(dtype: torch.dtype) -> float:
    """The relative error that a well-conditioned solve may accumulate over all its steps."""
    return 100 * torch.finfo(dtype).eps


def squared_round_off(dtype: torch.dtype) -> float:
    """The smallest difference of squares near 1, such as a pivot, that is not round-off."""
    return 30 * torch.finfo(dtype).eps


def noise_peak(count: int, is_complex: bool) -> float:
    """The approximate expected maximum of `|z|²` over `count` standard normal numbers `z`."""
    return (1 if is_complex else 2) * math.log(count)
