"""Batched conjugate gradients, for supports too large to factorise."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.scaling import divide, dot

_MAX_STEPS = 2000


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    rhs: Tensor,
    tolerance: float,
    most_steps: int | None = None,
) -> Tensor:
    """Solve `G x = rhs (B, w)` for a semidefinite `G` of about unit diagonal.

    Each sample stops once its residual is at most `tolerance`, or at the round-off of `G x`.
    With `most_steps` the caller accepts whatever so many steps reach.
    """
    eps = torch.finfo(rhs.dtype).eps
    x, residual, direction = torch.zeros_like(rhs), rhs, rhs
    energy = dot(residual, residual)
    running = torch.ones_like(energy, dtype=torch.bool)
    for _ in range(most_steps or _MAX_STEPS):
        running = running & (energy > tolerance**2 + eps**2 * dot(x, x))
        if not running.any():
            return x
        image = multiply(direction)
        curvature = dot(direction, image)
        # A flat direction lies in the null space, where a step would only amplify round-off.
        running = running & (curvature > eps * dot(direction, direction))
        step = divide(energy, curvature).masked_fill(~running, 0)
        x, residual = x + step * direction, residual - step * image
        previous, energy = energy, dot(residual, residual)
        direction = residual + divide(energy, previous).masked_fill(~running, 0) * direction
    if most_steps:
        return x
    warnings.warn(
        f"least squares is inexact after {_MAX_STEPS} matrix-free steps: the chosen columns of A"
        " are nearly dependent. Lower k, or pass A as a dense matrix.",
        RuntimeWarning,
        stacklevel=2,
    )
    return x
