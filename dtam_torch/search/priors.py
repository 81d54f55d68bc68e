"""Mixtures of Gaussians as beliefs about the entries of `x`, and the estimates that they give."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..operators.arrays import squared_magnitude
from .structure import Structure

# Each part's share of the nonzeros, mean and variance, for nonzeros of mean square 1.
Shape = tuple[tuple[float, float, float], ...]
GAUSSIAN: Shape = ((1.0, 0.0, 1.0),)
POSITIVE: Shape = ((0.55, 0.42, 0.07), (0.45, 1.3, 0.36))
LEVELS: Shape = ((0.5, 1.0, 0.01), (0.5, -1.0, 0.01))


@dataclass(frozen=True)
class Mixture:
    """`C` parts for each of `B` rows: `log_weight (C, B, 1 or n)`, the others `(C, B, 1)`."""

    log_weight: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def sparse(cls, shape: Shape, density: float, energy: Tensor) -> "Mixture":
        """Zeros, and a share `density` of that shape, with the mean square `energy (B, 1)`."""
        parts = [(1 - density, 0.0, 0.0), *((density * w, mean, var) for w, mean, var in shape)]
        weight, mean, variance = energy.new_tensor(parts).T[..., None, None]
        square = energy / density
        return cls(
            weight.log().expand(-1, len(energy), -1), mean * square.sqrt(), variance * square
        )

    def select(self, rows: Tensor) -> "Mixture":
        return Mixture(self.log_weight[:, rows], self.mean[:, rows], self.variance[:, rows])

    def posterior(
        self, seen: Tensor, noise: Tensor, structure: Structure
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Given `seen (B, n)`, which is `x` plus Gaussian noise of variance `noise (B, 1)`.

        Returns the mean of `x`, its average variance `(B, 1)`, and each part's chance `(C, B, n)`.
        """
        total, offset = self.variance + noise, seen - self.mean
        half = 1.0 if seen.is_complex() else 0.5
        fit = torch.addcmul(-half * total.log(), squared_magnitude(offset), -half / total)
        if structure.grouped:
            fit = structure.spread(structure.pool(fit))
        fit += self.log_weight
        # The floor keeps the exponential clear of slow subnormal numbers.
        chance = fit.sub_(fit.amax(0)).clamp_(min=-40).exp_()
        chance /= chance.sum(0)
        trust = self.variance / total
        centre = offset.mul_(trust).add_(self.mean)
        mean = (chance * centre).sum(0)
        between = squared_magnitude(centre.sub_(mean)).mul_(chance).mean(-1, keepdim=True)
        return mean, (between + chance.mean(-1, keepdim=True) * trust * noise).sum(0), chance
