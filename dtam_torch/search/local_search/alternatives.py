"""Other explanations of `y`, for a fit on coherent columns that seems right by itself.

Each function gives the fit's squared relative error `(B,)` under them, times their probability.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...core import supports
from ...core.scaling import divide, dot, squared_round_off
from ...numerics.least_squares import cholesky
from ...operators.arrays import squared_magnitude
from ..fit import SparseFit
from ..message_passing.spectrum import Spectrum
from ..sparsity import can_exchange
from ..statistics import Statistics, exchanged

# A column whose gain is this share of `expected_max_chi2` is real with probability ½.
_EVEN_ODDS = 0.85
_STEPS = (-1, 1, 2)
# A support that spans less of `A` than this could not hide a tail, which would show as noise.
_LEAST_SPAN = 0.35
# The energies of the tails that are tried, over that of the fit.
_SHARES = (0.0, 0.02, 0.14, 1.0)
# Minus the log prior odds of each of them against no tail.
_TAIL_PENALTY = 3.0


def other_sizes(fit: Statistics) -> Tensor:
    """The best fits with a few columns more or one fewer, as when one stands in for two others."""
    task, error = fit.task, torch.zeros_like(fit.size)
    if not can_exchange(task, fit.fit.width + max(_STEPS)):
        return error
    # A given `k` is treated as known, unless the residual still holds signal.
    may_grow = (fit.size < (task.k or task.problem.n)) | fit.unfinished
    for step in _STEPS:
        if not len(samples := (may_grow if step > 0 else fit.marginal > 0).nonzero()[:, 0]):
            continue
        part = fit.select(samples)
        other = exchanged(part.task, part.size.long() + step, part.fit.support, detours=1)
        # With many snapshots, Akaike's cost of 2 for each fitted number is the larger.
        cost = (_EVEN_ODDS * part.expected_max_chi2).maximum(2 * part.unit_size)
        error[samples] = error[samples].maximum(_expected_distance(part, other, step * cost))
    return error


def other_starts(fit: Statistics) -> Tensor:
    """The best fit of the same size that forward selection finds, where many would come close."""
    error, width = torch.zeros_like(fit.size), fit.fit.width
    samples = (fit.spanned > _LEAST_SPAN).nonzero()[:, 0]
    if len(samples) and can_exchange(fit.task, width):
        part = fit.select(samples)
        other = exchanged(part.task, part.size.long(), None, restarts=3, detours=1)
        error[samples] = _expected_distance(part, other, torch.zeros_like(part.size))
    return error


def _expected_distance(fit: Statistics, other: SparseFit, size_cost: Tensor) -> Tensor:
    """The distance to an `other` fit times its probability. `size_cost` is in variances."""
    task, gain = fit.task, (fit.fit.misfit - other.misfit) / fit.variance
    ours, theirs = (
        replace(one, values=one.values * task.structure.repeat(fit.to_user(one.support)))
        for one in (fit.fit, other)
    )
    distance = task.structure.total(squared_magnitude(task.x(theirs) - task.x(ours)).sum(-1))
    energy = fit.user_energy.maximum(theirs.energy.sum(-1))
    return torch.sigmoid((gain - size_cost) / 2) * distance / energy


def dense_tail(fit: Statistics) -> Tensor:
    """The fit's `j` strongest columns, a Gaussian tail on all the others, and white noise.

    Where `A` has few strong directions, a handful of columns can fit a dense `x` down to the noise,
    and all of them are significant. Only the marginal likelihoods of such models show it.
    """
    error = torch.zeros_like(fit.size)
    if len(samples := (fit.spanned > _LEAST_SPAN).nonzero()[:, 0]):
        part = fit.select(samples)
        if (spectrum := part.task.spectrum) is not None:
            error[samples] = _averaged_over_tails(part, spectrum)
    return error


def _averaged_over_tails(fit: Statistics, spectrum: Spectrum) -> Tensor:
    task, structure = fit.task, fit.task.structure
    order = fit.fit.energy.argsort(dim=-1, descending=True, stable=True)
    support = structure.repeat(fit.fit.support.gather(-1, order))
    used, x = support != supports.EMPTY, task.x(fit.fit) / spectrum.scale
    values, residual = supports.gather(x, support), spectrum.residual(x)
    atoms = spectrum.operator.columns(support.clamp(min=0), x.dtype).mT
    vectors = torch.cat([atoms, residual[:, None]], 1)
    vectors[:, :-1] *= used[..., None]

    def mean(rows: Tensor) -> Tensor:
        return structure.total(rows) / structure.snapshots

    # The axes are the sample, the tail, and the number of columns held: 0, 1, 2, ...
    held = _running_sum(mean(used.to(fit.size.dtype)))[:, None]
    kept = _running_sum(mean(squared_magnitude(values)))[:, None]
    energy, shares = kept[..., -1:], kept.new_tensor(_SHARES)[:, None]
    noise = (fit.fit.misfit / fit.dof * task.numbers / structure.snapshots)[:, None, None]
    tail_over_noise = shares * energy / (task.problem.n * noise)
    spread = 1 + spectrum.energy[:, None] * structure.repeat(tail_over_noise)

    # Whitened under each tail, one factor gives the least squares of every leading run of columns.
    weights = (spectrum.counts > 0)[:, None] / spread
    gram = torch.stack([(vectors.conj() * w[:, None]) @ vectors.mT for w in weights.unbind(1)], 1)
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    diagonal.mul_(1 + squared_round_off(task.dtype))[..., :-1].add_(~used[:, None])
    factor = cholesky(gram)[0]
    coefficients = pad(values, (0, 1), value=1).conj()[:, None, :, None]
    left = mean(squared_magnitude((factor * coefficients).sum(-2)).flip(-1).cumsum(-1).flip(-1))
    pivots = mean(factor.diagonal(dim1=-2, dim2=-1).real.square())[..., None, :-1]

    rows = mean(spectrum.counts.sum(-1))[:, None, None]
    variance = left / (rows - held).clamp(min=1)
    slots = torch.arange(held.shape[-1], device=x.device)
    gain = (divide(kept, held) / variance)[..., None] * pivots * (slots[:, None] > slots[:-1])
    length = mean(dot(spectrum.counts[:, None], spread.log())) + rows * variance.log()
    units = held * (fit.size / fit.columns.clamp(min=1))[:, None, None]
    naming = -(units + 1).lgamma() - (structure.count - units + 1).lgamma()
    length = task.numbers / 2 * (length + gain.add_(1).log_().sum(-1)) + naming
    length = (length + _TAIL_PENALTY * (shares > 0)).masked_fill(held != slots, torch.inf)
    chance = length.flatten(1).nan_to_num(torch.inf).neg().softmax(-1)
    tail = task.problem.n * tail_over_noise * variance
    # What the rows see of a tail is either fitted or counted as noise.
    unseen = 1 - mean(dot(spectrum.counts[:, None], 1 - 1 / spread)) / task.problem.n
    errors = (unseen * (tail + energy - kept) / (tail + kept)).clamp(max=1).nan_to_num(1)
    return dot(chance, errors.flatten(1))[:, 0].nan_to_num(1)


def _running_sum(values: Tensor) -> Tensor:
    return pad(values.cumsum(-1), (1, 0))
