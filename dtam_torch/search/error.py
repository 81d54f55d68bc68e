"""The noise level behind a fit, and how far the fit may be from the truth.

A greedy choice among many columns absorbs much of the noise, so a failed fit has a small residual
too. What tells it apart is that its units do not stand out from the noise that it must have had.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import select_rows
from ..core.scaling import divide, round_off
from ..operators.arrays import squared_magnitude
from .prices import Prices, price
from .task import Fit, Task

# A unit that would explain this many times what luck allows is signal that the fit has left out.
LEFT_OVER = 1.5
_ROUNDS = 8
_SINGULAR = 300
# A residual counts as coloured once that is this much likelier, in nats, than white.
_COLOURED = 5.0


@dataclass(frozen=True)
class Tally:
    """The counts of `B` fits, each `(B,)`: real numbers, and units out of `choices`."""

    measured: Tensor
    fitted: Tensor
    units: Tensor
    choices: int
    misfit: Tensor

    @classmethod
    def of(cls, task: Task, fit: Fit, units: Tensor) -> "Tally":
        count = supports.size(units).to(fit.misfit.dtype)
        return cls(task.measured, task.fitted(fit), count, task.structure.count, fit.misfit)

    @cached_property
    def spare(self) -> Tensor:
        """The degrees of freedom left to the residual, at least 1."""
        return (self.measured - self.fitted).clamp(min=1)

    @cached_property
    def unit_size(self) -> Tensor:
        return (self.fitted / self.units.clamp(min=1)).clamp(min=1)

    @cached_property
    def luck(self) -> Tensor:
        """What the best of the other units takes out of pure noise of variance 1.

        That is the largest of so many χ² variables, by Wilson and Hilferty's cube-root rule.
        """
        odds = (self.choices - self.units + 1).clamp(min=1).log()
        z = (2 * odds - (4 * math.pi * odds).clamp(min=1).log()).clamp(min=0).sqrt()
        spread = 2 / (9 * self.unit_size)
        return self.unit_size * ((1 - spread + z * spread.sqrt()) ** 3).clamp(min=1)

    def variance(self, loss: Tensor, known: Tensor | None = None) -> Tensor:
        """The largest noise variance, for one real number, that the fit is consistent with.

        Units whose `loss (B, w)` stands out from the noise are signal. Each of the others is taken
        to have absorbed what luck allows, which in turn says how large the noise was.
        """
        floor = round_off(loss.dtype) ** 2 / self.measured.clamp(min=1)
        floor = floor if known is None else floor.maximum(known)
        luck, size, strong = self.luck, self.unit_size, torch.zeros_like(self.misfit)
        for _ in range(_ROUNDS):
            free = (self.measured - strong * size).maximum(self.spare)
            left = ((self.spare / free) ** (luck / size)).clamp(min=1e-12)
            variance = (self.misfit / (free * left)).minimum(1 / free).maximum(floor)
            strong, before = (loss > (luck * variance)[:, None]).sum(-1).maximum(strong), strong
            if torch.equal(strong, before):
                break
        return variance

    def inescapable(self, loss: Tensor, variance: Tensor) -> Tensor:
        """Like `absorbed`, had only the units that stand out been fitted, and against the signal.

        It is large where most of `y` has to be put down to noise.
        """
        strong = (loss > (self.luck * variance)[:, None]).sum(-1).clamp(min=1)
        signal = (1 - self.measured * variance).clamp(min=1e-6)
        return variance * strong / (self.units.clamp(min=1) * signal**2)

    def absorbed(self, variance: Tensor) -> Tensor:
        """The noise energy that has gone into each fitted number."""
        return ((self.measured * variance - self.misfit) / self.fitted.clamp(min=1)).maximum(
            variance
        )


class Verdict(NamedTuple):
    """For each sample, `(B,)`.

    Attributes:
        variance: of one real number of the noise.
        error: the estimate of `‖x − truth‖ / ‖truth‖`.
        doubt: the same, were the noise-sized units dropped and `k` large enough. It says whether a
            better start is worth trying.
    """

    variance: Tensor
    error: Tensor
    doubt: Tensor


def judge(task: Task, fit: Fit) -> Verdict:
    """Estimate the noise and the error of a least-squares fit."""
    verdict = _judged(task, fit, price(replace(task, coherent=False), fit))
    if not task.coherent or not len(samples := (verdict.doubt < 1).nonzero()[:, 0]):
        return verdict
    # Exchanges are dear to price, and cannot make a hopeless fit look worse.
    task, fit = task.select(samples), select_rows(fit, samples)
    closer = _judged(task, fit, price(task, fit, exchanges=True))
    return Verdict(
        *(old.index_copy(0, samples, new) for old, new in zip(verdict, closer, strict=True))
    )


def _judged(task: Task, fit: Fit, prices: Prices) -> Verdict:
    tally = Tally.of(task, fit, prices.units)
    variance = tally.variance(prices.loss, task.noise)
    energy = squared_magnitude(fit.x).sum((1, 2))

    norms = task.problem.column_norms
    weights = divide(
        (norms > 0).to(norms.dtype), divide(norms, norms.amax(-1, keepdim=True))
    ).square()
    spread, size = (
        task.structure.total((weights * part).sum(-1))
        for part in (prices.amplification, squared_magnitude(fit.rows))
    )
    noisy = task.parts * divide(spread, size)
    wrong = divide(_ambiguous(task, fit, prices, variance) + _coloured(task, fit), energy)
    missing = divide(_missing(task, tally, prices, variance), energy)
    absorbed = tally.absorbed(variance)
    if task.k is None or task.noise is not None:
        absorbed = absorbed + _overlooked(tally, prices.loss, variance)
    error = (noisy * absorbed + wrong + missing).sqrt()
    doubt = (noisy * tally.inescapable(prices.loss, variance) + wrong).sqrt()

    # With no measurement to spare, any columns would have fitted.
    entries = task.parts * task.structure.snapshots * task.problem.n
    blind = (tally.measured <= tally.fitted) & (tally.measured < entries)
    # So would many others, where the support is singular to round-off.
    blind |= prices.amplification.view(len(task), -1).amax(-1) > 1 / (_SINGULAR * task.eps)
    blind |= (energy == 0) & (tally.misfit > 0)
    error, doubt = (
        value.nan_to_num(1).clamp(max=1).masked_fill(blind, 1) for value in (error, doubt)
    )
    return Verdict(variance, error, doubt)


def _ambiguous(task: Task, fit: Fit, prices: Prices, variance: Tensor) -> Tensor:
    """The expected squared error from units that another would replace about as well."""
    blur = 2 * variance[:, None] + 30 * task.eps * prices.loss
    chance = torch.sigmoid(prices.swap_gain / blur)
    energy = supports.gather(task.structure.pool(squared_magnitude(fit.rows)), prices.units)
    return 2 * (chance * energy).sum(-1)


def _coloured(task: Task, fit: Fit) -> Tensor:
    """The energy of the signal that a residual with the colour of `A` shows to be unexplained."""
    spectrum = task.spectrum
    if spectrum is None or not spectrum.stored or not task.coherent:
        return torch.zeros_like(fit.misfit)
    # A greedy fit soaks up about two of the strongest rows for each column, whatever they hold.
    # They come last, before the spare one.
    rank = torch.arange(spectrum.y.shape[-1] - 1, -1, -1, device=spectrum.y.device)
    size = (fit.rows != 0).sum(-1, keepdim=True)
    soaked = (rank > 0) & (rank <= (2 * size).clamp(max=len(rank) // 2).maximum(size))
    spectrum = replace(spectrum, counts=spectrum.counts * ~soaked)
    residual = spectrum.residual(fit.rows / spectrum.scale)
    ratio, variance = spectrum.split(residual, _COLOURED, favour_noise=True)
    seen = (spectrum.counts * (spectrum.energy > ratio)).sum(-1)
    return task.structure.total(variance[:, 0] * (seen * task.problem.n).sqrt())


def _overlooked(tally: Tally, loss: Tensor, variance: Tensor) -> Tensor:
    """The energy, for each fitted number, of the units that pruning took for noise.

    About as many lie under its threshold as lie within twice that, at half its energy each.
    """
    threshold = tally.luck * variance
    near = ((loss > 0) & (loss < 5 * threshold[:, None])).sum(-1)
    return near * threshold / (2 * tally.fitted.clamp(min=1))


def _missing(task: Task, tally: Tally, prices: Prices, variance: Tensor) -> Tensor:
    """The energy of the residual that is not noise, as when `k` is too small."""
    stands_out = prices.gain > LEFT_OVER * (tally.luck * variance)[:, None]
    missing = (2 * prices.gain * stands_out).sum(-1).minimum(tally.misfit)
    if task.noise is None:
        return missing
    return missing.maximum(tally.misfit - most_noise(task.noise, tally.spare))


def most_noise(variance: Tensor, spare: Tensor) -> Tensor:
    """The largest squared residual that noise alone is likely to leave."""
    return variance * (spare + 4 * (2 * spare).sqrt())
