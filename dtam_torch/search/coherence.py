"""Whether columns are so highly correlated that one can be mistaken for another.

Among incoherent columns no exchange comes close to a good fit, so the search skips the exchanges.
"""

import math

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import divide
from ..numerics.least_squares import cholesky, cholesky_solve
from ..operators import Dense
from ..operators.arrays import squared_magnitude
from .fit import SparseFit
from .task import SearchTask, column_lengths

# Columns are coherent if two have this correlation, or if their mean squared correlation is this
# many times that of random columns.
_MOST_CORRELATION, _MOST_MEAN = 0.6, 2.0
# With many rows less is enough: a squared correlation of _BY_CHANCE / m is significant.
_BY_CHANCE = 32
# The columns examined without a fit. An operator gets fewer, as each costs two products.
_EXAMINED = 8
_SCREENED_ROWS = 128
_RUN_ENTRIES = 2**20
# The uniqueness test for exact fits: its random probes, and the least squared distances that it
# accepts between the fit's columns, and from their span to any other column.
_PROBES, _LEAST_PIVOT, _LEAST_DISTANCE = 8, 0.04, 0.002
_FEWEST_PAIRS = 2**17


def is_coherent(task: SearchTask, fit: SparseFit | None = None) -> Tensor:
    """For each sample `(B,)`, by the columns of its `fit`, or by a few from all over `A`."""
    n = task.problem.n
    if fit is None:
        count = min(_EXAMINED if isinstance(task.operator, Dense) else _EXAMINED // 4, n)
        spaced = (2 * torch.arange(count, device=task.places.device) + 1) * n // (2 * count)
        # With few rows, even some random columns are highly correlated.
        limit = max(_MOST_CORRELATION**2, -math.expm1(-_BY_CHANCE / task.operator.shape[0]))
        found = _by_columns(task, spaced.expand(1 if task.shared else len(task), -1), limit)
        return found.expand(len(task))
    if _probes_are_faster(task, fit) and _are_unique(task, fit):
        return torch.zeros_like(task.places, dtype=torch.bool)
    support = fit.support
    if not isinstance(task.operator, Dense) and support.shape[-1] > _EXAMINED // 2:
        support = support.gather(-1, fit.energy.topk(_EXAMINED // 2).indices)
    # Two exact fits can differ only if they hold more columns between them than A has rank.
    wide = (fit.misfit <= task.exact) & (2 * fit.width > task.rows)
    if wide.any():
        wide &= 2 * supports.size(fit.support) > task.rows
    limit = min(_MOST_CORRELATION**2, _BY_CHANCE / min(task.operator.shape[0], _SCREENED_ROWS))
    return _by_columns(task, support, limit) | wide


def _probes_are_faster(task: SearchTask, fit: SparseFit) -> bool:
    """Whether these are a few exact fits, whose columns would take long to compare with all."""
    (m, n), k = task.operator.shape, fit.width
    suits = task.shared and not (task.chooses_size or task.structure.grouped) and 2 * k <= m
    pays = fit.support.numel() < n and k * n >= _FEWEST_PAIRS and k * k < 32 * n
    return suits and pays and bool((fit.misfit <= task.exact).all())


def _are_unique(task: SearchTask, fit: SparseFit) -> bool:
    """Whether no column lies near the span of a support, so that coherence would change nothing.

    Distances are taken on some of the rows, which can only shorten them. A column's distance from
    the span is the mean square of its products with random vectors that are orthogonal to the span.
    """
    problem, (m, k) = task.problem, (task.operator.shape[0], fit.width)
    part, used = task.operator.to_dense()[:: m // (k + m // 8)], fit.support != supports.EMPTY
    scale = torch.ones_like(part.real[:1]) if problem.column_scale is None else problem.column_scale
    atoms = part.mT[fit.support] * (scale[0, fit.support] * used)[..., None]
    factor, failed = cholesky(atoms.conj() @ atoms.mT + torch.diag_embed(~used))
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(len(part), _PROBES, generator=generator, device="cpu").to(part)
    probes = probes - atoms.mT @ cholesky_solve(factor, atoms.conj() @ probes)
    distances = squared_magnitude(probes.mH @ part).mean(1) * scale[0].square()
    distances = supports.add_(distances, fit.support, torch.ones_like(fit.energy))
    pivots = factor.diagonal(dim1=-2, dim2=-1).real.square()
    separated = pivots.min() > _LEAST_PIVOT and distances.min() > _LEAST_DISTANCE
    return bool(separated and not failed.any())


def _by_columns(task: SearchTask, support: Tensor, limit: float) -> Tensor:
    if task.shared:
        peak, mean = _of_shared_matrix(task, support, limit)
        if not ((peak > limit) | (mean > _MOST_MEAN)).any():
            return torch.zeros_like(support[:, 0], dtype=torch.bool)
        peak, mean = peak[support], mean[support]
    else:
        entries = support.shape[-1] * max(task.operator.shape)
        runs = task.indices().split(max(_RUN_ENTRIES // entries, 1))
        found = [_of_each_sample(task, samples, support[samples]) for samples in runs]
        peak, mean = (torch.cat(parts) for parts in zip(*found, strict=True))
    used = support != supports.EMPTY
    high = (mean * used).sum(-1) > _MOST_MEAN * used.sum(-1)
    return high | ((peak > limit) & used).any(-1)


def _of_each_sample(task: SearchTask, samples: Tensor, support: Tensor) -> tuple[Tensor, Tensor]:
    problem = task.problem.select(samples * task.structure.snapshots)
    rows = task.rows[samples, None, None]
    return _peak_and_mean(problem.overlaps(support), support.clamp(min=0), rows)


def _of_shared_matrix(task: SearchTask, support: Tensor, limit: float) -> tuple[Tensor, Tensor]:
    """`_peak_and_mean` of each column `(n,)`, or 0 for some that are not in `support`."""
    matrix, (m, n) = task.operator.to_dense(), task.operator.shape
    columns = torch.arange(n, device=support.device)
    if support.numel() < n:
        columns = support[support != supports.EMPTY].unique()
    found = matrix.real.new_zeros(2, n)
    # A subset of the rows rules out most columns, in a fraction of the time.
    for step in dict.fromkeys((max(m // _SCREENED_ROWS, 1), 1)):
        if not len(columns):
            break
        part = matrix[::step]
        norms = column_lengths(part)
        part = divide(part, norms)
        for run in columns.split(max(_RUN_ENTRIES // n, 1)):
            found[:, run] = torch.stack(_peak_and_mean(part[:, run].mH @ part, run, len(part)))
        found[1] = 1 + (found[1] - 1) * m / len(part)
        peak, mean = found[:, columns]
        columns = columns[(peak > 0.8 * limit) | (mean > 0.8 * _MOST_MEAN) | (peak == 0)]
    return found[0], found[1]


def _peak_and_mean(overlaps: Tensor, own: Tensor, m: Tensor | int) -> tuple[Tensor, Tensor]:
    """Of some columns' squared correlations `(..., n)` with the others, the largest and the mean.

    The mean is relative to that of random columns of length `m`.
    """
    squares = squared_magnitude(overlaps) if overlaps.is_complex() else overlaps.square_()
    squares.scatter_(-1, own[..., None], 0)
    return squares.amax(-1), (squares.mean(-1, keepdim=True) * m)[..., 0]
