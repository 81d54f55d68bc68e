"""`A` as a call uses it: with its column norms and, for a large batch, its Gram matrix."""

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
    are of these augmented columns, and `operator` is their first `m` rows.

    Attributes:
        operator: `A`. A stored matrix has had its columns scaled to unit norm.
        norms: `(n,)`, or `(B, n)` with a matrix per sample: the norms of the user's columns.
        gram: `(n + 1, n + 1)`, if the batch is large enough that it saves time. The last row and
            column are zeros, for the unused slots of a support.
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
            gram = _padded_gram(atoms, penalty_of(ridge)) if with_gram else None
            return cls(Dense(atoms.mT), norms, gram, ridge)
        norms = column_norms(operator, y.real.new_ones(operator.shape[0]))
        if not norms.isfinite().all():
            column = int((~norms.isfinite()).nonzero()[0])
            raise ValueError(f"A must be finite, but its column {column} has norm {norms[column]}")
        return cls(operator, norms * stretch, ridge=ridge)

    def measured_fraction(self, mask: Tensor) -> Tensor:
        """`‖mask ∘ aⱼ‖ / ‖aⱼ‖`, `(B, n)`, for a `mask (B, m)` of ones and zeros."""
        ratio = column_norms(self.operator, mask)
        ratio = ratio if isinstance(self.operator, Dense) else divide(ratio, self.norms)
        ratio = ratio * math.sqrt(1 + self.ridge) if self.ridge else ratio
        # A column of which only round-off is left counts as zero, and is not normalised.
        return ratio.masked_fill(ratio.square() <= torch.finfo(mask.dtype).eps, 0)


def penalty_of(ridge: float) -> float:
    """`λ / (1 + λ)`: what a `ridge` λ adds to the diagonal of the unit columns' Gram matrix."""
    return ridge / (1 + ridge)


def column_norms(operator: Operator, weights: Tensor) -> Tensor:
    """The norms over the rows that `weights (..., m)` marks, `(..., n)`."""
    energy = operator.column_energy(weights)
    limits = torch.finfo(energy.dtype)
    if not isinstance(operator, Dense) and not limits.tiny / limits.eps < energy.max() < limits.max:
        # The squares can overflow or underflow float32 although the entries do not.
        wide = widest(weights)
        if wide.dtype == torch.float64:
            energy = operator.column_energy(wide)
        elif operator.adjoint(weights).any():
            raise ValueError(
                f"the squares of the entries of A leave the range of float32, and {weights.device} "
                "has no float64; scale A so that its columns have norms nearer to 1"
            )
    # The fill also masks the infinite derivative of the square root at zero.
    return energy.masked_fill(energy <= 0, 0).sqrt().to(weights.dtype)


def _padded_gram(atoms: Tensor, penalty: float) -> Tensor:
    padded = torch.nn.functional.pad(atoms, (0, 0, 0, 1))
    gram = padded.conj() @ padded.mT
    if penalty:
        # The ONNX exporter cannot write to the view that `diagonal` returns.
        places = torch.arange(len(atoms), device=gram.device)
        gram[places, places] += penalty
    return gram
