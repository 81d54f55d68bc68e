"""How fits are compared, and the estimates of their noise and error.

Each sample is assessed independently. The error is a sum of terms, one for each way in which a fit
that explains `y` can still be wrong.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import divide, round_off, solve_round_off
from ..operators import Dense
from .fit import LocalOptimum, PosteriorMean, SparseFit
from .local_search.alternatives import dense_tail, other_sizes, other_starts
from .sparsity import DescriptionLength
from .statistics import Statistics, row_sums
from .task import SearchTask

# A fit whose relative error is estimated below this needs no better start.
GOOD_ENOUGH = 0.1
# Where `k` is so small that DTAM seldom fails, a larger error is attributed to noise.
_GOOD_ENOUGH_IF_EASY = 0.25
_LARGEST_MISFIT = 0.25
# On unit columns ‖x‖² is about ‖y‖² = 1. Where columns cancel it is larger, and dividing by it
# would understate the error. So the divisor is at most this.
_MOST_ENERGY = 1.5
# An entry this many times as large as the residual norm of an exact fit is surely significant.
CLEAR = 10


class Assessment(NamedTuple):
    """For each sample, `(B,)`.

    Attributes:
        variance: of one real number of the noise.
        error: the estimate of `‖x − truth‖ / ‖truth‖`.
        converged: whether the residual is at round-off, or within the given noise.
        plausible: whether most of `y` is fitted, and the rest looks like noise.
        explained: whether the fit is so certain that no other start is worth trying.
    """

    variance: Tensor
    error: Tensor
    converged: Tensor
    plausible: Tensor
    explained: Tensor


def cost(task: SearchTask, fit: SparseFit) -> tuple[Tensor, float]:
    """What fits are compared by, `(B,)`, and by how much one must be lower to be better."""
    if isinstance(fit, PosteriorMean):
        return fit.prediction, 0.0
    if task.chooses_size:
        return DescriptionLength(task).length(task.indices(), Statistics(task, fit)), 0.01
    return fit.misfit.sqrt(), round_off(task.dtype) / 2


def assess(task: SearchTask, fit: SparseFit) -> Assessment:
    """Estimate the noise and the error of a fit."""
    if isinstance(fit, PosteriorMean):
        never = torch.zeros_like(task.places, dtype=torch.bool)
        nothing = fit.energy.sum(-1) == 0
        missed = (fit.misfit > 0) | (task.rows == 0)
        error = torch.where(nothing, missed.to(fit.misfit.dtype), fit.error)
        variance = fit.misfit / (task.rows * task.numbers).clamp(min=1)
        predicts = (fit.prediction < 1) & ~nothing
        error = _relative(task, error, _unmeasured(Statistics(task, fit)))
        return Assessment(variance, error, never, never, predicts)

    clear = fit.misfit <= task.exact
    if task.coherent or task.chooses_size or task.structure.grouped or not clear.any():
        return _by_all_terms(task, fit)
    # An exact fit with `k` entries far above round-off needs only one term.
    found = Statistics(task, fit.plain())
    clear &= (fit.energy.amin(-1) > CLEAR**2 * task.exact) & (task.rows >= 2 * fit.width)
    variance = (fit.misfit / found.dof).maximum(found.round_off / found.measured)
    vars(found)["variance"] = variance  # All units are significant, so there is nothing to iterate.
    error = _relative(task, _absorbed_noise(found, _noise_gain(found)), 0)
    converged = fit.misfit <= round_off(task.dtype) ** 2
    result = Assessment(variance, error, converged, clear, clear)
    if len(rest := (~clear | (fit.width != task.k)).nonzero()[:, 0]):
        others = zip(result, _by_all_terms(task.select(rest), fit.select(rest)), strict=True)
        result = Assessment(*(ours.index_copy(0, rest, theirs) for ours, theirs in others))
    return result


def _by_all_terms(task: SearchTask, fit: SparseFit) -> Assessment:
    found = Statistics.of(task, fit)
    noise_gain = _noise_gain(found)
    # Another start can correct a wrong support, but not the noise or a `k` that is too small.
    (wrong, noisy), exact = _errors(found, fit, noise_gain), fit.misfit <= task.exact
    if task.coherent and isinstance(task.operator, Dense):
        # These terms are expensive, and matter only where the other terms are small.
        trusted = (wrong + noisy < GOOD_ENOUGH**2) & ~exact
        for samples in trusted.nonzero()[:, 0].split(task.chunk_size) if trusted.any() else ():
            wrong[samples] += _alternatives(found.select(samples), (wrong + noisy)[samples])
    error = wrong + noisy

    within = (fit.misfit <= found.allowance + task.exact) | (task.noise is None)
    plausible = within & (exact | ~found.unfinished) & (fit.misfit < _LARGEST_MISFIT)
    if task.coherent:  # The residual may come from correlated columns in the wrong places.
        explained = plausible & (error < GOOD_ENOUGH**2)
    else:
        enough = torch.where(is_easy(task), _GOOD_ENOUGH_IF_EASY, GOOD_ENOUGH)
        explained = within & (wrong.maximum(noise_gain * _least_noise(found)) < enough**2)
    explained |= exact & (not task.chooses_size)
    converged = fit.misfit <= found.allowance + round_off(error.dtype) ** 2
    error = error * (found.energy / _MOST_ENERGY).clamp(min=1)
    error = _relative(task, error, _unmeasured(found))
    return Assessment(found.variance, error, converged, plausible, explained)


def seems_right(task: SearchTask, fit: SparseFit) -> Tensor:
    """Whether the error is small, before it is compared with alternative fits."""
    found = Statistics.of(task, fit)
    return torch.add(*_errors(found, fit, _noise_gain(found))) < GOOD_ENOUGH**2


def _errors(found: Statistics, fit: SparseFit, noise_gain: Tensor) -> tuple[Tensor, Tensor]:
    """The squared error if the support is wrong, and if it is right."""
    none = torch.zeros_like(noise_gain)
    return (
        sum((term(found, fit) for term in WRONG_SUPPORT), none),
        sum((term(found, noise_gain) for term in RIGHT_SUPPORT), none),
    )


def _alternatives(fit: Statistics, known: Tensor) -> Tensor:
    """The sum of the `ALTERNATIVES`. A sample leaves once it is too large beside `known`."""
    samples, error = fit.task.indices(), torch.zeros_like(known)
    for term in ALTERNATIVES:
        error = error.index_add(0, samples, term(fit))
        if not len(trusted := ((known + error)[samples] < GOOD_ENOUGH**2).nonzero()[:, 0]):
            break
        samples, fit = samples[trusted], fit.select(trusted)
    return error


def _relative(task: SearchTask, squared_error: Tensor, unmeasured: Tensor | float) -> Tensor:
    """The error of all of `x`, from that of its measured part."""
    whole = unmeasured + (1 - unmeasured) * squared_error
    return whole.sqrt().nan_to_num(1).clamp(round_off(task.dtype), 1)


def _unmeasured(fit: Statistics) -> Tensor | float:
    """The expected share of `‖x‖²` on columns that are zero in every measured row.

    No other start can find these entries, so they do not keep the search going.
    """
    task, structure, norms = fit.task, fit.task.structure, fit.task.problem.column_norms
    norms = norms if norms.stride(0) else norms[: structure.snapshots]
    if norms.all():
        return 0.0
    zero = structure.pool((norms == 0).to(norms.dtype)).expand(len(task), -1)
    if task.bands is not None:
        return zero.mean(-1)
    sizes = structure.pool(torch.ones_like(norms)).expand(len(task), -1)
    # A unit that is wholly unmeasured matters unless `k` others are significant.
    missed = (zero * (zero == sizes)).sum(-1) / sizes.sum(-1)
    missed = missed * (fit.strong < (task.k or structure.count))
    held = divide(*(supports.gather(part, fit.units).sum(-1) for part in (zero, sizes)))
    return missed + (1 - missed) * held


def is_easy(task: SearchTask) -> Tensor:
    """Whether `k` is known, and so small for the measurements that a greedy choice finds it."""
    structure, k = task.structure, task.k
    if k is None or structure.labels is not None:
        return torch.zeros_like(task.rows, dtype=torch.bool)
    return task.rows > 2 * k * math.log(structure.count / k)


def _noise_gain(fit: Statistics) -> Tensor:
    """The squared relative error of `x`, in the user's scale, per unit of noise variance."""
    return fit.task.numbers * divide(row_sums(fit.user_weights * fit.inflation), fit.user_energy)


def _least_noise(fit: Statistics) -> Tensor:
    """The variance that a fit of only the significant units would absorb, over the signal's.

    It is large where most of `y` has to be attributed to noise.
    """
    signal = (1 - fit.measured * fit.variance).clamp(min=1e-6)
    return fit.variance * fit.strong.clamp(min=1) / (fit.size.clamp(min=1) * signal**2)


def _absorbed_noise(fit: Statistics, noise_gain: Tensor) -> Tensor:
    """The noise that has gone into the fitted numbers."""
    absorbed = (fit.measured * fit.variance - fit.fit.misfit) / fit.fitted.clamp(min=1)
    return noise_gain * absorbed.maximum(fit.variance)


def _weak_entries(fit: Statistics, noise_gain: Tensor) -> Tensor:
    """Entries under the threshold of the noise.

    Their number is taken as `marginal · (1 + 2 · marginal / size)`, each with half its energy.
    """
    density = 1 + 2 * fit.marginal / fit.size.clamp(min=1)
    return noise_gain * density * fit.marginal * fit.threshold / (2 * fit.fitted.clamp(min=1))


def _left_over(fit: Statistics, _: Tensor) -> Tensor:
    """The part of the residual that is not noise, as when `k` is too small."""
    misfit = fit.fit.misfit
    left = (2 * fit.best_gain * fit.unfinished).minimum(misfit)
    if fit.task.noise is not None:
        left = left.maximum(misfit - fit.allowance)
    return divide(left, fit.energy)


def _faint_columns(fit: Statistics, _: Tensor) -> Tensor:
    """The share of the columns that are so short that a typical entry would not show on them."""
    task = fit.task
    room = (fit.strong > 0) & (fit.strong < (task.k or task.structure.count))
    shortest = fit.least_norm[:, 0] * (fit.threshold * fit.size / fit.user_energy).sqrt()
    norms = task.problem.column_norms[:: task.structure.snapshots]
    norms = norms if norms.stride(0) else norms[:1]
    share = torch.zeros_like(fit.size)
    if len(samples := (room & (shortest > norms.amin(-1))).nonzero()[:, 0]):
        norms = norms.expand(len(task), -1)[samples]
        share[samples] = ((norms > 0) & (norms < shortest[samples, None])).to(share.dtype).mean(-1)
    return share


def _competing_columns(fit: Statistics, _: SparseFit) -> Tensor:
    """Columns that another would replace about as well, weighted by the probability of that."""
    gains, energy = fit.fit, fit.fit.energy
    if not isinstance(gains, LocalOptimum):
        return torch.zeros_like(fit.size)
    tolerance = solve_round_off(fit.task.dtype) * energy / gains.inflation.clamp(min=1)
    shortfall = (gains.exchange_gain + tolerance).clamp(max=0)
    probability = shortfall.div_(2 * fit.variance[:, None]).clamp_(min=-60).sigmoid_()
    # In the user's scale, a shorter competitor needs a larger entry to do the same.
    entering = energy * fit.to_user(gains.competitor).square()
    total = entering.maximum(fit.user_energy[:, None])
    return row_sums(probability * divide(energy * fit.user_weights + entering, total))


def _undetermined(fit: Statistics, original: SparseFit) -> Tensor:
    """1 where the fit is not identifiable: any support would do, or its own is dependent."""
    task = fit.task
    saturated = (task.rows <= fit.columns) & (task.rows < task.problem.n)
    if original is not fit.fit:
        saturated |= supports.size(original.support) > fit.columns
    return (saturated | ((fit.energy == 0) & (fit.fit.misfit > 0))).to(fit.size.dtype)


# Each gives a squared relative error.
RIGHT_SUPPORT = (_absorbed_noise, _weak_entries, _left_over, _faint_columns)
WRONG_SUPPORT = (_competing_columns, _undetermined)
ALTERNATIVES = (dense_tail, other_sizes, other_starts)
