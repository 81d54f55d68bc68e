"""Batched least squares on a few columns."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ..core.batch import select_rows

# A fit is not refined if its Gram matrix amplifies round-off by less than about this factor.
HARMLESS_AMPLIFICATION = 10
# Squared pivots and residuals below this many eps are mostly round-off of the Gram matrix.
GRAM_ROUND_OFF = 1000


def dependence_threshold(dtype: torch.dtype) -> float:
    """A unit column this close to the span of the earlier ones counts as dependent."""
    return torch.finfo(dtype).eps ** (2 / 3)


def cholesky(gram: Tensor) -> tuple[Tensor, Tensor]:
    """`L (B, w, w)`, and the index `(B,)` of the first pivot that failed, counted from 1, or 0."""
    try:
        lower, failed = torch.linalg.cholesky_ex(gram)
    except RuntimeError:
        if not gram.is_complex():
            raise
        lower, failed = torch.linalg.cholesky_ex(_as_real(gram))
        return torch.complex(lower[..., ::2, ::2], lower[..., 1::2, ::2]), (failed + 1) // 2
    return lower, failed


def solve_triangular(triangle: Tensor, rhs: Tensor, upper: bool) -> Tensor:
    """Solve for `rhs (..., w, d)`. The diagonal of `triangle (..., w, w)` is real."""
    try:
        return torch.linalg.solve_triangular(triangle, rhs, upper=upper)
    except RuntimeError:
        if not triangle.is_complex():
            raise
        parts = solve_triangular(_as_real(triangle), _as_real(rhs)[..., ::2], upper)
        return torch.complex(parts[..., ::2, :], parts[..., 1::2, :])


def _as_real(matrix: Tensor) -> Tensor:
    """Each entry as a 2 × 2 block, for Apple's MPS, which factorises and solves only real ones."""
    a, b = matrix.resolve_conj().real, matrix.resolve_conj().imag
    blocks = torch.stack([torch.stack([a, -b], -1), torch.stack([b, a], -1)], -3)
    return blocks.flatten(-4, -3).flatten(-2)


def cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve `L Lᴴ x = rhs` for `L (B, w, w)` and `rhs (B, w)` or `(B, w, p)`."""
    if rhs.ndim < factor.ndim:
        return cholesky_solve(factor, rhs[..., None])[..., 0]
    return solve_triangular(factor.mH, solve_triangular(factor, rhs, upper=False), upper=True)


@dataclass(frozen=True)
class CholeskyFactor:
    """A `core.problem.Factor` in PyTorch: `lower (B, w, w)` and `least_pivot (B,)`."""

    lower: Tensor
    least_pivot: Tensor

    @classmethod
    def of(cls, gram: Tensor) -> Self:
        lower, failed = cholesky(gram)
        pivots = lower.detach().diagonal(dim1=-2, dim2=-1).real
        return cls(lower, pivots.amin(-1).masked_fill(failed != 0, 0))

    def select(self, rows: Tensor) -> Self:
        return select_rows(self, rows)

    def solve(self, rhs: Tensor) -> Tensor:
        return cholesky_solve(self.lower, rhs)

    def amplification(self, probe: Tensor) -> Tensor:
        half = solve_triangular(self.lower, probe[:, None], upper=False)
        return torch.linalg.vector_norm(half, dim=(1, 2)).square()

    def inverse_diagonal(self) -> Tensor:
        identity = torch.eye(self.lower.shape[-1], dtype=self.lower.dtype, device=self.lower.device)
        inverse = solve_triangular(self.lower, identity, upper=False)
        return torch.linalg.vecdot(inverse, inverse, dim=1).real


def orthogonal_least_squares(atoms: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Fit `y (B, m)` by unit or zero `atoms (B, w, m)`: which were used, and their values.

    `lstsq` is unreliable on deficient rank, so it is given the independent atoms only.
    """
    used = independent(atoms, dependence_threshold(atoms.dtype))
    rhs = torch.nn.functional.pad(y, (0, atoms.shape[1]))[..., None]
    values = torch.linalg.lstsq(full_rank_columns(atoms, used), rhs, driver="gels").solution
    return used, values[..., 0] * used


def full_rank_columns(atoms: Tensor, used: Tensor) -> Tensor:
    """`(B, m + w, w)`: the used atoms as columns. Each other column is 1 in an extra row."""
    spare_rows = torch.diag_embed((~used).to(atoms.dtype))
    return torch.cat([atoms * used[..., None], spare_rows], dim=-1).mT


def independent(atoms: Tensor, threshold: float) -> Tensor:
    """Which `atoms (B, w, m)` lie further than `threshold` from the span of the earlier ones."""
    used = (atoms != 0).any(-1)
    triangle = torch.linalg.qr(full_rank_columns(atoms, used), mode="r").R
    if (triangle.diagonal(dim1=-2, dim2=-1).abs() > threshold).all():
        return used
    # After one dependent column the diagonal of R is unreliable, so use Gram–Schmidt.
    basis = torch.zeros_like(atoms)
    for slot in range(atoms.shape[1]):
        rest, earlier = atoms[:, slot : slot + 1], basis[:, :slot]
        for _ in range(2):
            rest = rest - (rest @ earlier.mH) @ earlier
        length = torch.linalg.vector_norm(rest[:, 0], dim=-1, keepdim=True)
        used[:, slot] = length[:, 0] > threshold
        basis[:, slot] = torch.where(length > threshold, rest[:, 0] / length, 0)
    return used
