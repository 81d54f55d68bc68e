"""Vector approximate message passing (Rangan, Schniter and Fletcher).

It alternates two estimates of `x`, one from the measurements and one from a prior. Each hands on
only what the other did not tell it, so that its error looks like Gaussian noise of a known size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..core.scaling import divide, dot
from ..numerics.conjugate_gradients import conjugate_gradients
from ..operators.arrays import squared_magnitude
from .priors import Mixture
from .spectrum import Spectrum
from .task import Task

# A residual is read as signal unless noise is this much likelier, in nats.
DOUBT = 2.0
# Without a spectrum: the accuracy and most steps of each solve, and its least ridge.
_ACCURACY, _MOST_STEPS, _RIDGE = 0.03, 25, 1e-3
# Sharper decisions than the noise warrants recover a little more near the limit.
_CONFIDENCE = 1.1

Triple = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Messages:
    """The state of the passing for the rows of a task, in the scale of its spectrum.

    Attributes:
        told: `(B·L, n)`, what the prior tells the measurements.
        mean: `(B·L, n)`, the estimate of `x`.
        variance: `(B·L, 1)`, the expected squared error of an entry of `mean`.
        noise: `(B·L, 1)`, the variance of the error in what the measurements last told the prior.
    """

    told: Tensor
    mean: Tensor
    variance: Tensor
    noise: Tensor

    @classmethod
    def start(cls, task: Task) -> "Messages":
        zeros = task.problem.y.new_zeros(len(task.problem.y), task.problem.n)
        _, energy, noise = observer(task, zeros)(zeros)
        return cls(zeros, zeros, energy, noise)

    def estimate(self, task: Task) -> Tensor:
        """`mean` in the scale of the problem."""
        return self.mean if task.spectrum is None else self.mean * task.spectrum.scale

    def passed(self, task: Task, prior: Mixture, pace: float, rounds: int) -> "Messages":
        """So many `rounds`, each damped by `pace`, at the noise level that the first one finds."""
        observe = observer(task, self.told)
        for _ in range(rounds):
            seen, _, noise = observe(self.told)
            noise = noise / _CONFIDENCE
            mean, variance, _ = prior.posterior(seen, noise, task.structure)
            self = self.told_by(seen, mean, variance, noise, pace)
        return self

    def told_by(
        self, seen: Tensor, mean: Tensor, variance: Tensor, noise: Tensor, pace: float
    ) -> "Messages":
        """The state once the prior has turned `seen`, with this `noise`, into `mean`."""
        echo = (variance / noise).clamp(max=0.95)
        told = torch.lerp(self.told, (mean - echo * seen) / (1 - echo), pace)
        # A row that diverges starts afresh, and spoils nothing.
        lost = ~(dot(told, told) < 1e12)
        told, mean = told.masked_fill_(lost, 0), mean.masked_fill(lost, 0)
        return replace(self, told=told, mean=mean, variance=variance, noise=noise)


def observer(task: Task, typical: Tensor) -> Callable[[Tensor], Triple]:
    """A map from a guess `(B·L, n)`, about as good as `typical`, to an unbiased estimate of `x`.

    It also returns the mean squared errors `(B·L, 1)` of the guess and of that estimate.
    """
    weigh = (
        partial(_by_solving, task)
        if task.spectrum is None
        else _by_spectrum(task, task.spectrum, typical)
    )
    floor = task.eps**2 / task.problem.n

    def observe(x: Tensor) -> Triple:
        step, variance, reach = weigh(x)
        reach = reach.clamp(1e-9, 1)
        noise = variance * (1 / reach - 1)
        return x.addcdiv(step, reach), variance.clamp(min=floor), noise.clamp(min=floor)

    return observe


def _by_spectrum(task: Task, spectrum: Spectrum, typical: Tensor) -> Callable[[Tensor], Triple]:
    """`AᴴWr`, `rᴴWr / m` and `tr(AᴴWA) / n`, for the Wiener weights `W = (AAᴴ + ratio)⁻¹`."""
    residual, counts, energy = spectrum.residual(typical), spectrum.counts, spectrum.energy
    count = counts.sum(-1, keepdim=True).clamp(min=1)
    ratio = spectrum.split(residual, DOUBT, favour_noise=False)[0]
    ratio = ratio.maximum(_known_ratio(task, residual, count, dot(counts, energy)))
    weights = (counts > 0) / (energy + ratio)
    reach = dot(counts, energy * weights) / task.problem.n

    def weigh(x: Tensor) -> Triple:
        residual = spectrum.y - spectrum.operator(x)
        weighted = residual * weights
        return spectrum.operator.adjoint(weighted), dot(residual, weighted) / count, reach

    return weigh


def _by_solving(task: Task, x: Tensor) -> Triple:
    """`_by_spectrum` by conjugate gradients, with the trace from one vector of fixed signs."""
    problem = task.problem
    residual = problem.y - problem.measure(x)
    counts = torch.ones_like(residual.real) if problem.mask is None else problem.mask
    count = counts.sum(-1, keepdim=True).clamp(min=1)
    level = problem.n / count
    ratio = _known_ratio(task, residual, count, level * count).maximum(_RIDGE * level)
    signs = torch.arange(1, counts.shape[-1] + 1, device=x.device).square().remainder(1_000_003)
    probe = (signs.to(counts.dtype).sin().sign() * counts).to(x.dtype)
    sides = torch.stack([residual, probe])
    lengths = dot(sides, sides).sqrt()
    weighted = (lengths / (level + ratio)) * conjugate_gradients(
        lambda v: (problem.measure(problem.correlate(v)) + ratio * v) / (level + ratio),
        divide(sides, lengths),
        _ACCURACY,
        most_steps=_MOST_STEPS,
    )
    steps = problem.correlate(torch.cat([weighted, probe[None]]))
    return steps[0], dot(residual, weighted[0]) / count, dot(steps[1], steps[2]) / problem.n


def _known_ratio(task: Task, residual: Tensor, count: Tensor, trace: Tensor) -> Tensor:
    """The ratio of the noise that the user gave to the variance of the error in `x`."""
    if task.noise is None:
        return torch.zeros_like(count)
    noise = task.parts * task.structure.repeat(task.noise)[:, None]
    signal = squared_magnitude(residual).sum(-1, keepdim=True) - count * noise
    return divide(noise * trace, signal.maximum(0.01 * count * noise))
