"""Other explanations of `y`, for a fit on coherent columns that seems right by itself.

Each function gives the fit's squared relative error `(B,)` under them, weighed by their chances.
"""

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import divide, dot
from ..operators.arrays import squared_magnitude
from .sparsity import exchanges_serve
from .statistics import Statistics, exchanged

# The energies of the tails that are tried, over that of the fit.
_SHARES = (0.02, 0.14, 1.0)
# How much less likely than none each of them is taken to be beforehand, in nats.
_HANDICAP = 3.0


def other_sizes(fit: Statistics) -> Tensor:
    """The best fits with a few columns more or one fewer, as when one stands in for two others."""
    task, error = fit.task, torch.zeros_like(fit.size)
    if not exchanges_serve(task, fit.fit.support.shape[-1] + max(_STEPS)):
        return error
    x, size = task.x(fit.fit), fit.size.long()
    for step in _STEPS:
        other = exchanged(task, (size + step).clamp(min=0), fit.fit.support)
        gain = (fit.fit.misfit - other.misfit) / fit.variance
        chance = torch.sigmoid((gain - step * HURDLE * fit.luck) / (2 * TEMPERATURE))
        distance = task.structure.total(squared_magnitude(task.x(other) - x).sum(-1))
        error = error.maximum(chance * distance / fit.energy.maximum(other.energy.sum(-1)))
    return error


HURDLE, TEMPERATURE, _STEPS = 1.5, 1.0, (-1, 1, 2)


def dense_tail(fit: Statistics) -> Tensor:
    """The fit's `j` strongest columns, a Gaussian tail on all the others, and white noise.

    Where `A` has few strong directions, a handful of columns can fit a dense `x` down to the noise,
    and every one of them stands out. Only the marginal likelihoods of such models show it.
    """
    task, structure = fit.task, fit.task.structure
    if (spectrum := task.spectrum) is None:
        return torch.zeros_like(fit.size)
    order = fit.fit.energy.argsort(dim=-1, descending=True, stable=True)
    support = structure.repeat(fit.fit.support.gather(-1, order))
    used, x = support != supports.EMPTY, task.x(fit.fit) / spectrum.scale
    values, residual = supports.gather(x, support), spectrum.residual(x)
    atoms = spectrum.operator.columns(support.clamp(min=0), x.dtype).mT * used[..., None]

    def mean(rows: Tensor) -> Tensor:
        return structure.total(rows) / structure.snapshots

    # Along the last axis, the model holds the first 0, 1, 2, ... columns.
    held = _running_sum(mean(used.to(fit.size.dtype)))
    kept = _running_sum(mean(squared_magnitude(values)))
    energy, rows = kept[:, -1:], mean(spectrum.counts.sum(-1, keepdim=True))
    units = held * (fit.size / fit.columns.clamp(min=1))[:, None]
    naming = -(units + 1).lgamma() - (structure.count - units + 1).lgamma()
    slots = torch.arange(held.shape[-1], device=held.device)
    within, real = slots[:, None] > slots[:-1], held == slots
    noise = (fit.fit.misfit / fit.spare * task.numbers / structure.snapshots)[:, None]

    lengths, errors = [], []
    for share in (0.0, *_SHARES):
        tail_over_noise = share * energy / (task.problem.n * noise)
        spread = 1 + spectrum.energy * structure.repeat(tail_over_noise)
        weights = (spectrum.counts > 0) / spread
        weighted = atoms.conj() * weights[:, None]
        gram = weighted @ atoms.mT
        diagonal = gram.diagonal(dim1=-2, dim2=-1)
        diagonal.mul_(1 + 30 * task.eps).add_(~used)
        factor = torch.linalg.cholesky_ex(gram).L
        inside = torch.linalg.solve_triangular(factor, weighted @ residual[..., None], upper=False)
        explained = squared_magnitude(factor.mH @ values[..., None] + inside)[..., 0]
        beyond = dot(residual, weights * residual) - squared_magnitude(inside).sum(1)
        left = mean(beyond.clamp(min=0) + _running_sum(explained.flip(-1)).flip(-1))
        variance = left / (rows - held).clamp(min=1)
        pivots = mean(factor.diagonal(dim1=-2, dim2=-1).real.square())
        gain = (divide(kept, held) / variance)[..., None] * pivots[:, None]
        length = mean(dot(spectrum.counts, spread.log())) + rows * variance.log()
        length = task.numbers / 2 * (length + (gain.log1p() * within).sum(-1)) + naming
        lengths.append(length.masked_fill(~real, torch.inf) + _HANDICAP * (share > 0))
        tail = task.problem.n * tail_over_noise * variance
        errors.append(((tail + energy - kept) / (tail + kept)).clamp(max=1))
    chance = torch.cat(lengths, -1).nan_to_num(torch.inf).neg().softmax(-1)
    return dot(chance, torch.cat(errors, -1).nan_to_num(1))[:, 0].nan_to_num(1)


def _running_sum(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))
