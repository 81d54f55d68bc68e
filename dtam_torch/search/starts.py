"""Guesses at `x` from which DTAM may finish where it could not from zero."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..core.batch import Batch, select_rows
from ..core.scaling import divide, dot, normalise
from ..operators import Dense
from ..operators.arrays import squared_magnitude
from . import priors
from .descent import descend
from .evidence import ceiling, climb, pruned
from .messages import DOUBT, Messages, observer
from .priors import Mixture
from .swaps import swapped
from .task import Fit, Task

# A sparse x interferes less with itself than a dense one, so whiten less than Wiener would.
_CAUTION = 20.0
_MOST_LEVELS = 4
_LASSO_STEPS, _LASSO_WEIGHTS = 300, (0.5, 0.02)
_ROUND = 10
_PACE, _WARY_PACE = 0.8, 0.45
_MOST_ROUNDS, _PATIENCE = 25, 4


def from_zero(task: Task) -> Fit:
    """DTAM's own answer."""
    return climb(task) if task.k is None else descend(task, task.k)


def whitened(task: Task) -> Iterator[tuple[Tensor, Tensor, bool]]:
    """Samples, and DTAM's solution for them once the rows of `A` are made orthonormal.

    Rows that hold only noise are left small. Samples with about one noise level share one matrix.
    The third value says whether the columns are coherent even then.
    """
    spectrum, structure = task.spectrum, task.structure
    assert spectrum is not None
    ratio = spectrum.split(spectrum.y, DOUBT, favour_noise=False)[0]
    decade = divide(ratio, spectrum.energy.amax(-1, keepdim=True)).log10()
    decades = decade.view(len(task), -1).median(-1).values.round()
    levels, counts = decades.unique(return_counts=True)
    levels = levels[counts.argsort(descending=True, stable=True)[:_MOST_LEVELS]]
    nearest = (decades[:, None] - levels).abs().argmin(-1)
    for number, level in enumerate(levels):
        samples = (nearest == number).nonzero()[:, 0]
        part = spectrum.select(structure.rows(samples))
        peak = part.energy.amax(-1, keepdim=True)
        weights = divide(
            (part.energy > 0).to(peak.dtype), (part.energy + _CAUTION * 10**level * peak).sqrt()
        )
        matrix = part.operator.to_dense()
        matrix = matrix * (weights if matrix.ndim > 2 else weights[0])[..., None]
        batch = Batch(part.y * weights, torch.zeros_like(peak[:, 0]), None, None, None, ())
        white = Task.of(Dense(matrix), batch, structure, task.k)
        fit = from_zero(white)
        if (white := white.probed(fit.rows)).coherent:
            fit = swapped(white, fit)
            fit = pruned(white, fit) if task.k is None else fit
        yield samples, white.problem.to_user_scale(fit.rows) * part.scale, white.coherent


def lasso(task: Task) -> Tensor:
    """A Lasso solution by accelerated gradient steps, under a falling penalty."""
    problem, structure = task.problem, task.structure
    x = ahead = torch.zeros_like(direction := problem.correlate(problem.y))
    penalty = structure.strength(direction).amax(-1, keepdim=True)
    for _ in range(15):
        direction, curvature = normalise(
            problem.correlate(problem.measure(normalise(direction)[0]))
        )
    curvature = curvature.view(len(task), -1).amax(-1, keepdim=True)
    rate = divide(torch.ones_like(curvature), 1.2 * curvature)
    first, last = _LASSO_WEIGHTS
    for count in range(_LASSO_STEPS):
        cut = rate * penalty * first * (last / first) ** min(1.5 * count / _LASSO_STEPS, 1)
        step = structure.repeat(rate) * problem.correlate(problem.y - problem.measure(ahead))
        moved = structure.allowed(ahead + step)
        strength = structure.strength(moved)
        x, last_x = moved * structure.spread(divide((strength - cut).clamp(min=0), strength)), x
        ahead = x + count / (count + 3) * (x - last_x)
    return x.nan_to_num(0, 0, 0)


class Passing:
    """Message passing under one prior, a round at a time, for the samples that still need it."""

    def __init__(self, task: Task, samples: Tensor, levels: bool) -> None:
        """`levels` takes the nonzeros to have one magnitude; otherwise they are Gaussian."""
        self.samples, self.task = samples, task.select(samples)
        self.messages = Messages.start(self.task)
        self.prior = self._prior(levels)
        self.least = torch.full_like(self.task.measured, torch.inf)
        self.offered = self.least.clone()
        self.idle = torch.zeros_like(samples)
        self.rounds, self.is_general = 0, not levels

    def advance(self, pending: Tensor) -> tuple[Tensor, Tensor]:
        """Run a round for the `pending` samples; return those that have a guess, and the guesses.

        A sample has one when its estimate has sharpened, or when a general prior gives up.
        """
        self._keep(pending[self.samples])
        task, total = self.task, self.task.structure.total
        if not len(self.samples):
            return self.samples, self.messages.mean[:0]
        self.messages = self.messages.passed(
            task, self.prior, _WARY_PACE if task.coherent else _PACE, _ROUND
        )
        self.rounds += 1
        noise, mean = total(self.messages.noise)[:, 0], self.messages.mean
        gained = noise < 0.97 * self.least
        self.least, self.idle = noise.where(gained, self.least), (self.idle + 1) * ~gained
        spent = (self.idle >= _PATIENCE * (1 + task.coherent)) | (self.rounds >= _MOST_ROUNDS)
        sharp = total(self.messages.variance * task.problem.n - 0.1 * dot(mean, mean))[:, 0] < 0
        sharper = sharp & (noise < self.offered / 2)
        self.offered = noise.where(sharper, self.offered)
        ready = (sharper | (spent & (sharp | self.is_general))).nonzero()[:, 0]
        rows = task.structure.rows(ready)
        guess = self.messages.estimate(task)[rows]
        if task.k is None:
            strength = task.structure.spread(
                task.structure.pool(squared_magnitude(mean) - 2 * self.messages.noise)
            )
            guess = guess * (strength[rows] > 0)
        samples = self.samples[ready]
        self._keep(~spent)
        return samples, guess

    def _keep(self, kept: Tensor) -> None:
        places = kept.nonzero()[:, 0]
        self.samples, self.least, self.idle = (
            self.samples[places],
            self.least[places],
            self.idle[places],
        )
        self.offered = self.offered[places]
        if 0 < len(places) < len(kept):
            rows = self.task.structure.rows(places)
            self.task = self.task.select(places)
            self.messages, self.prior = select_rows(self.messages, rows), self.prior.select(rows)

    def _prior(self, levels: bool) -> Mixture:
        task, structure = self.task, self.task.structure
        # Where k is unknown, it is too large for DTAM and so near the limit of message passing.
        k = task.k or (0.55 if levels else 0.75) * ceiling(task)
        density = min(k / structure.count, 0.9)
        energy = structure.repeat(structure.total(self.messages.variance)) / structure.snapshots
        if not levels:
            positive = structure.nonneg and not structure.grouped
            return Mixture.sparse(priors.POSITIVE if positive else priors.GAUSSIAN, density, energy)
        prior = Mixture.sparse(priors.LEVELS, density, energy)
        # The entries of an unbiased estimate add up to about k levels if they have one sign.
        zeros = self.messages.told
        bias = observer(task, zeros)(zeros)[0].sum(-1, keepdim=True) / (k * prior.mean[1])
        bias = torch.ones_like(bias) if structure.nonneg else bias.sign() * (bias.abs() > 0.5)
        tilt = torch.stack([torch.zeros_like(bias), bias, -bias])
        return replace(prior, log_weight=prior.log_weight + (1 + 0.999 * tilt).log())
