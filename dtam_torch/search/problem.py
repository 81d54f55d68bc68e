"""The samples that are being searched, scaled to unit norm and unit columns, and fits to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.batch import Batch, select_rows
from ..core.checks import check_finite
from ..core.dictionary import Dictionary
from ..core.forking import cached_property
from ..core.internals import in_transform
from ..core.problem import Problem
from ..core.scaling import divide, normalise, solve_round_off
from ..engine.plan import chunk_size, parts_for
from ..operators import Dense, Operator
from ..operators.arrays import squared_magnitude
from ..steps.matrix_free import MatrixFree
from .arguments import Request
from .message_passing.spectrum import Spectra, Spectrum
from .structure import Structure, packed

# Norms whose squares, and those of their round-off, float32 can hold.
_SAFE_NORMS = (1e-12, 1e12)


class Gains(NamedTuple):
    """What one move would do to the squared residual of a least-squares fit.

    Attributes:
        inflation: `(B, w)`, each fitted entry's variance under noise of variance 1. Dropping its
            column would raise the residual by the entry's square over this.
        exchange: `(B, w)`, the fall from each column's best exchange; minus infinity if none.
        addition: `(B,)`, the largest fall from adding a column.
    """

    inflation: Tensor
    exchange: Tensor
    addition: Tensor


class Posterior(NamedTuple):
    """Of a posterior mean, each `(B,)`: its expected squared relative `error`, and the squared
    residual that it would leave on measurements that it has not seen."""

    error: Tensor
    prediction: Tensor


@dataclass(frozen=True)
class SparseFit:
    """An estimate of each sample's `x`.

    Attributes:
        support: `(B, w)`, shared by a sample's snapshots.
        values: `(B, L, w)`, zero in unused slots.
        residual_norm: `(B,)`.
        iterations: `(B,)`, those of DTAM that were spent on it.
        statistics: whatever its method has found out about it along the way.
    """

    support: Tensor
    values: Tensor
    residual_norm: Tensor
    iterations: Tensor
    statistics: Gains | Posterior | None = None

    @property
    def misfit(self) -> Tensor:
        return self.residual_norm.square()

    @cached_property
    def energy(self) -> Tensor:
        """The squared size of each column's entries, `(B, w)`."""
        squares = squared_magnitude(self.values)
        return squares[:, 0] if squares.shape[1] == 1 else squares.sum(1)

    def select(self, samples: Tensor) -> "SparseFit":
        """The fits of these `samples`, which are in ascending order."""
        if len(samples) == len(self.support):
            return self
        known = self.statistics and type(self.statistics)(*(t[samples] for t in self.statistics))
        return replace(select_rows(self, samples), statistics=known)

    def updated(self, samples: Tensor, other: "SparseFit") -> "SparseFit":
        """This fit with `other` in the places of the `samples`, which are in ascending order."""
        if len(samples) in (0, len(self.support)):
            return other if len(samples) else self
        width = max(self.support.shape[-1], other.support.shape[-1])
        pairs = zip(self._widened(width), other._widened(width), strict=True)
        support, values, norm, spent = (old.index_copy(0, samples, new) for old, new in pairs)
        mine, theirs, gains = self.statistics, other.statistics, None
        same = self.support.shape[-1] == other.support.shape[-1]
        if same and isinstance(mine, Gains) and isinstance(theirs, Gains):
            gains = Gains(*(a.index_copy(0, samples, b) for a, b in zip(mine, theirs, strict=True)))
        return SparseFit(support, values, norm, spent, gains)

    def trimmed(self) -> "SparseFit":
        """The fit without the trailing slots that no sample uses."""
        used = (self.support != supports.EMPTY).any(0).nonzero()
        width = int(used[-1]) + 1 if len(used) else 1
        if width == self.support.shape[-1]:
            return self
        support, values = self.support[:, :width], self.values[..., :width]
        return SparseFit(support, values, self.residual_norm, self.iterations)

    def _widened(self, width: int) -> Sequence[Tensor]:
        values = pad(self.values, (0, width - self.support.shape[-1]))
        return supports.widen(self.support, width), values, self.residual_norm, self.iterations


@dataclass(frozen=True)
class SearchTask:
    """`B` samples, each of unit norm over all its snapshots.

    Attributes:
        problem: the `B·L` rows.
        k: the most units, or None if that is to be found.
        noise: `(B,)`, the variance of one real number of the noise, where the user gave it.
        bands: `(n,)` labels from 0 up, for a compressible signal only.
        places: `(B,)`, where the samples stand in the task that they were selected from.
        coherent: whether these samples' columns are alike enough to mislead a greedy choice.
        request: the samples as the user gave them, unless they have been selected from.
    """

    problem: Problem
    structure: Structure
    k: int | None
    noise: Tensor | None
    bands: Tensor | None
    places: Tensor
    coherent: bool = False
    request: Request | None = None
    spectra: Spectra = field(default_factory=Spectra)

    @classmethod
    def of(cls, request: Request) -> "SearchTask":
        """Scale the samples. Invalid ones become zero."""
        structure, problem = request.structure, _scaled(request.operator, request.batch)
        norm = problem.y_norm
        if structure.snapshots > 1:
            shares, norm = normalise(norm.view(-1, structure.snapshots))
            y = problem.y * shares.view(-1, 1)
            problem = replace(problem, y=y, y_norm=structure.repeat(norm))
        noise, parts = None, 1 + problem.y.is_complex()
        if request.sigma is not None:
            noise = divide(request.sigma, norm).clamp(max=1e6).square() / parts
        places = torch.arange(len(norm), device=norm.device)
        return cls(problem, structure, request.k, noise, request.bands, places, request=request)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def operator(self) -> Operator:
        return self.problem.dictionary.operator

    @property
    def shared(self) -> bool:
        """Whether one stored matrix serves every sample whole."""
        stored = isinstance(self.operator, Dense) and not self.operator.batch_shape
        return stored and self.problem.mask is None

    @property
    def spectrum(self) -> Spectrum | None:
        """None where it would take too long to find."""
        return self.spectra.of(self.problem, self.structure.rows(self.places))

    @property
    def chooses_size(self) -> bool:
        """A known `k` promises the least residual, unless a known noise says when to stop."""
        return self.k is None or self.noise is not None

    @property
    def numbers(self) -> float:
        """How many real numbers a row of `A`, or a column, stands for in one sample."""
        return (1 + self.problem.y.is_complex()) * self.structure.snapshots * self.structure.copies

    @cached_property
    def rows(self) -> Tensor:
        """How many rows of `A` each sample has measured, `(B,)`."""
        y, mask = self.problem.y, self.problem.mask
        if mask is None:
            return y.real.new_full((len(self),), y.shape[-1])
        return self.structure.total(mask.sum(-1)) / self.structure.snapshots

    @property
    def dtype(self) -> torch.dtype:
        return self.problem.y.dtype

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    @property
    def exact(self) -> float:
        """The misfit up to which a fit leaves only round-off, so that no search could better it."""
        return solve_round_off(self.dtype) ** 2

    @property
    def chunk_size(self) -> int:
        """How many samples any stage can take at once."""
        m, n = self.operator.shape
        entries = 50 * (m + n)
        if isinstance(self.operator, Dense):
            plain = self.k is not None and self.structure.labels is None
            entries += 4 * m * (self.k or 0) if plain else 2 * m * min(m, n)
            entries += 0 if self.shared else 12 * m * n
        return chunk_size(self.problem.y, entries * self.structure.snapshots)

    def everyone(self) -> Tensor:
        """The indices of all the samples."""
        return torch.arange(len(self), device=self.places.device)

    def select(self, samples: Tensor) -> "SearchTask":
        """The task of these `samples`, which are in ascending order."""
        if len(samples) == len(self):
            return self
        return replace(
            self,
            problem=self.problem.select(self.structure.rows(samples)),
            noise=None if self.noise is None else self.noise[samples],
            places=self.places[samples],
            request=None,
        )

    def by_value(self, values: Tensor, solve: Callable[[Tensor, int], SparseFit]) -> SparseFit:
        """`solve(samples, value)` for each of the distinct `values (B,)`, put together."""
        distinct = [int(value) for value in values.unique()]  # `tolist` fails under torch.func.
        if len(distinct) == 1:
            return solve(self.everyone(), distinct[0])
        fit = self.empty_fit()
        for value in distinct:
            samples = (values == value).nonzero()[:, 0]
            fit = fit.updated(samples, solve(samples, value))
        return fit

    def sized(self, width: int) -> Problem:
        """The problem, with the parts that suit supports of `width` columns."""
        projection, relaxation = parts_for(self.operator, width)
        return replace(self.problem, projection=projection, relaxation=relaxation)

    def norms_on(self, support: Tensor) -> Tensor:
        """The norms of the user's columns on a `support (B, w)`: `(B, L, w)`, for any in a gap."""
        norms = self.problem.column_norms.gather(-1, self.structure.repeat(support).clamp(min=0))
        return norms.view(len(self), -1, support.shape[-1])

    def x(self, fit: SparseFit) -> Tensor:
        """The fit's `x`, `(B·L, n)`."""
        support = self.structure.repeat(fit.support)
        return supports.scatter(fit.values.flatten(0, 1), support, self.problem.n)

    def residual(self, fit: SparseFit) -> Tensor:
        """`y − Ax`, `(B·L, m)`."""
        support = self.structure.repeat(fit.support)
        return self.problem.y - self.problem.measure_on(support, fit.values.flatten(0, 1))

    def empty_fit(self) -> SparseFit:
        """`x = 0`."""
        y, zeros = self.problem.y, torch.zeros_like(self.places)
        norm = (self.problem.y_norm[:: self.structure.snapshots] > 0).to(y.real.dtype)
        values = y.new_zeros(len(self), self.structure.snapshots, 1)
        return SparseFit(zeros[:, None] + supports.EMPTY, values, norm, zeros)

    def fit_of(self, x: Tensor, residual: Tensor | None = None) -> SparseFit:
        """The fit whose rows are `x (B·L, n)`."""
        support = packed(x != 0 if self.structure.snapshots == 1 else self._used(x))
        values = supports.gather(x, self.structure.repeat(support))
        residual = self.problem.y - self.problem.measure(x) if residual is None else residual
        norm = torch.linalg.vector_norm(residual.reshape(len(self), -1), dim=-1)
        shape = (len(self), self.structure.snapshots, -1)
        return SparseFit(support, values.view(shape), norm, torch.zeros_like(self.places))

    def fit_on(self, units: Tensor, near: Tensor | None = None) -> SparseFit:
        """Least squares on the `units (B, u)`, less any columns that it would make negative."""
        support = self.structure.repeat(self.structure.columns(supports.compact(units)))
        problem = self.sized(support.shape[-1])
        if not isinstance(self.operator, Dense) and not self.coherent and near is not None:
            # A few products finish a fit from near by, where each column would cost one.
            problem = replace(problem, projection=MatrixFree())
        state = problem.projection.fit(problem, support, near)
        x, support, residual = state.x, state.support, state.residual
        while self.structure.nonneg and len(rows := (x < 0).any(-1).nonzero()[:, 0]):
            support = support.masked_fill(supports.gather(x, support) <= 0, supports.EMPTY)
            state = problem.projection.fit(problem.select(rows), support[rows], x[rows])
            x, residual = (
                x.index_copy(0, rows, state.x),
                residual.index_copy(0, rows, state.residual),
            )
        return self.fit_of(x, residual)

    def _used(self, x: Tensor) -> Tensor:
        return (x != 0).view(len(self), self.structure.snapshots, -1).any(1)


def column_lengths(matrix: Tensor) -> Tensor:
    """The norms `(n,)` of a matrix's columns, unguarded against overflow."""
    if matrix.is_cpu and not matrix.is_complex() and not in_transform():
        # NumPy does this in one pass, where torch makes a copy.
        values = matrix.numpy(force=True)
        return torch.from_numpy(np.einsum("ij,ij->j", values, values)).sqrt()
    return torch.linalg.vecdot(matrix, matrix, dim=0).real.sqrt()


def _scaled(operator: Operator, batch: Batch) -> Problem:
    """`Problem.of`, in fewer passes over `A` and `y` where their norms are of ordinary size."""
    parts = parts_for(operator, 1)
    if isinstance(operator, Dense) and not operator.batch_shape and batch.mask is None:
        matrix, y_norm = operator.matrix, torch.linalg.vector_norm(batch.y, dim=-1)
        norms, zero = column_lengths(matrix), y_norm == 0
        least, most = torch.cat([norms, y_norm.masked_fill(zero, 1)]).aminmax()
        if _SAFE_NORMS[0] < least and most < _SAFE_NORMS[1] and not batch.y[zero].any():
            y, spread = divide(batch.y, y_norm[:, None]), norms.expand(len(batch), -1)
            if len(y) > len(matrix) // 8:
                dictionary = Dictionary(Dense((matrix / norms).mT.contiguous().mT), norms)
                return Problem(dictionary, 1, y, None, None, y_norm, spread, *parts)
            # Unit columns would cost a copy of A, which takes as long as DTAM does on one sample.
            scale = (1 / norms).expand(len(y), -1)
            return Problem(Dictionary(operator, norms), 1, y, None, scale, y_norm, spread, *parts)
    if isinstance(operator, Dense):
        check_finite("A", operator.matrix)
    return Problem.of(Dictionary.of(operator, batch.y), batch, 1, *parts)
