"""The statistics of a least-squares fit, and the noise level that they imply.

A greedy choice among many columns absorbs much of the noise, so a failed fit has a small residual
too. It is recognised by its units, which are not significant at the noise level that it implies.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core import supports
from ..core.forking import cached_property
from ..core.scaling import round_off, solve_round_off, squared_round_off
from ..numerics.least_squares import cholesky, cholesky_solve, solve_triangular
from ..operators import Dense
from ..operators.arrays import squared_magnitude
from .fit import LocalOptimum, SparseFit
from .local_search.exchanges import local_search
from .task import SearchTask

_ROUNDS = 8
_MOST_PAIRS = 2**22
_RUN_ENTRIES = 2**20


def exchanges_fit(task: SearchTask, width: int) -> bool:
    """Whether the gains of all exchanges from a support of `width` columns fit in memory."""
    return width * task.problem.n <= _MOST_PAIRS


def exchanged(task: SearchTask, k: int | Tensor, start: Tensor | None, **options: Any) -> SparseFit:
    """The fit at which `local_search` ends, with its exact gains."""
    options |= {"snapshots": task.structure.snapshots, "nonneg": task.structure.nonneg}
    found = local_search(task.problem, k, start, **options)
    return replace(found, iterations=torch.zeros_like(task.places))  # Only DTAM's are counted.


class Statistics:
    """Statistics of `B` fits, each `(B,)` unless stated. The properties are computed on first use.

    Attributes:
        used: `(B, w)`, the slots that hold a column.
        units: `(B, u)`, the units that the fit holds.
        columns, size: the number of columns, and of units.
        measured, fitted: the number of real numbers in `y`, and in `x`.
        dof: the degrees of freedom left to the residual, at least 1.
    """

    def __init__(self, task: SearchTask, fit: SparseFit) -> None:
        self.task, self.fit, dtype = task, fit, fit.misfit.dtype
        self.used, self.units = fit.support != supports.EMPTY, task.structure.units(fit.support)
        self.size = self.columns = row_sums(self.used.to(dtype))
        if task.structure.labels is not None:
            self.size = supports.size(self.units).to(dtype)
        self.measured, self.fitted = task.rows * task.numbers, self.columns * task.numbers
        self.dof = (self.measured - self.fitted).clamp(min=1)

    @classmethod
    def of(cls, task: SearchTask, fit: SparseFit) -> "Statistics":
        """Use exact gains for coherent columns, and otherwise those expected of random columns.

        Computing exact gains drops dependent columns from the fit, and may reorder the others.
        """
        if not task.coherent:  # Whether a fit still has its gains depends on the rest of its batch.
            fit = fit.plain()
        elif not isinstance(fit, LocalOptimum) and exchanges_fit(task, fit.width):
            fit = exchanged(task, fit.width, fit.support, moves=False)
        return cls(task, fit)

    @cached_property
    def outside(self) -> Tensor:
        """`(B, 1)`, the share of a random column that lies outside the span of the support."""
        return (self.dof / self.measured.clamp(min=1)).clamp(min=0.05)[:, None]

    @cached_property
    def inflation(self) -> Tensor:
        """`(B, w)`, as in `LocalOptimum`."""
        fit = self.fit
        return fit.inflation if isinstance(fit, LocalOptimum) else self.used / self.outside

    @cached_property
    def loss(self) -> Tensor:
        """`(B, u)`, the rise in the misfit from dropping each unit."""
        task, fit = self.task, self.fit
        if not isinstance(fit, LocalOptimum):
            loss = fit.energy * self.outside
        elif task.structure.labels is None:
            loss = fit.energy / self.inflation.clamp(min=1)
        else:
            loss = _group_loss(task, fit, task.structure.labels[fit.support])
        return task.structure.by_unit(loss, fit.support, self.units)

    def gains(self) -> Tensor:
        """`(B, G)`, the fall in the misfit from adding each other unit."""
        task, structure, outside = self.task, self.task.structure, self.outside
        gradient = structure.allowed(task.problem.correlate(task.residual(self.fit)))
        if isinstance(self.fit, LocalOptimum) and isinstance(task.operator, Dense):
            # Among coherent columns, some lie almost within the span of the support.
            problem = task.problem.select(task.indices() * structure.snapshots)
            factor = cholesky(problem.gram(self.fit.support))[0]
            inside = solve_triangular(factor, problem.overlaps(self.fit.support), upper=False)
            outside = (1 - squared_magnitude(inside).sum(1)).nan_to_num(1)
            outside = outside.clamp(min=squared_round_off(task.dtype))
        gains = structure.pool(squared_magnitude(gradient).div_(structure.repeat(outside)))
        held = supports.scatter(self.units != supports.EMPTY, self.units, structure.count)
        return gains.masked_fill_(held, 0)

    @cached_property
    def best_gain(self) -> Tensor:
        """The largest fall in the misfit from adding a unit."""
        task, fit = self.task, self.fit
        if isinstance(fit, LocalOptimum) and task.structure.labels is None:
            return fit.best_gain
        best = torch.zeros_like(fit.misfit)
        inexact = (fit.misfit > self.round_off).nonzero()[:, 0]
        run = max(_RUN_ENTRIES // (task.structure.snapshots * task.problem.n), 1)
        for samples in inexact.split(run) if len(inexact) else ():
            part, own = task.select(samples), fit.select(samples)
            if task.structure.grouped or task.structure.nonneg:
                best[samples] = Statistics(part, own).gains().amax(-1)
            else:
                peak = supports.peak(part.problem.correlate(part.residual(own)), -1)
                best[samples] = peak.square() / self.outside[samples, 0]
        return best

    @cached_property
    def round_off(self) -> Tensor:
        """The misfit that the working precision alone may leave, more where columns cancel."""
        return round_off(self.fit.values.dtype) ** 2 * self.energy.clamp(min=1)

    @cached_property
    def energy(self) -> Tensor:
        """`‖x‖²`."""
        return row_sums(self.fit.energy)

    @cached_property
    def norms(self) -> Tensor:
        """`(B, w)`, the user's column norms on the support; infinite in unused slots."""
        return self._norms_on(self.fit.support).masked_fill_(~self.used, torch.inf)

    @cached_property
    def least_norm(self) -> Tensor:
        return self.norms.amin(-1, keepdim=True)

    def to_user(self, support: Tensor) -> Tensor:
        """`(B, w)`, factors from the task's scale to the user's, times `least_norm` for range."""
        return (self.least_norm / self._norms_on(support)).nan_to_num_(0, 0).clamp_(max=1e15)

    @cached_property
    def user_weights(self) -> Tensor:
        """`(B, w)`, the squares of `to_user` on the fit's own support."""
        return (self.least_norm / self.norms).square_().nan_to_num_(0)

    @cached_property
    def user_energy(self) -> Tensor:
        """`‖x‖²` in the scale of `to_user`."""
        return row_sums(self.user_weights * self.fit.energy)

    @cached_property
    def allowance(self) -> Tensor:
        """The largest misfit that the given noise alone is likely to leave; 0 if none was given."""
        if self.task.noise is None:
            return torch.zeros_like(self.dof)
        return self.task.noise * (self.dof + 3 * (2 * self.dof).sqrt())

    @cached_property
    def unit_size(self) -> Tensor:
        return (self.fitted / self.size.clamp(min=1)).clamp(min=self.task.numbers)

    @cached_property
    def expected_max_chi2(self) -> Tensor:
        """The expected gain of the best unused unit on pure noise of variance 1.

        That is the maximum of as many χ² variables, by the Wilson–Hilferty approximation.
        """
        log_count = (self.task.structure.count - self.size + 1).log()
        z = (2 * log_count - (4 * math.pi * log_count).clamp(min=1).log()).clamp(min=0).sqrt()
        spread = 2 / (9 * self.unit_size)
        return self.unit_size * ((1 - spread + z * spread.sqrt()) ** 3).clamp(min=1)

    @cached_property
    def variance(self) -> Tensor:
        """The largest noise variance, for one real number, that the fit is consistent with.

        Significant units are signal. Each of the others is taken to have absorbed
        `expected_max_chi2` variances of noise. The estimate is iterated to a fixed point.
        """
        floor = self.round_off / self.measured.clamp(min=1)
        floor = floor if self.task.noise is None else floor.maximum(self.task.noise)
        chi2, size, strong = self.expected_max_chi2, self.unit_size, torch.zeros_like(floor)
        # No choice of columns absorbs more of the noise than all of them would.
        misfit, beyond = self.fit.misfit, self.measured - self.task.numbers * self.task.problem.n
        if self.task.noise is not None:  # And if all columns could be fitted, there is no bias.
            beyond = torch.where(beyond >= 0, self.dof, beyond)
        for _ in range(_ROUNDS):
            free = (self.measured - strong * size).maximum(self.dof)
            left = ((self.dof / free) ** (chi2 / size)).clamp(min=1e-12)
            variance = (misfit / (free * left).maximum(beyond)).minimum(1 / free).maximum(floor)
            if torch.equal(variance, floor):
                break
            strong, before = self.count_above(chi2 * variance).maximum(strong), strong
            if torch.equal(strong, before):
                break
        return variance

    @cached_property
    def threshold(self) -> Tensor:
        """The loss above which a unit is significant."""
        return self.expected_max_chi2 * self.variance

    @cached_property
    def strong(self) -> Tensor:
        """The number of significant units."""
        return self.count_above(self.threshold)

    @cached_property
    def unfinished(self) -> Tensor:
        """Whether a unit outside the support would be clearly significant."""
        return self.best_gain > 2 * self.threshold

    @cached_property
    def marginal(self) -> Tensor:
        """The number of units whose size is less than about twice the threshold."""
        return self.size - self.count_above(5 * self.threshold)

    @cached_property
    def spanned(self) -> Tensor:
        """About what share of the measurements of a dense `x` the support would absorb."""
        task, support = self.task, self.fit.support
        problem = task.problem.select(task.indices() * task.structure.snapshots)
        if task.shared:
            columns, places = support.clamp(min=0).unique(return_inverse=True)
            overlaps = problem.select(task.indices()[:1]).overlaps(columns[None])[0]
            spans = squared_magnitude(overlaps).mean(-1)[places]
        else:
            spans = squared_magnitude(problem.overlaps(support)).mean(-1)
        return (spans * self.used).sum(-1)

    def _norms_on(self, support: Tensor) -> Tensor:
        norms = self.task.norms_on(support)
        if len(norms) == len(support):
            return norms
        return norms.unflatten(0, (len(self.fit), -1)).mean(1)

    def count_above(self, level: Tensor) -> Tensor:
        """The number of units whose loss is above `level (B,)`."""
        return row_sums(torch.gt(self.loss, level[:, None], out=torch.empty_like(self.loss)))

    def select(self, samples: Tensor) -> "Statistics":
        if len(samples) == len(self.task):
            return self
        return Statistics(self.task.select(samples), self.fit.select(samples))


def row_sums(values: Tensor) -> Tensor:
    """`values.sum(-1)`, but several times as fast on many short rows."""
    return values @ values.new_ones(values.shape[-1])


def _group_loss(task: SearchTask, fit: SparseFit, labels: Tensor) -> Tensor:
    """Each column's share `(B, w)` of the rise from dropping all those of its label."""
    support, labels = task.structure.repeat(fit.support), task.structure.repeat(labels)
    gram, values = task.problem.gram(support), fit.values
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    whitener = solve_triangular(cholesky(gram)[0], identity, upper=False)
    blocks = (whitener.mH @ whitener) * (labels[:, :, None] == labels[:, None, :])
    blocks.diagonal(dim1=-2, dim2=-1).mul_(1 + solve_round_off(task.dtype))
    solved = cholesky_solve(cholesky(blocks)[0], values)
    return task.structure.total((values.conj() * solved).real.nan_to_num(0, 0, 0))
