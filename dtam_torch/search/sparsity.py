"""The choice of `k`, by the minimum description length of `y`: support, values and residual."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import round_off
from ..operators.arrays import squared_magnitude
from .descent import DEPTH, descend
from .fit import SparseFit
from .progress import report
from .statistics import Statistics, exchanged, exchanges_fit
from .task import SearchTask

# The share of the units that each round of pruning may drop.
_DROPPED = (0.25, 0.25, 0.25, 0.35, *[0.5] * 14)
_ADDED, _MOST_ADDITIONS, _GROWTH_ROUNDS = 0.05, 12, 3
_SMALLEST_K = 24
# Enough iterations to fill a support. Only the largest k gets the full depth.
_SHORT_DEPTH = 22
# A fit whose numbers each explain this many variances needs no larger k.
_CLEAR_GAIN = 100


class DescriptionLength:
    """Compares fits of different sizes to the samples of one task.

    Few units correlate with `y` beyond chance, so the index of one of them has a short code. That
    keeps the members of a correlated cluster, which are significant together but not singly.
    """

    def __init__(self, task: SearchTask) -> None:
        structure, problem = task.structure, task.problem
        ones = torch.ones_like(problem.column_norms[: structure.snapshots])
        self.size = size = structure.pool(ones) * task.numbers / structure.snapshots
        odds = torch.full_like(size, structure.count).log()
        chance = (size + 2 * (size * odds).sqrt() + 2 * odds) / (task.rows * task.numbers)[:, None]
        self.correlated = structure.pool(squared_magnitude(problem.correlate(problem.y))) > chance

    def length(self, samples: Tensor, fit: Statistics) -> Tensor:
        """Twice the length in nats, up to a constant, for a fit of the `samples`."""
        variance, gain = _levels(fit)
        held, choices = self._counts(samples, fit)
        index_cost = (choices + 1).lgamma() - (held + 1).lgamma() - (choices - held + 1).lgamma()
        model = fit.fitted * (1 + gain.log()) + 2 * index_cost.sum(-1)
        if fit.task.noise is None:
            return model + fit.measured * variance.log() + fit.fit.misfit / variance
        # A given noise is treated as known. A lower misfit gains nothing, and a higher costs much.
        least = fit.dof - 2 * (2 * fit.dof).sqrt()
        excess = (fit.fit.misfit - fit.allowance - fit.task.exact).clamp(min=0)
        return model + (fit.fit.misfit / variance).maximum(least) + 100 * excess / variance

    def entry_threshold(self, samples: Tensor, fit: Statistics) -> Tensor:
        """`(B, G)`, the description-length cost of adding each unit, in noise variances."""
        gain = _levels(fit)[1][:, None]
        held, choices = self._counts(samples, fit)
        odds = ((choices - held) / held.clamp(min=1)).clamp(min=1).log()
        index_cost = 2 * torch.where(self.correlated[samples], odds[:, :1], odds[:, 1:])
        return index_cost + self.size * gain.log() * gain / (gain - 1)

    def _counts(self, samples: Tensor, fit: Statistics) -> tuple[Tensor, Tensor]:
        """How many correlated and other units are held, and how many there are; both `(B, 2)`."""
        correlated = self.correlated[samples]
        held, choices = supports.gather(correlated, fit.units).sum(-1), correlated.sum(-1)
        return (
            torch.stack([held, fit.size - held], -1),
            torch.stack([choices, correlated.shape[-1] - choices], -1).to(self.size.dtype),
        )


def _levels(fit: Statistics) -> tuple[Tensor, Tensor]:
    """The noise variance, and the mean energy of a fitted number in units of it."""
    misfit, floor = fit.fit.misfit, round_off(fit.dof.dtype) ** 2
    if fit.task.noise is None:
        variance = misfit.clamp(min=floor) / fit.dof
    else:
        variance = fit.task.noise.maximum(floor / fit.dof)
    return variance, ((1 - misfit) / (fit.fitted.clamp(min=1) * variance)).clamp(min=2)


def can_exchange(task: SearchTask, width: int) -> bool:
    """Whether a local search by exchanges both helps and fits, on supports of `width`."""
    helps = task.coherent or task.structure.nonneg
    return helps and task.structure.labels is None and exchanges_fit(task, width)


def resized(task: SearchTask, fit: SparseFit, room: Tensor | None = None) -> SparseFit:
    """The fit of the shortest description, found by dropping weak units and adding strong ones.

    It holds at most `room (B,)` units, by default `k` or `max_units`.
    """
    if room is None:
        room = max_units(task) if task.k is None else torch.full_like(task.places, task.k)
    description, best, spent = DescriptionLength(task), fit, fit.iterations
    least = description.length(task.indices(), Statistics(task, fit))
    for shares in (_DROPPED, (_ADDED,) * _MOST_ADDITIONS):
        samples, now = task.indices(), Statistics.of(task, best.trimmed())
        better = torch.ones_like(samples, dtype=torch.bool)
        for share in shares:
            if shares is _DROPPED:
                moved, trial = _smaller(description, samples, now, share, better)
            else:
                moved, trial = _larger(description, samples, now, room[samples] * better)
            if trial is None:
                break
            samples = samples[moved]
            now = Statistics.of(task.select(samples), trial)
            length = description.length(samples, Statistics(now.task, trial))
            better = length < least[samples]
            best = best.updated(samples, trial, better)
            least[samples[better]] = length[better]
    return replace(best.trimmed(), iterations=spent)


def _smaller(
    description: DescriptionLength, samples: Tensor, now: Statistics, share: float, better: Tensor
) -> tuple[Tensor, SparseFit | None]:
    """Which samples have units that seem weak, and their fits without a `share` of all units."""
    task, units, used = now.task, now.units, now.units != supports.EMPTY
    threshold = supports.gather(description.entry_threshold(samples, now), units)
    margin = (now.loss / (threshold * now.variance[:, None])).masked_fill(~used, torch.inf)
    weak = (margin < 1) & (margin.argsort(-1).argsort(-1) < share * now.size[:, None])
    if not task.coherent:  # Two coherent units may each seem redundant beside the other.
        weak |= (now.loss < _levels(now)[0][:, None]) & used
    if task.noise is not None:
        # Significant units may still be needless, if the misfit is far below the given noise.
        slack = (now.dof * task.noise - now.fit.misfit)[:, None]
        weak |= (now.loss < slack) & (margin == margin.amin(-1, keepdim=True)) & used
    kept = units.masked_fill(weak, supports.EMPTY)
    return _moved(now, kept, weak.any(-1), better & (now.size > 0), -1)


def _larger(
    description: DescriptionLength, samples: Tensor, now: Statistics, room: Tensor
) -> tuple[Tensor, SparseFit | None]:
    """Which samples have units left out that seem strong, and their fits with those."""
    task, size, misfit = now.task, now.size.long(), now.fit.misfit
    count = (_ADDED * size * (not task.coherent)).long().clamp(min=1)
    unmet = (misfit > now.allowance + task.exact) & (task.noise is not None)
    count = torch.where(unmet, (size // 6).clamp(min=1), count).minimum(room - size)
    count = count * (misfit > now.round_off)
    if (most := int(count.max())) <= 0:
        return samples[:0], None
    threshold = description.entry_threshold(samples, now) * _levels(now)[0][:, None]
    margin, new = (now.gains() / threshold).topk(most)
    # The threshold is only approximate, so the length itself decides close cases.
    strong = margin > 0.8 * ~unmet[:, None]
    strong &= torch.arange(most, device=new.device) < count[:, None]
    units = torch.cat([now.units, new.masked_fill(~strong, supports.EMPTY)], -1)
    return _moved(now, units, strong.any(-1), count > 0, 1)


def _moved(
    now: Statistics, units: Tensor, changed: Tensor, eligible: Tensor, step: int
) -> tuple[Tensor, SparseFit | None]:
    """Which samples move, and their fits on the `units` where those have `changed`.

    Among coherent columns a unit may gain only after others have been exchanged. So the other
    `eligible` samples change their size by `step` too, with exchanges.
    """
    exchanging = can_exchange(now.task, units.shape[-1] + 1)
    if not len(moved := (changed | (eligible & exchanging)).nonzero()[:, 0]):
        return moved, None

    def refit(some: Tensor, only_refit: int) -> SparseFit:
        samples = moved[some]
        task, kept = now.task.select(samples), units[samples]
        if not only_refit:
            return exchanged(task, supports.size(kept) + step, kept)
        if exchanging:
            return exchanged(task, supports.size(kept), supports.compact(kept), moves=False)
        return task.fit_on(kept, task.x(now.fit.select(samples)))

    return moved, now.task.select(moved).by_value(changed[moved], refit)


def grown_to_noise_level(task: SearchTask, fit: SparseFit) -> SparseFit:
    """`fit` grown past `max_units`, until the misfit is within the given noise."""
    room = task.rows.long().clamp(max=task.structure.count)
    fit = replace(fit, iterations=torch.zeros_like(fit.iterations))
    unmet = fit.misfit > Statistics(task, fit).allowance + task.exact
    if not len(samples := unmet.nonzero()[:, 0]):
        return fit
    part, grown = task.select(samples), fit.select(samples)
    for _ in range(_GROWTH_ROUNDS):
        grown = resized(part, grown, room[samples])
    return fit.updated(samples, grown)


def max_units(task: SearchTask) -> Tensor:
    """About the most units that each sample's measurements could ever identify, `(B,)`."""
    (m, n), structure = task.operator.shape, task.structure
    rows = m * round_size(task.rows / m, up=False)
    share = 0.9 if structure.grouped else (0.45 * (1 + rows / n)).clamp(max=0.9)
    most = (share * rows * structure.count / n).long().clamp(1, structure.count)
    return most.masked_fill(rows > n, structure.count)


def round_size(sizes: Tensor, up: bool) -> Tensor:
    """`sizes` rounded to a power of 2^¼, so that samples of similar size share a call to DTAM."""
    steps = 4 * sizes.log2()
    return (0.25 * (steps.ceil() if up else steps.floor())).exp2()


def doubling(task: SearchTask, top: int) -> SparseFit:
    """DTAM and pruning at a `k` that doubles up to `top`, until a good fit has units to spare."""
    description, samples, best = DescriptionLength(task), task.indices(), task.empty_fit()
    least, spent = description.length(samples, Statistics(task, best)), best.iterations
    for k in [*(top // part for part in (8, 4, 2) if top // part >= _SMALLEST_K), top]:
        report("DTAM", k / top / 2)
        part = replace(task.select(samples), k=k)
        fit = resized(part, descend(part, k, depth=DEPTH if k == top else _SHORT_DEPTH))
        found = Statistics(part, fit)
        length = description.length(samples, found)
        better = length < least[samples]
        best, least[samples[better]] = best.updated(samples, fit, better), length[better]
        spent = spent.index_add(0, samples, fit.iterations)
        done = (_levels(found)[1] > _CLEAR_GAIN) & (found.size < 0.9 * k)
        if task.noise is not None:
            done &= fit.misfit <= found.allowance
        if not len(samples := samples[~done & (fit.misfit > task.exact)]):
            break
    return replace(best, iterations=spent)
