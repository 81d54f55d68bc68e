"""The one judge of every fit: whether it beats another, its noise, and how far it may be off.

Each sample is judged on its own evidence. The error is a sum of terms, one for each way in which a
fit that explains `y` can still be wrong.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import divide, round_off
from ..operators import Dense
from .alternatives import dense_tail, other_sizes
from .problem import Fit, Gains, Posterior, Task
from .sparsity import Description
from .statistics import Statistics

# A fit whose relative error is estimated below this needs no better start.
GOOD_ENOUGH = 0.1
# So few units are easy for DTAM, and a larger error than usual is then put down to noise.
_GOOD_ENOUGH_IF_EASY = 0.25


class Assessment(NamedTuple):
    """For each sample, `(B,)`.

    Attributes:
        variance: of one real number of the noise.
        error: the estimate of `‖x − truth‖ / ‖truth‖`.
        converged: whether the residual is at round-off, or within the given noise.
        explained: whether no other start is worth trying.
    """

    variance: Tensor
    error: Tensor
    converged: Tensor
    explained: Tensor


def cost(task: Task, fit: Fit) -> tuple[Tensor, float]:
    """What fits are compared by, `(B,)`, and by how much one must be lower to be better."""
    if isinstance(fit.statistics, Posterior):
        return fit.statistics.prediction, 0.0
    if task.chooses_size:
        return Description(task).length(task.everyone(), Statistics(task, fit)), 0.01
    return fit.residual_norm, 4 * task.eps


def assess(task: Task, fit: Fit) -> Assessment:
    """Estimate the noise and the error of a fit."""
    if isinstance(fit.statistics, Posterior):
        never = torch.zeros_like(task.places, dtype=torch.bool)
        error = fit.statistics.error.masked_fill((fit.energy.sum(-1) == 0), 1)
        error = error.masked_fill(
            (fit.residual_norm == 0) & (fit.energy.sum(-1) == 0) & (task.rows > 0), 0
        )
        variance = fit.misfit / (task.rows * task.numbers).clamp(min=1)
        return Assessment(variance, _relative(task, error), never, never)

    found = Statistics.of(task, fit)
    noisiness = _noisiness(found)
    # Another start can mend a wrong support, but not the noise or a `k` that is too small.
    wrong = sum((term(found, fit) for term in WRONG_SUPPORT), torch.zeros_like(noisiness))
    error = sum((term(found, noisiness) for term in RIGHT_SUPPORT), wrong)
    doubt = wrong + noisiness * _least_noise(found)
    exact = fit.misfit <= task.exact
    for term in ALTERNATIVES if task.coherent and isinstance(task.operator, Dense) else ():
        # These are dear, and only a fit that has passed all the others has anything to lose.
        hopeful = (error.minimum(doubt) < GOOD_ENOUGH**2) & ~exact
        for samples in hopeful.nonzero()[:, 0].split(task.chunk_size) if hopeful.any() else ():
            more = term(found.select(samples))
            error, doubt = (part.index_add(0, samples, more) for part in (error, doubt))

    explained = (doubt < _good_enough(task) ** 2) | (exact & (not task.chooses_size))
    if task.noise is not None:
        explained &= fit.misfit <= found.allowance + task.exact
    converged = fit.misfit <= found.allowance + round_off(error.dtype) ** 2
    return Assessment(found.variance, _relative(task, error), converged, explained)


def _relative(task: Task, squared_error: Tensor) -> Tensor:
    return squared_error.sqrt().nan_to_num(1).clamp(8 * task.eps, 1)


def _good_enough(task: Task) -> Tensor | float:
    structure = task.structure
    if task.k is None or task.coherent or structure.labels is not None:
        return GOOD_ENOUGH
    needed = 2 * task.k * torch.full_like(task.rows[:1], structure.count / task.k).log()
    return torch.where(task.rows > needed, _GOOD_ENOUGH_IF_EASY, GOOD_ENOUGH)


def _noisiness(fit: Statistics) -> Tensor:
    """What turns a noise variance into a squared relative error of `x`, in the user's scale."""
    norms = fit.task.norms_on(fit.fit.support).mean(1).masked_fill_(~fit.used, torch.inf)
    weights = (norms.amin(-1, keepdim=True) / norms).square_().nan_to_num_(0)
    spread, size = (torch.linalg.vecdot(weights, part) for part in (fit.inflation, fit.fit.energy))
    return fit.task.numbers * divide(spread, size)


def _least_noise(fit: Statistics) -> Tensor:
    """Like `_absorbed_noise`, had only the strong units been fitted, and against the signal.

    It is large where most of `y` has to be put down to noise.
    """
    signal = (1 - fit.measured * fit.variance).clamp(min=1e-6)
    return fit.variance * fit.strong.clamp(min=1) / (fit.size.clamp(min=1) * signal**2)


def _absorbed_noise(fit: Statistics, noisiness: Tensor) -> Tensor:
    """The noise that has gone into the fitted numbers."""
    absorbed = (fit.measured * fit.variance - fit.fit.misfit) / fit.fitted.clamp(min=1)
    return noisiness * absorbed.maximum(fit.variance)


def _weak_entries(fit: Statistics, noisiness: Tensor) -> Tensor:
    """Entries under the threshold of the noise.

    About as many lie under it as lie within twice its size, at half its energy each.
    """
    near = fit.size - fit.count_above(5 * fit.threshold)
    return noisiness * near * fit.threshold / (2 * fit.fitted.clamp(min=1))


def _left_over(fit: Statistics, _: Tensor) -> Tensor:
    """The part of the residual that is not noise, as when `k` is too small."""
    gain, misfit = fit.best_gain, fit.fit.misfit
    left = (2 * gain * (gain > 2 * fit.threshold)).minimum(misfit)
    if fit.task.noise is not None:
        left = left.maximum(misfit - fit.allowance)
    return divide(left, fit.energy)


def _faint_columns(fit: Statistics, _: Tensor) -> Tensor:
    """The share of the columns that are so short that a typical entry would not show on them."""
    task, share = fit.task, torch.zeros_like(fit.size)
    room = (fit.strong > 0) & (fit.strong < (task.k or task.structure.count))
    if not len(samples := room.nonzero()[:, 0]):
        return share
    norms = task.problem.column_norms[:: task.structure.snapshots]
    own = norms.gather(-1, fit.fit.support.clamp(min=0)).masked_fill_(~fit.used, torch.inf)
    least = own.amin(-1, keepdim=True)
    typical = torch.linalg.vecdot((least / own).square(), fit.fit.energy) / fit.size
    shortest = least * (fit.threshold / typical).sqrt()[:, None]
    if norms.stride(0):
        count = ((norms > 0) & (norms < shortest)).sum(-1)
    else:
        count = torch.searchsorted(norms[0][norms[0] > 0].sort().values, shortest[:, 0])
    return share.index_copy(0, samples, (count[samples] / task.problem.n).to(share.dtype))


def _rivals(fit: Statistics, _: Fit) -> Tensor:
    """Columns that another would replace about as well, each weighed by the chance of that."""
    gains, energy = fit.fit.statistics, fit.fit.energy
    if not isinstance(gains, Gains):
        return torch.zeros_like(fit.size)
    blur = 100 * fit.task.eps * energy / gains.inflation.clamp(min=1)
    shortfall = (gains.exchange + blur).clamp(max=0)
    chance = torch.sigmoid(shortfall / (2 * TEMPERATURE * fit.variance[:, None]))
    return divide(2 * torch.linalg.vecdot(chance, energy), fit.energy)


TEMPERATURE = 1.0


def _undetermined(fit: Statistics, original: Fit) -> Tensor:
    """1 where `y` says nothing of the fit: any columns would do, or its own are dependent."""
    task = fit.task
    blind = (task.rows <= fit.columns) & (task.rows < task.problem.n)
    if original is not fit.fit:
        blind |= supports.size(original.support) > fit.columns
    return (blind | ((fit.energy == 0) & (fit.fit.misfit > 0))).to(fit.size.dtype)


# Each gives a squared relative error.
RIGHT_SUPPORT: tuple[Callable[[Statistics, Tensor], Tensor], ...] = (
    _absorbed_noise,
    _weak_entries,
    _left_over,
    _faint_columns,
)
ALTERNATIVES: tuple[Callable[[Statistics], Tensor], ...] = (other_sizes, dense_tail)
WRONG_SUPPORT: tuple[Callable[[Statistics, Fit], Tensor], ...] = (_rivals, _undetermined)
