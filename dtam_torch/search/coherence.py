"""Whether columns are so highly correlated that one can be mistaken for another.

Among incoherent columns no exchange comes close to a good fit, so the search skips the exchanges.
"""

import math

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import divide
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
    support = fit.support
    if not isinstance(task.operator, Dense) and support.shape[-1] > _EXAMINED // 2:
        support = support.gather(-1, fit.energy.topk(_EXAMINED // 2).indices)
    # Two exact fits can differ only if they hold more columns between them than A has rank.
    wide = (fit.misfit <= task.exact) & (2 * fit.width > task.rows)
    if wide.any():
        wide &= 2 * supports.size(fit.support) > task.rows
    limit = min(_MOST_CORRELATION**2, _BY_CHANCE / min(task.operator.shape[0], _SCREENED_ROWS))
    return _by_columns(task, support, limit) | wide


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
