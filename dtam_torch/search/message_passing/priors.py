"""Gaussian mixtures as priors on the entries of `x`, learned by expectation maximisation.

A prior's tensors have a row for each row of the task. Its `denoise` takes `seen (B, n)`, which is
`x` plus Gaussian noise of variance `noise (B, 1 or n)`. It returns the posterior mean and variance
of each entry, `(B, n)`, and the refitted prior.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...operators.arrays import squared_magnitude
from ..task import SearchTask

# Each component's share of the nonzeros, mean and variance, for nonzeros of mean square 1.
Slab = tuple[tuple[float, float, float], ...]
GAUSSIAN: Slab = ((1.0, 0.0, 1.0),)
POSITIVE: Slab = ((0.55, 0.42, 0.07), (0.45, 1.3, 0.36))
SIGNS: Slab = ((0.5, 1.0, 0.01), (0.5, -1.0, 0.01))
ONES: Slab = ((1.0, 1.0, 0.01),)

# Dividing the noise variance by this recovers slightly more near the phase transition.
_CONFIDENCE = 1.1
_SCALES, _FITS_PER_ROUND = 12, 3


@dataclass(frozen=True)
class SpikeAndSlab:
    """Zeros, and nonzeros of the shape `slab`, for an `x` of the mean square `energy (B, 1)`.

    `weights (B, C)` are the probabilities of the slab's components. Their sum is learned unless `k`
    is known.
    """

    slab: Slab
    weights: Tensor
    energy: Tensor

    @classmethod
    def of(cls, slab: Slab, density: Tensor, first: Tensor, energy: Tensor) -> Self:
        """`first (B, n)` is an unbiased estimate of `x`."""
        weights = density * density.new_tensor(slab)[:, 0]
        if slab is SIGNS:
            # An unbiased estimate adds up to about k magnitudes if the nonzeros have one sign.
            bias = first.mean(-1, keepdim=True) / (density * energy).sqrt()
            bias = 0.999 * bias.sign() * (bias.abs() > 0.5)
            weights = weights * (1 + torch.cat([bias, -bias], -1))
        return cls(slab, weights, energy)

    def denoise(self, task: SearchTask, seen: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Self]:
        density = self.weights.sum(-1, keepdim=True)
        _, mean, variance = noise.new_tensor([(0, 0, 0), *self.slab]).T[..., None, None]
        square, weights = self.energy / density, torch.cat([1 - density, self.weights], -1)
        parts = _Components.of(
            task, seen, noise / _CONFIDENCE, mean * square.sqrt(), variance * square
        )
        probability = parts.probability(weights.T[..., None].log())
        weights = self.weights
        if task.k is None:
            found = 1 - probability[0].mean(-1, keepdim=True)
            weights = weights * (found.clamp(0.5 / seen.shape[-1], 0.9) / density)
        estimate, spread = parts.moments(probability)
        return estimate, spread * _CONFIDENCE, replace(self, weights=weights)


@dataclass(frozen=True)
class ScaleMixture:
    """Gaussians from as wide as all of `x` to narrower than the noise, with weights for each band.

    `weights (B, C, bands)` count entries. `pseudocount` keeps every weight above zero.
    """

    weights: Tensor
    energy: Tensor
    pseudocount: float

    @classmethod
    def of(cls, task: SearchTask, energy: Tensor, pseudocount: float) -> "ScaleMixture":
        assert task.bands is not None
        weights = energy.new_ones(len(energy), _SCALES, int(task.bands.max()) + 1)
        return cls(weights, energy, pseudocount)

    def denoise(self, task: SearchTask, seen: Tensor, noise: Tensor) -> tuple[Tensor, Tensor, Self]:
        assert task.bands is not None
        widest = self.energy * seen.shape[-1]
        # The range follows the noise down, so that no large entry can hide the others.
        narrowest = (2e-5 * self.energy).minimum(noise.amin(-1, keepdim=True) / 100)
        steps = torch.linspace(0, 1, _SCALES, dtype=noise.dtype, device=noise.device)
        variance = narrowest.log().lerp(widest.log(), steps[:, None, None]).exp()
        parts = _Components.of(task, seen, noise, None, variance)
        weights = self.weights.transpose(0, 1)
        for _ in range(_FITS_PER_ROUND):
            probability = parts.probability(weights.log()[..., task.bands])
            weights = torch.full_like(weights, self.pseudocount)
            weights.index_add_(-1, task.bands, probability)
        return *parts.moments(probability), replace(self, weights=weights.transpose(0, 1))


Prior = SpikeAndSlab | ScaleMixture


class _Components(NamedTuple):
    """For each of `C` Gaussians, `(C, B, n)`: how likely `seen` is, and the posterior under it."""

    log_likelihood: Tensor
    mean: Tensor
    variance: Tensor

    @classmethod
    def of(
        cls, task: SearchTask, seen: Tensor, noise: Tensor, mean: Tensor | None, variance: Tensor
    ) -> "_Components":
        total, offset = variance + noise, seen if mean is None else seen - mean
        half, gain = 1.0 if seen.is_complex() else 0.5, variance / total
        fit = torch.addcmul(-half * total.log(), squared_magnitude(offset), -half / total)
        if task.structure.grouped:
            fit = task.structure.spread(task.structure.pool(fit))
        posterior = offset * gain if mean is None else offset.mul_(gain).add_(mean)
        return cls(fit, posterior, gain * noise)

    def probability(self, log_weight: Tensor) -> Tensor:
        fit = self.log_likelihood + log_weight
        # The floor keeps the exponential clear of slow subnormal numbers.
        probability = fit.sub_(fit.amax(0)).clamp_(min=-40).exp_()
        return probability.div_(probability.sum(0))

    def moments(self, probability: Tensor) -> tuple[Tensor, Tensor]:
        mean = (probability * self.mean).sum(0)
        spread = squared_magnitude(self.mean - mean).add_(self.variance)
        return mean, spread.mul_(probability).sum(0)
