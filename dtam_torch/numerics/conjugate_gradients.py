"""Batched conjugate gradients: the recurrence, and a solve to a tolerance."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.scaling import divide, dot

Map = Callable[[Tensor], Tensor]

_MAX_STEPS = 2000


class ConjugateDirections:
    """The recurrence. Its caller applies the matrix, takes the steps and decides when to stop.

    It starts from the `residual` of the system, or in least squares that of the normal equations.
    `energy` is that residual's squared norm, in the metric of the preconditioner.
    """

    def __init__(
        self,
        residual: Tensor,
        precondition: Map | None = None,
        inner: Callable[[Tensor, Tensor], Tensor] = dot,
    ) -> None:
        self._precondition, self._inner = precondition or (lambda values: values), inner
        self.direction = self._precondition(residual)
        self.energy = inner(residual, self.direction)

    def length(self, curvature: Tensor) -> Tensor:
        """The step to the minimum along `direction`, given `directionᴴ G direction`."""
        return divide(self.energy, curvature)

    def turn(self, residual: Tensor) -> None:
        """Compute the next direction from the residual after that step."""
        steepest = self._precondition(residual)
        previous, self.energy = self.energy, self._inner(residual, steepest)
        self.direction = steepest + divide(self.energy, previous) * self.direction


def conjugate_gradients(
    multiply: Map,
    rhs: Tensor,
    tolerance: float,
    max_steps: int | None = None,
) -> Tensor:
    """Solve `G x = rhs (B, w)` for a semidefinite `G` of about unit diagonal.

    Each sample stops once its residual is at most `tolerance`, or at the round-off of `G x`.
    With `max_steps`, it stops after that many steps and does not warn.
    """
    eps = torch.finfo(rhs.dtype).eps
    x, residual, cg = torch.zeros_like(rhs), rhs, ConjugateDirections(rhs)
    running = torch.ones_like(cg.energy, dtype=torch.bool)
    for _ in range(max_steps or _MAX_STEPS):
        running = running & (cg.energy > tolerance**2 + eps**2 * dot(x, x))
        if not running.any():
            return x
        direction = cg.direction
        image = multiply(direction)
        curvature = dot(direction, image)
        # A flat direction lies in the null space, where a step would only amplify round-off.
        running = running & (curvature > eps * dot(direction, direction))
        step = cg.length(curvature).masked_fill(~running, 0)
        x, residual = x + step * direction, residual - step * image
        cg.turn(residual)
    if max_steps:
        return x
    warnings.warn(
        f"least squares is inexact after {_MAX_STEPS} matrix-free steps: the chosen columns of A"
        " are nearly dependent. Lower k, or pass A as a dense matrix.",
        RuntimeWarning,
        stacklevel=2,
    )
    return x
