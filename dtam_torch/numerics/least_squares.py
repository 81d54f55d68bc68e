"""Batched least squares on a few columns."""

import torch
from torch import Tensor

# Round-off that the Gram matrix amplifies by less than about this is left alone.
HARMLESS = 10
# Squared pivots and residuals below this many eps are mostly round-off of the Gram matrix.
DOUBT = 1000


def dependence_threshold(dtype: torch.dtype) -> float:
    """A unit column this close to the span of the earlier ones counts as dependent."""
    return torch.finfo(dtype).eps ** (2 / 3)


def cholesky_solve(factor: Tensor, rhs: Tensor) -> Tensor:
    """Solve `L Lᴴ x = rhs` for `L (B, w, w)` and `rhs (B, w)`."""
    half = torch.linalg.solve_triangular(factor, rhs[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True)[..., 0]


def orthogonal_least_squares(atoms: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Fit `y (B, m)` by unit or zero `atoms (B, w, m)`: which were used, and their values.

    `lstsq` is unreliable on deficient rank, so it is given the independent atoms only.
    """
    used = independent(atoms, dependence_threshold(atoms.dtype))
    rhs = torch.nn.functional.pad(y, (0, atoms.shape[1]))[..., None]
    values = torch.linalg.lstsq(full_rank_columns(atoms, used), rhs, driver="gels").solution
    return used, values[..., 0] * used


def full_rank_columns(atoms: Tensor, used: Tensor) -> Tensor:
    """`(B, m + w, w)`: the used atoms as columns, and each other one on a spare row of its own."""
    spare_rows = torch.diag_embed((~used).to(atoms.dtype))
    return torch.cat([atoms * used[..., None], spare_rows], dim=-1).mT


def independent(atoms: Tensor, threshold: float) -> Tensor:
    """Which `atoms (B, w, m)` lie further than `threshold` from the span of the earlier ones."""
    used = (atoms != 0).any(-1)
    triangle = torch.linalg.qr(full_rank_columns(atoms, used), mode="r").R
    if (triangle.diagonal(dim1=-2, dim2=-1).abs() > threshold).all():
        return used
    # After one dependent column the diagonal of R misleads, so take the columns in turn.
    basis = torch.zeros_like(atoms)
    for slot in range(atoms.shape[1]):
        rest, earlier = atoms[:, slot : slot + 1], basis[:, :slot]
        for _ in range(2):
            rest = rest - (rest @ earlier.mH) @ earlier
        length = torch.linalg.vector_norm(rest[:, 0], dim=-1, keepdim=True)
        used[:, slot] = length[:, 0] > threshold
        basis[:, slot] = torch.where(length > threshold, rest[:, 0] / length, 0)
    return used
