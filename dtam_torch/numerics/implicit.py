"""The derivatives of a least-squares fit whose value is already known.

The fit is written as a correction to the known values. Each function here returns that correction
with its value removed: zeros that carry the fit's derivatives.
"""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ..core.internals import in_forward_mode, in_transform, is_batched, weights_of
from ..core.precision import full_precision
from ..core.scaling import normalise, solve_round_off
from ..operators.arrays import LinearMap
from .conjugate_gradients import Map, conjugate_gradients
from .least_squares import CholeskyFactor, full_rank_columns, independent, solve_triangular


def is_differentiated(*tensors: Tensor) -> bool:
    """Whether any of the tensors is being differentiated, in reverse or in forward mode."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return True
    return has_tangent(tensors)


def has_tangent(tensors: Iterable[Tensor]) -> bool:
    """Whether any of the tensors is being differentiated in forward mode."""
    if not in_forward_mode():
        return False
    return any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def is_plain(tensor: Tensor) -> bool:
    """Whether `tensor` is neither differentiated nor inside a transform."""
    return not (in_transform() or is_batched(tensor) or is_differentiated(tensor))


def is_learned(module: nn.Module) -> bool:
    """Whether any tensor of `module` is being differentiated."""
    return is_differentiated(*weights_of(module), *module.buffers())


def derivative(value: Tensor) -> Tensor:
    """Zeros with the derivatives of `value`."""
    return value - value.detach()


def is_well_conditioned(least_pivot: Tensor) -> Tensor:
    """Whether the Cholesky factor of unit atoms' Gram matrix is accurate enough to use."""
    return least_pivot**4 > solve_round_off(least_pivot.dtype)


def fit_derivative(atoms: Tensor, used: Tensor, residual: Tensor) -> Tensor:
    """The correction for the `residual (B, m)` of a fit by the `used` unit `atoms (B, w, m)`."""
    gram = atoms.conj() @ atoms.mT + torch.diag_embed(~used)
    factor, misfit = CholeskyFactor.of(gram), (residual[:, None] @ atoms.mH)[:, 0]
    stable = is_well_conditioned(factor.least_pivot)
    if stable.all():
        return derivative(factor.solve(misfit))
    # A failed factor would put NaN into the backward pass, so factorise the others again.
    step = torch.zeros_like(misfit)
    step[stable] = CholeskyFactor.of(gram[stable]).solve(misfit[stable])
    step[~stable] = _orthogonal_fit(atoms[~stable], used[~stable], residual[~stable])
    return derivative(step)


def _orthogonal_fit(atoms: Tensor, used: Tensor, residual: Tensor) -> Tensor:
    """Least squares by QR. It is slow, as CUDA factorises one matrix at a time."""
    eps = torch.finfo(residual.dtype).eps
    basis, triangle = torch.linalg.qr(full_rank_columns(atoms, used))
    if (triangle.diagonal(dim1=-2, dim2=-1).abs() <= 10 * eps).any():
        # Round-off can let the solver keep a dependent column. Its value gets no gradient.
        used = independent(atoms.detach(), 10 * eps)
        basis, triangle = torch.linalg.qr(full_rank_columns(atoms, used))
    coordinates = basis[:, : residual.shape[-1]].mH @ residual[..., None]
    return solve_triangular(triangle, coordinates, upper=True)[..., 0]


def with_penalty(
    atoms: Tensor, residual: Tensor, values: Tensor, ridge: float
) -> tuple[Tensor, Tensor]:
    """`atoms (B, w, m)` and the `residual` of their `values`, with the `w` rows of a ridge."""
    energy = torch.linalg.vecdot(atoms, atoms).real
    # The fills avoid the infinite derivative of √0 in unused slots.
    rows = ridge**0.5 * energy.masked_fill(energy == 0, 1).sqrt().masked_fill(energy == 0, 0)
    return torch.cat([atoms, torch.diag_embed(rows)], -1), torch.cat([residual, -rows * values], -1)


def matrix_free_fit_derivative(
    misfit: Tensor, gram_times: Map, learned_gram_times: Map | None = None
) -> Tensor:
    """The correction for `misfit = A_Sᴴ r`, `(B, w)`, given `v ↦ A_Sᴴ A_S v` as a constant map.

    Where `A` is differentiated, second derivatives also need that map with its derivatives.
    """
    solve = partial(_solve, gram_times)
    step = hermitian_derivative(misfit, solve)
    if learned_gram_times is None:
        return step
    return step + hermitian_derivative(misfit - learned_gram_times(step), solve)


def hermitian_derivative(misfit: Tensor, linear: Map) -> Tensor:
    """Zeros with the derivatives of `linear(misfit)`, for a constant Hermitian map of `(B, w)`."""

    def apply(values: Tensor) -> Tensor:
        if values.ndim > 2:  # `vmap` has added an axis.
            return torch.stack([apply(one) for one in values])
        with full_precision(values.device):  # A backward pass has the caller's settings.
            return linear(values)

    return LinearMap.apply(misfit, apply, apply, True)


def _solve(gram_times: Map, rhs: Tensor) -> Tensor:
    direction, length = normalise(rhs)
    solved = conjugate_gradients(gram_times, direction, torch.finfo(length.dtype).eps)
    return solved * length[:, None]
