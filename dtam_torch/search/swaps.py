"""Exchange columns for better ones, until no single exchange lowers the residual."""

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import select_rows
from .prices import Prices, price
from .task import Fit, Task

# A round costs about as much as the support is wide, so a wide one gets fewer.
_FEWEST_ROUNDS, _MOST_COLUMN_ROUNDS = 8, 800
_LEAST_GAIN = 1e-3
# Exchanges among columns less alike than this hardly affect each other, and are made together.
_INDEPENDENT = 0.3
_WIDEST_DETOUR, _CANCELLING = 56, 5.0


def swapped(task: Task, fit: Fit) -> Fit:
    """`fit`, with no more units and no larger a residual."""
    width = task.structure.units(fit.rows).shape[-1]
    task = task.tabulated(width)
    fit = _exchanged(task, fit, width)
    samples = (fit.misfit > (30 * task.eps) ** 2).nonzero()[:, 0]
    if width > _WIDEST_DETOUR or not len(samples) or task.structure.labels is not None:
        return fit
    # Two look-alikes that nearly cancel can mimic two other columns, and then neither can move
    # alone. One more unit for a while lets them.
    prices = price(task.select(samples), select_rows(fit, samples))
    stuck = prices.amplification.view(len(samples), -1).amax(-1) > _CANCELLING
    if not len(samples := samples[stuck]):
        return fit
    task, more = task.select(samples), prices.gain[stuck].argmax(-1, keepdim=True)
    wider = _exchanged(task, task.fit_on(torch.cat([prices.units[stuck], more], -1)), width)
    trial = thinned(task, wider)
    return fit.updated(samples, trial, trial.misfit < (1 - _LEAST_GAIN) * fit.misfit[samples])


def thinned(task: Task, fit: Fit) -> Fit:
    """`fit` less its weakest unit, once the others have moved to make up for it."""
    prices = price(task, fit)
    weakest = prices.loss.masked_fill(prices.units == supports.EMPTY, torch.inf).argmin(-1, True)
    units = prices.units.scatter(-1, weakest, supports.EMPTY)
    return _exchanged(task, task.fit_on(units), units.shape[-1])


def _exchanged(task: Task, fit: Fit, width: int) -> Fit:
    samples = task.everyone()
    for _ in range(max(_MOST_COLUMN_ROUNDS // width, _FEWEST_ROUNDS)):
        samples = samples[fit.misfit[samples] > (30 * task.eps) ** 2]
        if not len(samples):
            break
        now = select_rows(fit, samples)
        prices = price(task.select(samples), now, exchanges=True)
        helps = prices.swap_gain > _LEAST_GAIN * now.misfit[:, None]
        if not helps.any():
            break
        together = helps & _best_among_its_neighbours(task.select(samples), prices)
        alone = helps & (prices.swap_gain == prices.swap_gain.amax(-1, keepdim=True))
        improved = torch.zeros_like(helps[:, 0])
        for made, worth_trying in ((together, helps.any(-1)), (alone, together.sum(-1) > 1)):
            trying = (worth_trying & ~improved).nonzero()[:, 0]
            if len(trying):
                units = torch.where(made, prices.swap_to, prices.units)[trying]
                trial = task.select(samples[trying]).fit_on(units)
                improved[trying] = trial.misfit < (1 - _LEAST_GAIN / 2) * now.misfit[trying]
                fit = fit.updated(samples[trying], trial, improved[trying])
        samples = samples[improved]
    return fit


def _best_among_its_neighbours(task: Task, prices: Prices) -> Tensor:
    """Whether each exchange `(B, w)` gains more than all that touch similar columns."""
    width = prices.units.shape[-1]
    targets = prices.swap_to.masked_fill(prices.units == supports.EMPTY, supports.EMPTY)
    problem = task.problem.select(task.everyone() * task.structure.snapshots)
    likeness = problem.gram(torch.cat([prices.units, targets], -1)).abs()
    near = likeness.view(-1, 2, width, 2, width).amax((1, 3)) > _INDEPENDENT
    rank = prices.swap_gain.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return ~(near & (rank[:, None, :] < rank[:, :, None])).any(-1)
