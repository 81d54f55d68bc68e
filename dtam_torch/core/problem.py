"""The problem that the layers see: unit columns, unit measurements, a flat batch."""

from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from ..operators import Dense, Operator
from . import supports
from .batch import Batch, select_rows
from .scaling import divide, normalise
from .state import State


@dataclass(frozen=True)
class Dictionary:
    """What every sample of a call shares. It is rebuilt for each call, so it is never stale.

    Attributes:
        operator: `A`. A stored matrix has had its columns scaled to unit norm.
        norms: `(n,)`, or `(B, n)` with a matrix per sample: the norms of the user's columns.
        gram: `(n + 1, n + 1)`, where the batch is large enough to pay for it. The last row and
            column are zeros, which unused slots read.
    """

    operator: Operator
    norms: Tensor
    gram: Tensor | None = None

    @classmethod
    def of(cls, operator: Operator, y: Tensor, with_gram: bool = False) -> "Dictionary":
        """Prepare `operator` for measurements of the dtype and device of `y`."""
        if isinstance(operator, Dense):
            atoms, norms = normalise(operator.to_dense(y.dtype).detach().mT.contiguous())
            gram = _gram_with_a_spare_column(atoms) if with_gram else None
            return cls(Dense(atoms.mT), norms, gram)
        norms = _column_norms(operator, y.real.new_ones(operator.shape[0]))
        if not norms.isfinite().all():
            column = int((~norms.isfinite()).nonzero()[0])
            raise ValueError(f"A must be finite, but its column {column} has norm {norms[column]}")
        return cls(operator, norms)


@dataclass(frozen=True)
class Problem:
    """`B` sparse recovery problems, scaled so that each `y` and each column has norm 1 (or 0).

    Attributes:
        y: `(B, m)`, zero where a measurement is missing.
        mask: `(B, m)` of ones and zeros, or None.
        column_scale: `(B, n)`, what is left to make the dictionary's columns unit, or None.
        y_norm: `(B,)`, the norm of the user's `y`.
        column_norms: `(B, n)`, the norms of the user's columns over the measured rows.
        correlation: `(B, n)`, `Aᴴy`, where the dictionary has a Gram matrix.
        backend: "torch" or "reference".
        matrix_free: whether supports are too large to factorise.
        rough: whether a growing support may be fitted roughly, as the loop refits at the end.
    """

    dictionary: Dictionary
    k: int
    y: Tensor
    mask: Tensor | None
    column_scale: Tensor | None
    y_norm: Tensor
    column_norms: Tensor
    backend: str = "torch"
    matrix_free: bool = False
    rough: bool = False
    correlation: Tensor | None = None

    @classmethod
    def of(
        cls, dictionary: Dictionary, batch: Batch, k: int, backend: str, matrix_free: bool
    ) -> "Problem":
        """Scale a batch. Invalid samples become zero."""
        y, y_norm = normalise(batch.measured()[0].detach())
        norms = dictionary.norms.expand(len(y), -1)
        # The norms that the operator's own columns still have.
        remaining = None if isinstance(dictionary.operator, Dense) else norms
        mask = None if batch.mask is None else batch.mask.to(y.real.dtype)
        if mask is not None:
            share = _column_norms(dictionary.operator, mask)
            share = share if remaining is None else divide(share, remaining)
            # Scaling up the round-off that a mask leaves of a column would invent an atom.
            kept = share.masked_fill(share.square() <= torch.finfo(y.dtype).eps, 0)
            norms, remaining = norms * kept, kept if remaining is None else remaining * kept
        scale = None if remaining is None else divide((remaining > 0).to(norms.dtype), remaining)
        problem = cls(dictionary, k, y, mask, scale, y_norm, norms, backend, matrix_free)
        if dictionary.gram is None:
            return problem
        return replace(problem, correlation=problem.correlate(y))

    @property
    def n(self) -> int:
        """The number of columns."""
        return self.dictionary.operator.shape[1]

    def select(self, rows: Tensor) -> "Problem":
        """The problems at the indices `rows`."""
        operator = self.dictionary.operator
        if self.column_norms.stride(0) == 0:  # Shared norms stay one row in memory.
            problem = select_rows(replace(self, column_norms=self.y_norm), rows)
            problem = replace(problem, column_norms=self.column_norms[:1].expand(len(rows), -1))
        else:
            problem = select_rows(self, rows)
        if not operator.batch_shape:
            return problem
        own = Dictionary(Dense(operator.to_dense().mT[rows].mT), self.dictionary.norms[rows])
        return replace(problem, dictionary=own)

    def measure(self, x: Tensor) -> Tensor:
        """`A x`: `(B, n) -> (B, m)`."""
        y = self.dictionary.operator(x if self.column_scale is None else x * self.column_scale)
        return y if self.mask is None else y * self.mask

    def correlate(self, residual: Tensor) -> Tensor:
        """`Aᴴ r`: `(B, m) -> (B, n)`, for an `r` that is zero where measurements are missing."""
        x = self.dictionary.operator.adjoint(residual)
        return x if self.column_scale is None else x * self.column_scale

    def measure_on(self, support: Tensor, values: Tensor) -> Tensor:
        """`A_S v`: `(B, w) -> (B, m)`."""
        operator = self.dictionary.operator
        stored = isinstance(operator, Dense) and not operator.batch_shape
        if not stored or not supports.worth_combining(values.dtype, support, self.n):
            return self.measure(supports.scatter(values, support, self.n))
        if self.column_scale is not None:
            values = values * supports.gather(self.column_scale, support)
        y = supports.combine_rows(operator.to_dense().mT, support, values)
        return y if self.mask is None else y * self.mask

    def gradient(self, state: State) -> Tensor:
        """`Aᴴ(y − Ax)`, `(B, n)`, by the cheapest route."""
        if state.gradient is not None:
            return state.gradient
        gram, support = self.dictionary.gram, state.support
        if gram is None or not supports.worth_combining(gram.dtype, support, self.y.shape[-1]):
            return self.correlate(state.residual)
        explained = supports.combine_rows(gram, support, -supports.gather(state.x, support))
        return explained[:, :-1].add_(cast(Tensor, self.correlation))

    def misfit(self, support: Tensor, values: Tensor, gram: Tensor | None) -> Tensor:
        """`A_Sᴴ(y − A_S v)`, `(B, w)`. `gram` is that of the support, if it is at hand."""
        if self.correlation is None or gram is None:
            return self.correlate_on(support, self.y - self.measure_on(support, values))
        return supports.gather(self.correlation, support) - (values[:, None] @ gram.mT)[:, 0]

    def correlate_on(self, support: Tensor, residual: Tensor) -> Tensor:
        """`A_Sᴴ r`: `(B, m) -> (B, w)`."""
        return supports.gather(self.correlate(residual), support)

    def gram_times(self, support: Tensor, values: Tensor) -> Tensor:
        """`A_Sᴴ A_S v`, `(B, w)`, without forming the matrix."""
        return self.correlate_on(support, self.measure_on(support, values))

    def atoms(self, support: Tensor) -> Tensor:
        """The columns on a support, as rows: `(B, w, m)`, zero in unused slots."""
        atoms = self.dictionary.operator.columns(support.clamp(min=0), self.y.dtype).mT
        if self.column_scale is None:
            atoms = atoms * (support != supports.EMPTY)[..., None]
        else:
            atoms = atoms * supports.gather(self.column_scale, support)[..., None]
        return atoms if self.mask is None else atoms * self.mask[:, None]

    def gram(self, support: Tensor) -> Tensor:
        """`A_Sᴴ A_S`, `(B, w, w)`, with the identity in unused slots."""
        gram = self.gram_rows(support, support)
        gram.diagonal(dim1=-2, dim2=-1).add_(support == supports.EMPTY)
        return gram

    def gram_rows(self, rows: Tensor, support: Tensor) -> Tensor:
        """`A_Rᴴ A_S` for the columns `rows (B, d)`: `(B, d, w)`, with zeros in unused slots."""
        if self.dictionary.gram is None:
            atoms = self.atoms(support)
            return (atoms if rows is support else self.atoms(rows)).conj() @ atoms.mT
        down, across = (s.masked_fill(s == supports.EMPTY, self.n).int() for s in (rows, support))
        flat = torch.add(across[:, None, :], down[:, :, None], alpha=len(self.dictionary.gram))
        return self.dictionary.gram.view(-1).index_select(0, flat.view(-1)).view(flat.shape)

    def to_user_scale(self, x: Tensor) -> Tensor:
        """Undo the scaling of `x (B, n)`."""
        return divide(x * self.y_norm[:, None], self.column_norms)


def _gram_with_a_spare_column(atoms: Tensor) -> Tensor:
    padded = torch.nn.functional.pad(atoms, (0, 0, 0, 1))
    return padded.conj() @ padded.mT


def _column_norms(operator: Operator, weights: Tensor) -> Tensor:
    """The norms over the rows that `weights (..., m)` marks, `(..., n)`."""
    energy = operator.column_energy(weights)
    limits = torch.finfo(energy.dtype)
    if not isinstance(operator, Dense) and not limits.tiny / limits.eps < energy.max() < limits.max:
        # Squares leave the range of float32 long before the entries do.
        energy = operator.column_energy(weights.double())
    return energy.clamp(min=0).sqrt().to(weights.dtype)
