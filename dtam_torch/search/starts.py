"""Guesses at `x` from which DTAM may finish where it could not from zero."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.scaling import divide, normalise
from ..operators import Dense
from ..operators.arrays import squared_magnitude
from . import priors
from .arguments import Request
from .coherence import is_coherent
from .descent import descend
from .priors import SpikeAndSlab
from .problem import Fit, Task
from .sparsity import ceiling, doubling, exchanges_serve, resized, rung
from .statistics import exchanged
from .structure import packed
from .vamp import vamp

# A sparse x interferes less with itself than a dense one, so whiten less than Wiener would.
_CAUTION = 20.0
_LASSO_STEPS, _LASSO_WEIGHTS = 300, (0.5, 0.02)
DETOURS = 1


def from_zero(task: Task) -> Fit:
    """DTAM's own answer."""
    if task.k is None:
        return doubling(task)
    fit = descend(task, task.k)
    return resized(task, fit) if task.chooses_size else fit


def finished(task: Task, start: Tensor) -> Fit:
    """DTAM from a `start (B·L, n)`, and then whatever else improves its result."""
    if task.k is not None:
        return polished(task, descend(task, task.k, start))
    size = (task.structure.strength(start) > 0).sum(-1)
    room = rung(1.1 * size + 1, up=True).ceil().long().minimum(ceiling(task))

    def finish(samples: Tensor, k: int) -> Fit:
        return descend(task.select(samples), k, start[task.structure.rows(samples)])

    return polished(task, task.by_value(room, finish))


def polished(task: Task, fit: Fit, detours: int = DETOURS) -> Fit:
    """`fit` after exchanges where they serve, and at the best size where that is open."""
    spent = fit.iterations
    if exchanges_serve(task, task.k or fit.support.shape[-1]):
        k = task.k if task.k and not task.chooses_size else supports.size(fit.support)
        fit = exchanged(task, k, fit.support, detours=detours)
    return replace(resized(task, fit) if task.chooses_size else fit, iterations=spent)


def whitening(task: Task) -> Tensor:
    """DTAM's solution once the rows of `A` are made orthonormal.

    Rows that hold only noise are left small. Samples with about one noise level share one matrix.
    """
    spectrum, structure = task.spectrum, task.structure
    assert spectrum is not None
    decade = divide(spectrum.noise_ratio(spectrum.y), spectrum.energy.amax(-1, keepdim=True))
    decades = decade.clamp(min=1e-12).log10().view(len(task), -1).median(-1).values.round()
    start = task.problem.y.new_zeros(len(task.problem.y), task.problem.n)
    for level in decades.unique():
        rows = structure.rows((decades == level).nonzero()[:, 0])
        part = spectrum.select(rows)
        peak = part.energy.amax(-1, keepdim=True)
        weights = (part.energy + _CAUTION * 10**level * peak).sqrt()
        weights = divide((part.energy > 0).to(peak.dtype), weights)
        matrix = part.operator.to_dense()
        matrix = matrix * (weights if matrix.ndim > 2 else weights[0])[..., None]
        batch = Batch(
            part.y * weights, torch.zeros_like(peak[:, 0]), None, None, None, (len(rows),)
        )
        white = replace(Task.of(Request(Dense(matrix), batch, structure, task.k)), request=None)
        start[rows] = white.problem.to_user_scale(white.x(_solved(white))) * part.scale
    return start


def _solved(task: Task) -> Fit:
    fit = from_zero(task)

    def polish(samples: Tensor, coherent: int) -> Fit:
        part = replace(task.select(samples), coherent=True)
        return polished(part, fit.select(samples)) if coherent else fit.select(samples)

    return task.by_value(is_coherent(task, fit), polish)


def lasso(task: Task) -> Tensor:
    """A Lasso solution by accelerated gradient steps (FISTA), under a falling penalty."""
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


def message_passing(task: Task, binary: bool = False, enough: float = 1e-4) -> Tensor:
    """VAMP's estimate, for nonzeros that are Gaussian or, if `binary`, all of one magnitude."""
    structure = task.structure
    positive = structure.nonneg and not structure.grouped
    if binary:
        slab = priors.ONES if positive else priors.SIGNS
    else:
        slab = priors.POSITIVE if positive else priors.GAUSSIAN
    k = 0.6 * ceiling(task) if task.k is None else torch.full_like(task.rows, task.k)
    density = structure.repeat(k / structure.count).clamp(max=0.9).to(task.rows.dtype)[:, None]
    found = vamp(task, lambda energy: SpikeAndSlab.of(slab, density, energy), enough)
    start = found.denoised
    if task.k is None:
        margin = structure.pool(squared_magnitude(start) - 2 * found.noise)
        start = start * structure.spread(margin > 0)
    scale = 1 if (spectrum := task.spectrum) is None else spectrum.scale
    return (start * scale).nan_to_num(0, 0, 0)


def refitted(task: Task, start: Tensor) -> Fit:
    """Least squares on the units of a `start` that is all but right, at the best size."""
    strength = task.structure.strength(start)
    if task.k is None:
        most = ceiling(task)
        if not ((strength > 0).sum(-1) > most).any():
            return resized(task, task.fit_on(packed(strength > 0), start))
        units = supports.largest(strength, int(most.max()))[1]
        beyond = torch.arange(units.shape[-1], device=units.device) >= most[:, None]
        return resized(task, task.fit_on(units.masked_fill(beyond, supports.EMPTY), start))
    return polished(task, task.fit_on(supports.largest(strength, task.k)[1], start))
