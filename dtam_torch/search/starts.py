"""Initialisations from which DTAM may succeed where it fails from zero."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.scaling import divide
from ..operators import Dense
from ..operators.arrays import squared_magnitude
from .arguments import Request
from .assessment import seems_right
from .coherence import is_coherent
from .descent import descend
from .devices import median
from .fit import SparseFit
from .local_search.working_sets import is_wide, search_working_sets
from .message_passing import priors
from .message_passing.priors import SpikeAndSlab
from .message_passing.vamp import vamp
from .sparsity import can_exchange, doubling, max_units, resized, round_size
from .statistics import Statistics, exchanged
from .task import SearchTask

# A sparse x interferes less with itself than a dense one, so whiten less than a Wiener filter.
_REGULARISATION = 20.0
_LONG_DETOUR, _RESTARTS = 16, 7
_SETTLED = 3e-4


def from_zero(task: SearchTask, _: SparseFit | None = None) -> SparseFit:
    """DTAM from `x = 0`."""
    if task.k is None:
        return task.by_value(max_units(task), lambda some, top: doubling(task.select(some), top))
    fit = descend(task, task.k)
    return resized(task, fit) if task.chooses_size else fit


def finished(task: SearchTask, start: Tensor) -> SparseFit:
    """DTAM from a `start (B·L, n)`, and then `polished`."""
    if task.k is not None:
        return polished(task, descend(task, task.k, start))
    size = (task.structure.strength(start) > 0).sum(-1)
    room = round_size(1.1 * size + 1, up=True).ceil().long().minimum(max_units(task))

    def finish(samples: Tensor, k: int) -> SparseFit:
        return descend(task.select(samples), k, start[task.structure.rows(samples)])

    return polished(task, task.by_value(room, finish))


def polished(task: SearchTask, fit: SparseFit) -> SparseFit:
    """`fit` after exchanges where they help, and at the best size if the search chooses it."""
    spent = fit.iterations
    if can_exchange(task, task.k or fit.width):
        k = task.k if task.k and not task.chooses_size else supports.size(fit.support)
        fit = exchanged(task, k, fit.support, detours=1)
        # A residual that still holds signal may mean that several columns must move at once.
        stuck = Statistics(task, fit).unfinished & (fit.misfit > task.exact)
        if not task.chooses_size and len(samples := stuck.nonzero()[:, 0]):
            freed = exchanged(task.select(samples), k, fit.support[samples], detours=_LONG_DETOUR)
            fit = fit.updated(samples, freed)
    return replace(resized(task, fit) if task.chooses_size else fit, iterations=spent)


def forward_selection(task: SearchTask, _: SparseFit) -> SparseFit:
    """Forward selection and exchanges, repeated from other first columns."""
    if task.k is None:
        return resized(task, task.empty_fit())
    fit = exchanged(task, task.k, None, restarts=_RESTARTS)
    return resized(task, fit) if task.chooses_size else fit


def quick_selection(task: SearchTask, fit: SparseFit) -> SparseFit:
    """One local search from `fit`, or from no columns on a narrow and coherent matrix."""
    assert task.k is not None
    if uses_working_sets(task):
        fit = _on_working_sets(task, task.k, fit.support)
    else:
        fit = exchanged(task, task.k, None if task.coherent else fit.support)
    return resized(task, fit) if task.chooses_size else fit


def uses_working_sets(task: SearchTask) -> bool:
    return task.k is not None and not task.structure.grouped and is_wide(task.problem, task.k)


def _on_working_sets(task: SearchTask, k: int, support: Tensor) -> SparseFit:
    start = supports.widen(support, k)
    found = search_working_sets(task.problem, k, start, nonneg=task.structure.nonneg)
    fit: SparseFit = replace(found, iterations=torch.zeros_like(task.places))
    # A fit is trusted only after it has been compared with every column.
    if task.coherent and len(samples := seems_right(task, fit).nonzero()[:, 0]):
        fit = fit.updated(samples, exchanged(task.select(samples), k, fit.support[samples]))
    return fit


def whitening(task: SearchTask, _: SparseFit) -> SparseFit:
    """DTAM's solution once the rows of `A` are made orthonormal.

    Rows that hold only noise are left small. Samples with about one noise level share one matrix.
    """
    spectrum, structure = task.spectrum, task.structure
    assert spectrum is not None
    decade = divide(spectrum.noise_ratio(spectrum.y), spectrum.energy.amax(-1, keepdim=True))
    decades = median(decade.clamp(min=1e-12).log10().view(len(task), -1))[:, 0].round()
    start = task.problem.y.new_zeros(len(task.problem.y), task.problem.n)
    for level in decades.unique():
        rows = structure.rows((decades == level).nonzero()[:, 0])
        part = spectrum.select(rows)
        peak = part.energy.amax(-1, keepdim=True)
        weights = (part.energy + _REGULARISATION * 10**level * peak).sqrt()
        weights = divide((part.energy > 0).to(peak.dtype), weights)
        matrix = part.operator.to_dense()
        matrix = matrix * (weights if matrix.ndim > 2 else weights[0])[..., None]
        batch = Batch(part.y * weights, 0 * peak[:, 0], None, None, None, (len(rows),))
        white = SearchTask.of(Request(Dense(matrix), batch, structure, task.k))
        white = replace(white, request=None)
        start[rows] = white.problem.to_user_scale(white.x(_solved(white))) * part.scale
    return finished(task, start)


def _solved(task: SearchTask) -> SparseFit:
    fit = from_zero(task)

    def polish(samples: Tensor, coherent: int) -> SparseFit:
        part = replace(task.select(samples), coherent=True)
        return polished(part, fit.select(samples)) if coherent else fit.select(samples)

    return task.by_value(is_coherent(task, fit), polish)


def message_passing(task: SearchTask, _: SparseFit, binary: bool = False) -> SparseFit:
    return finished(task, _vamp_start(task, binary))


def _vamp_start(task: SearchTask, binary: bool = False, enough: float = 1e-4) -> Tensor:
    """VAMP's estimate, for nonzeros that are Gaussian or, if `binary`, all of one magnitude."""
    structure = task.structure
    positive = structure.nonneg and not structure.grouped
    if binary:
        slab = priors.ONES if positive else priors.SIGNS
    else:
        slab = priors.POSITIVE if positive else priors.GAUSSIAN
    k = 0.6 * max_units(task) if task.k is None else torch.full_like(task.rows, task.k)
    density = structure.repeat(k / structure.count).clamp(max=0.9).to(task.rows.dtype)[:, None]
    found = vamp(task, partial(SpikeAndSlab.of, slab, density), enough, _SETTLED)
    start = found.x
    if task.k is None:
        margin = structure.pool(squared_magnitude(start) - 2 * found.noise)
        start = start * structure.spread(margin > 0)
    scale = 1 if (spectrum := task.spectrum) is None else spectrum.scale
    return (start * scale).nan_to_num(0, 0, 0)


def vamp_fit(task: SearchTask, _: SparseFit) -> SparseFit:
    """Least squares on the units that message passing finds, when run almost to convergence."""
    start = _vamp_start(task, enough=1e-9)
    strength = task.structure.strength(start)
    if task.k is not None:
        return polished(task, task.fit_on(supports.largest(strength, task.k)[1], start))
    most = max_units(task).minimum((strength > 0).sum(-1))
    units = supports.largest(strength, max(int(most.max()), 1))[1]
    beyond = torch.arange(units.shape[-1], device=units.device) >= most[:, None]
    return resized(task, task.fit_on(units.masked_fill(beyond, supports.EMPTY), start))
