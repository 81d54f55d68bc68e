"""The generalized means that decide how many columns an iteration proposes.

Weights `theta` follow rank: `theta[0]` weighs the largest entry, whatever its column.

>>> import torch
>>> from dtam_torch import DTAMNet
>>> from dtam_torch.means import Norm
>>> DTAMNet(torch.eye(3), k=2, mean=Norm(power=3))(torch.tensor([4.0, 0.5, 2.0]))
tensor([4., 0., 2.])
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .core.checks import check_real
from .core.precision import widest

__all__ = ["Delta11", "Delta12", "GeneralizedMean", "LogSumExp", "Norm", "ShiftedPower"]


class GeneralizedMean:
    """`Γ(z) = Ψ⁻¹(Σ θᵢ φ(zᵢ))`. For your own mean, define `phi` and `psi_inverse`.

    Both must be increasing, act entry by entry, and keep the dtype of their input. A mean that
    also derives from `nn.Module` has its parameters trained and saved with the network.

    >>> class Cosh(GeneralizedMean):
    ...     def phi(self, t):
    ...         return torch.cosh(t + 1)
    ...
    ...     def psi_inverse(self, total):
    ...         return torch.acosh(total)
    >>> from dtam_torch import DTAMNet
    >>> DTAMNet(torch.eye(3), k=2, mean=Cosh())(torch.tensor([4.0, 0.5, 2.0]))
    tensor([4., 0., 2.])
    """

    theta: Sequence[float] | None = None

    def phi(self, t: Tensor) -> Tensor:
        """`φ(t)` for `t` in [0, 1]."""
        raise NotImplementedError

    def psi_inverse(self, total: Tensor) -> Tensor:
        """`Ψ⁻¹(total)`."""
        raise NotImplementedError

    def partial_means(self, z: Tensor) -> Tensor:
        """`fᵢ = Γ(z₁, …, zᵢ, 0, …, 0) − Γ(0)` for every `i`: `(..., k) -> (..., k)`."""
        # Γ(z) − Γ(0) cancels, and φ may be steep, so use the most precise dtype of the device.
        wide = widest(z)
        theta = self._weights(wide)
        at_zero = self.phi(wide.new_zeros(()))
        base = theta.sum() * at_zero
        totals = base + (theta * (self.phi(wide) - at_zero)).cumsum(-1)
        return (self.psi_inverse(totals) - self.psi_inverse(base)).to(z.dtype)

    def _weights(self, z: Tensor) -> Tensor:
        if self.theta is None:
            return z.new_ones(z.shape[-1])
        if torch.compiler.is_compiling() and not isinstance(self.theta, Tensor):
            # A constant tensor inside a `while_loop` cannot be saved, or exported to ONNX.
            return torch.stack([z.new_full((), float(weight)) for weight in self.theta])
        return torch.as_tensor(self.theta, dtype=z.dtype, device=z.device)

    def _store(self, **checked: float) -> None:
        """Store the checked arguments of a frozen dataclass, and check its weights."""
        if self.theta is not None:
            theta = tuple(check_real("each theta", t, 0, ends="()") for t in self.theta)
            object.__setattr__(self, "theta", theta)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class LogSumExp(GeneralizedMean):
    """`σ log Σ θᵢ exp(zᵢ / σ)`, the default. Below σ = 0.002 the exponential would overflow."""

    sigma: float = 1.0
    theta: Sequence[float] | None = None

    def __post_init__(self) -> None:
        self._store(sigma=check_real("sigma", self.sigma, 0.002))

    def phi(self, t: Tensor) -> Tensor:
        return torch.exp(t / self.sigma)

    def psi_inverse(self, total: Tensor) -> Tensor:
        return self.sigma * torch.log(total)

    def partial_means(self, z: Tensor) -> Tensor:
        t = z / self.sigma
        if self.sigma >= 0.1 and self.theta is None:
            return self.sigma * torch.log1p(torch.expm1(t).cumsum(-1) / z.shape[-1])
        theta = self._weights(z)
        if self.sigma >= 0.1:
            return self.sigma * torch.log1p((theta * torch.expm1(t)).cumsum(-1) / theta.sum())
        # Factoring out the largest entry, which comes first, keeps the exponentials within float32.
        shift = t[..., :1].detach()
        growth = (theta * (t - shift).exp() * -torch.expm1(-t)).cumsum(-1) / theta.sum()
        return self.sigma * (shift + torch.log1p(growth + torch.expm1(-shift)))


@dataclass(frozen=True)
class ShiftedPower(GeneralizedMean):
    """`(Σ θᵢ (zᵢ + σ)^power)^(1/power) − σ`, for a power in (1, 50]."""

    power: float = 2.0
    sigma: float = 1.0
    theta: Sequence[float] | None = None

    _highest_power = 50.0

    def __post_init__(self) -> None:
        self._store(
            power=check_real("power", self.power, 1, self._highest_power, "(]"),
            sigma=check_real("sigma", self.sigma, 0, 1e4, "(]"),
        )

    def phi(self, t: Tensor) -> Tensor:
        return (t + self.sigma) ** self.power

    def psi_inverse(self, total: Tensor) -> Tensor:
        return total.clamp(min=0) ** (1 / self.power) - self.sigma


class Delta11(ShiftedPower):
    """The mean with `φ(t) = s²/2 − s + log(1 + s)` at `s = t + σ`, for a power in (1, 2]."""

    _highest_power = 2.0

    def phi(self, t: Tensor) -> Tensor:
        s = t + self.sigma
        return s * s / 2 - s + torch.log1p(s)


class Delta12(ShiftedPower):
    """The mean with `φ(t) = ((1 + s)² − 1/(1 + s) − 3s)/2` at `s = t + σ`; power in (1, 2]."""

    _highest_power = 2.0

    def phi(self, t: Tensor) -> Tensor:
        s = t + self.sigma
        return s**3 / (2 * (1 + s))  # The same function, in a form without cancellation.


@dataclass(frozen=True)
class Norm(GeneralizedMean):
    """`(Σ θᵢ zᵢ^power)^(1/power)`, the ℓ-norm, for a power in (1, 50]."""

    power: float = 2.0
    theta: Sequence[float] | None = None

    def __post_init__(self) -> None:
        self._store(power=check_real("power", self.power, 1, 50, "(]"))

    def phi(self, t: Tensor) -> Tensor:
        return t**self.power

    def psi_inverse(self, total: Tensor) -> Tensor:
        return total ** (1 / self.power)
