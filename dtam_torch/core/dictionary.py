"""`A` as a call uses it: with its column norms and, where that pays, its Gram matrix."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..operators import Dense, Operator
from .precision import widest
from .scaling import divide, normalise


@dataclass(frozen=True)
class Dictionary:
    """What every sample of a call shares. It is rebuilt for each call, so it is never stale.

    With a `ridge` λ the columns are those of `[A; √λ diag(‖aⱼ‖)]`. The norms and the Gram matrix
    are of these whole columns, and `operator` is their first `m` rows.

    Attributes:
        operator: `A`. A stored matrix has had its columns scaled to unit norm.
        norms: `(n,)`, or `(B, n)` with a matrix per sample: the norms of the user's columns.
        gram: `(n + 1, n + 1)`, where the batch is large enough to pay for it. The last row and
            column are zeros, which unused slots read.
    """

    operator: Operator
    norms: Tensor
    gram: Tensor | None = None
    ridge: float = 0.0

    @classmethod
    def of(
        cls,
        operator: Operator,
        y: Tensor,
        with_gram: bool = False,
        differentiable: bool = False,
        ridge: float = 0.0,
    ) -> "Dictionary":
        """Prepare `operator` for measurements of the dtype and device of `y`."""
        stretch = math.sqrt(1 + ridge)
        if isinstance(operator, Dense):
            matrix = operator.to_dense(y.dtype)
            atoms, norms = normalise(
                (matrix if differentiable else matrix.detach()).mT.contiguous()
            )
            if ridge:
                atoms, norms = atoms / stretch, norms * stretch
            gram = _gram_with_a_spare_column(atoms, penalty_of(ridge)) if with_gram else None
            return cls(Dense(atoms.mT), norms, gram, ridge)
        norms = column_norms(operator, y.real.new_ones(operator.shape[0]))
        if not norms.isfinite().all():
            column = int((~norms.isfinite()).nonzero()[0])
            raise ValueError(f"A must be finite, but its column {column} has norm {norms[column]}")
        return cls(operator, norms * stretch, ridge=ridge)

    def share_kept(self, mask: Tensor) -> Tensor:
        """The share of each column's norm that is left by a `mask (B, m)` of ones and zeros."""
        share = column_norms(self.operator, mask)
        share = share if isinstance(self.operator, Dense) else divide(share, self.norms)
        share = share * math.sqrt(1 + self.ridge) if self.ridge else share
        # Scaling up the round-off that a mask leaves of a column would invent an atom.
        return share.masked_fill(share.square() <= torch.finfo(mask.dtype).eps, 0)


def penalty_of(ridge: float) -> float:
    """The share of a unit column's energy that lies in the row that a `ridge` adds to it."""
    return ridge / (1 + ridge)


def column_norms(operator: Operator, weights: Tensor) -> Tensor:
    """The norms over the rows that `weights (..., m)` marks, `(..., n)`."""
    energy = operator.column_energy(weights)
    limits = torch.finfo(energy.dtype)
    if not isinstance(operator, Dense) and not limits.tiny / limits.eps < energy.max() < limits.max:
        # Squares leave the range of float32 long before the entries do.
        wide = widest(weights)
        if wide.dtype == torch.float64:
            energy = operator.column_energy(wide)
        elif operator.adjoint(weights).any():
            raise ValueError(
                f"the squares of the entries of A leave the range of float32, and {weights.device} "
                "has no float64; scale A so that its columns have norms nearer to 1"
            )
    # The fill also stops the root's infinite slope at zero.
    return energy.masked_fill(energy <= 0, 0).sqrt().to(weights.dtype)


def _gram_with_a_spare_column(atoms: Tensor, penalty: float) -> Tensor:
    padded = torch.nn.functional.pad(atoms, (0, 0, 0, 1))
    gram = padded.conj() @ padded.mT
    if penalty:
        gram.diagonal()[:-1] += penalty
    return gram
