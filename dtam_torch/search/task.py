"""The samples that are being searched, in the scale of their `Problem`, and fits to them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.dictionary import Dictionary
from ..core.problem import Problem
from ..core.scaling import divide, normalise
from ..engine.plan import parts_for
from ..operators import Dense, Operator
from ..operators.arrays import squared_magnitude
from .spectrum import Spectrum
from .structure import Structure

# Columns this alike mislead a greedy choice. So do columns that are, on average, this many times
# as alike as random ones.
_ALIKE = 0.6
_CROWDED = 2.0
_PROBED_ROWS, _PROBED_COLUMNS = 4, 8
_LONGEST_TABLE = 4096
_SAFE_NORMS = (1e-12, 1e12)


@dataclass(frozen=True)
class Fit:
    """`x (B, L, n)`, its `residual (B, L, m)`, and the DTAM `iterations (B,)` spent on it."""

    x: Tensor
    residual: Tensor
    iterations: Tensor

    @property
    def rows(self) -> Tensor:
        """`x` as `(B·L, n)`."""
        return self.x.flatten(0, 1)

    @property
    def misfit(self) -> Tensor:
        """The residual's squared norm, `(B,)`."""
        return squared_magnitude(self.residual).sum((1, 2))

    def updated(self, samples: Tensor, other: "Fit", taken: Tensor) -> "Fit":
        """This fit with `other`, a fit of the `samples`, in the places that `taken` marks."""
        places = samples[taken]
        return Fit(
            self.x.index_copy(0, places, other.x[taken]),
            self.residual.index_copy(0, places, other.residual[taken]),
            self.iterations,
        )


@dataclass(frozen=True)
class Task:
    """`B` samples, each of unit norm over all its snapshots.

    Attributes:
        problem: the `B·L` rows.
        k: the most units, or None if that is to be found.
        noise: `(B,)`, the variance of one real number of the noise, where the user gave it.
        coherent: whether the columns are alike enough to mislead DTAM.
    """

    problem: Problem
    structure: Structure
    k: int | None
    noise: Tensor | None = None
    coherent: bool = False
    spectrum: Spectrum | None = None

    @classmethod
    def of(
        cls,
        operator: Operator,
        batch: Batch,
        structure: Structure,
        k: int | None,
        sigma: Tensor | None = None,
    ) -> "Task":
        """Scale the rows in `batch`, whose noise has the standard deviation `sigma (B,)`."""
        problem = _scaled(operator, batch)
        shares, norm = normalise(problem.y_norm.view(-1, structure.snapshots))
        problem = replace(problem, y=problem.y * shares.view(-1, 1), y_norm=structure.repeat(norm))
        task = cls(problem, structure, k)
        if sigma is None:
            return task
        return replace(task, noise=divide(sigma, norm).clamp(max=1e6).square() / task.parts)

    def __len__(self) -> int:
        return len(self.problem.y) // self.structure.snapshots

    @property
    def parts(self) -> int:
        """How many real numbers make an entry."""
        return 2 if self.problem.y.is_complex() else 1

    @property
    def eps(self) -> float:
        return torch.finfo(self.problem.y.dtype).eps

    @property
    def exact(self) -> float:
        """The misfit up to which a fit leaves only round-off, so that no search could better it."""
        return (100 * self.eps) ** 2

    @property
    def measured(self) -> Tensor:
        """How many real numbers each sample has measured, `(B,)`."""
        y, mask = self.problem.y, self.problem.mask
        rows = y.real.new_full((len(y),), y.shape[-1]) if mask is None else mask.sum(-1)
        return self.structure.total(rows) * self.parts

    def fitted(self, fit: Fit) -> Tensor:
        """How many real numbers each sample has fitted, `(B,)`."""
        return (fit.x != 0).sum((1, 2)).to(fit.x.real.dtype) * self.parts

    def allowance(self, fit: Fit) -> Tensor | float:
        """The largest misfit that the given noise alone is likely to leave; 0 if none was given."""
        if self.noise is None:
            return 0.0
        spare = (self.measured - self.fitted(fit)).clamp(min=1)
        return self.noise * (spare + 4 * (2 * spare).sqrt())

    def everyone(self) -> Tensor:
        """The indices of all the samples."""
        return torch.arange(len(self), device=self.problem.y.device)

    def select(self, samples: Tensor) -> "Task":
        """The task of these `samples`, which are in ascending order."""
        if len(samples) == len(self):
            return self
        rows = self.structure.rows(samples)
        return replace(
            self,
            problem=self.problem.select(rows),
            noise=None if self.noise is None else self.noise[samples],
            spectrum=None if self.spectrum is None else self.spectrum.select(rows),
        )

    def sized(self, width: int) -> Problem:
        """The problem, with the parts that suit supports of `width` columns."""
        projection, relaxation = parts_for(self.problem.dictionary.operator, width)
        return replace(self.problem, projection=projection, relaxation=relaxation)

    def tabulated(self, width: int) -> "Task":
        """The task with a Gram matrix, if pricing supports of `width` a few times pays for it."""
        problem, operator = self.problem, self.problem.dictionary.operator
        shared = isinstance(operator, Dense) and not operator.batch_shape and problem.mask is None
        if not shared or problem.n > min(3 * width * len(problem.y), _LONGEST_TABLE):
            return self
        dictionary = Dictionary.of(operator, problem.y, with_gram=True)
        return replace(self, problem=replace(problem, dictionary=dictionary, column_scale=None))

    def fit_of(self, x: Tensor, iterations: Tensor | None = None) -> Fit:
        """The fit whose rows are `x (B·L, n)`."""
        shape = (len(self), self.structure.snapshots)
        residual = self.problem.y - self.problem.measure(x)
        spent = torch.zeros_like(self.everyone()) if iterations is None else iterations
        return Fit(x.unflatten(0, shape), residual.unflatten(0, shape), spent)

    def fit_on(self, units: Tensor, near: Tensor | None = None) -> Fit:
        """Least squares on the `units (B, w)`, less any columns that it would make negative."""
        support = self.structure.columns(supports.compact(units))
        problem = self.sized(support.shape[-1])
        state = problem.projection.fit(problem, support, near)
        x, support = state.x, state.support
        while self.structure.nonneg and len(rows := (x < 0).any(-1).nonzero()[:, 0]):
            support = support.masked_fill(supports.gather(x, support) <= 0, supports.EMPTY)
            state = problem.projection.fit(problem.select(rows), support[rows], x[rows])
            x = x.index_copy(0, rows, state.x)
        return self.fit_of(x)

    def probed(self, x: Tensor) -> "Task":
        """The task, knowing whether the strongest columns of `x (B·L, n)` have look-alikes."""
        rows = (x != 0).any(-1).nonzero()[:_PROBED_ROWS, 0]
        if not len(rows):
            return self
        problem = self.problem.select(rows)
        chosen = supports.largest(x[rows], min(_PROBED_COLUMNS, problem.n))[1]
        likeness = squared_magnitude(problem.overlaps(chosen))
        likeness.scatter_(-1, chosen.clamp(min=0)[..., None], 0)
        m = problem.y.shape[-1] if problem.mask is None else problem.mask.sum(-1)[:, None, None]
        crowding = (likeness * m).sum() / (supports.size(chosen).sum() * problem.n)
        return replace(self, coherent=bool((likeness.max() > _ALIKE**2) | (crowding > _CROWDED)))


def _scaled(operator: Operator, batch: Batch) -> Problem:
    parts = parts_for(operator, 1)
    if isinstance(operator, Dense) and not operator.batch_shape and batch.mask is None:
        # Unit columns would cost a copy of A, which takes as long as DTAM does on one sample.
        norms = torch.linalg.vecdot(operator.matrix, operator.matrix, dim=0).real.sqrt()
        if _SAFE_NORMS[0] < norms.min() and norms.max() < _SAFE_NORMS[1]:
            y, y_norm = normalise(batch.y)
            scale, spread = (value.expand(len(y), -1) for value in (1 / norms, norms))
            return Problem(Dictionary(operator, norms), 1, y, None, scale, y_norm, spread, *parts)
    return Problem.of(Dictionary.of(operator, batch.y), batch, 1, *parts)
