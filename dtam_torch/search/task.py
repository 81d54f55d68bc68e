"""The samples that are being searched, scaled to unit norm and unit columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.checks import check_finite
from ..core.dictionary import Dictionary
from ..core.forking import cached_property
from ..core.internals import in_transform
from ..core.problem import Problem
from ..core.scaling import divide, normalise, solve_round_off
from ..engine.plan import chunk_size, parts_for
from ..operators import Dense, Operator
from ..steps.matrix_free import MatrixFree
from .arguments import Request
from .fit import SparseFit
from .message_passing.spectrum import Spectra, Spectrum
from .structure import Structure, packed

# Norms whose squares, and those of their round-off, float32 can hold.
_SAFE_NORMS = (1e-12, 1e12)


@dataclass(frozen=True)
class SearchTask:
    """`B` samples, each of unit norm over all its snapshots.

    Attributes:
        problem: the `B·L` rows.
        k: the most units, or None if that is to be found.
        noise: `(B,)`, the variance of one real number of the noise, where the user gave it.
        bands: `(n,)` labels from 0 up, for a compressible signal only.
        places: `(B,)`, where the samples stand in the task that they were selected from.
        coherent: whether these samples' columns are correlated enough to mislead a greedy choice.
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
        return self.places.shape[0]

    @property
    def operator(self) -> Operator:
        return self.problem.dictionary.operator

    @property
    def shared(self) -> bool:
        """Whether all samples have one stored matrix, and no mask."""
        stored = isinstance(self.operator, Dense) and not self.operator.batch_shape
        return stored and self.problem.mask is None

    @property
    def spectrum(self) -> Spectrum | None:
        """`A` with orthogonal rows, or None if that would take too long to compute."""
        return self.spectra.of(self.problem, self.structure.rows(self.places))

    @property
    def chooses_size(self) -> bool:
        """Whether the search chooses how many units to keep. Otherwise it fits `k`."""
        return self.k is None or self.noise is not None

    @property
    def numbers(self) -> float:
        """How many real numbers of a sample belong to one row, or one column, of `A`."""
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
        """The misfit up to which a fit is exact, apart from round-off."""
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

    def indices(self) -> Tensor:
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
            return solve(self.indices(), distinct[0])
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
        """The user's column norms on a `support (B, w)`: `(B·L, w)`, arbitrary in unused slots."""
        norms, index = self.problem.column_norms, self.structure.repeat(support).clamp(min=0)
        if norms.stride(0):
            return norms.gather(-1, index)
        return norms[0].index_select(0, index.flatten()).view(index.shape)  # Several times as fast.

    def x(self, fit: SparseFit) -> Tensor:
        """The fit's `x`, `(B·L, n)`."""
        return supports.scatter(fit.values, self.structure.repeat(fit.support), self.problem.n)

    def residual(self, fit: SparseFit) -> Tensor:
        """`y − Ax`, `(B·L, m)`."""
        support = self.structure.repeat(fit.support)
        return self.problem.y - self.problem.measure_on(support, fit.values)

    def empty_fit(self) -> SparseFit:
        """`x = 0`."""
        y, zeros = self.problem.y, torch.zeros_like(self.places)
        misfit = (self.problem.y_norm[:: self.structure.snapshots] > 0).to(y.real.dtype)
        return SparseFit(zeros[:, None] + supports.EMPTY, y.new_zeros(len(y), 1), misfit, zeros)

    def fit_of(self, x: Tensor, residual: Tensor | None = None) -> SparseFit:
        """The fit whose rows are `x (B·L, n)`."""
        support = packed(self.structure.total(x != 0).bool())
        values = supports.gather(x, self.structure.repeat(support))
        residual = self.problem.y - self.problem.measure(x) if residual is None else residual
        norm = torch.linalg.vector_norm(residual.reshape(len(self), -1), dim=-1)
        return SparseFit(support, values, norm.square(), torch.zeros_like(self.places))

    def fit_on(self, units: Tensor, near: Tensor | None = None) -> SparseFit:
        """Least squares on the `units (B, u)`, less any columns that it would make negative."""
        support = self.structure.repeat(self.structure.columns(supports.compact(units)))
        problem = replace(self.sized(support.shape[-1]), nonneg=self.structure.nonneg)
        if not isinstance(self.operator, Dense) and not self.coherent and near is not None:
            # Conjugate gradients from `near` take a few products. Each column would cost one.
            problem = replace(problem, projection=MatrixFree())
        state = problem.without_negatives(problem.projection.fit(problem, support, near))
        return self.fit_of(state.x, state.residual)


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
            # Normalising the columns would copy A, which takes as long as DTAM on one sample.
            scale = (1 / norms).expand(len(y), -1)
            return Problem(Dictionary(operator, norms), 1, y, None, scale, y_norm, spread, *parts)
    if isinstance(operator, Dense):
        check_finite("A", operator.matrix)
    return Problem.of(Dictionary.of(operator, batch.y), batch, 1, *parts)
