"""The constants in the paper's guarantees.

The conditions are sufficient, not necessary, and practical matrices rarely meet them. `ric`
stands for restricted isometry constants of `A` with unit columns: the triple `(δ_k, δ_2k, δ_3k)`,
or `δ_3k` alone, which bounds the other two. Upper bounds may replace the true values.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import brentq, minimize
from torch import Tensor

from .core.checks import check_finite, check_integer, check_real
from .core.scaling import normalise
from .means import GeneralizedMean, LogSumExp, Norm
from .operators import as_operator
from .operators.blocks import slices

__all__ = [
    "ErrorBound",
    "beta_limit",
    "coherence",
    "error_bound",
    "pgrotp_threshold",
    "ric_bound",
    "ric_threshold",
    "selection_gain",
]

_ROOT_2 = math.sqrt(2)
_LARGEST_MATRIX_ENTRIES = 2**27


@dataclass(frozen=True)
class ErrorBound:
    """`‖xᵖ − x_S‖ ≤ rateᵖ ‖x_S‖ + noise_constant ‖y − A x_S‖`, with `x_S` the `k` largest of `x`.

    In the paper's notation `rate` is ϱ and `noise_constant` is `C_β / (1 − ϱ)`.
    """

    rate: float
    noise_constant: float


def selection_gain(k: int, *, gamma: float = 0.1, mean: GeneralizedMean | None = None) -> float:
    """g(γ): a lower bound on `‖top q entries‖₂ / ‖top k entries‖₂`.

    >>> round(selection_gain(4, gamma=0.5, mean=Norm(2)), 3)
    0.5
    """
    k, gamma = check_integer("k", k, 1), check_real("gamma", gamma, 0, 1, "(]")
    mean = LogSumExp() if mean is None else mean
    if not isinstance(mean, GeneralizedMean):
        raise TypeError(f"mean must be a dtam_torch.means.GeneralizedMean, but is {mean!r}")
    theta = np.ones(k) if mean.theta is None else np.array(mean.theta, dtype=float)
    if len(theta) != k:
        raise ValueError(f"theta must have k = {k} weights, but has {len(theta)}")
    if type(mean) is Norm:
        # A norm has no Hessian at zero. Its equivalence with the 2-norm gives the bound instead.
        evenness = (theta.min() / theta.max()) ** (1 / mean.power)
        return float(gamma * evenness * k ** -abs(1 / 2 - 1 / mean.power))
    with torch.inference_mode(False), torch.enable_grad():
        slope, curvature = _slope_at_zero(mean, k), _largest_curvature(mean, theta)
    least, length = gamma * float(slope.min()), float(slope.norm())
    return min(2 * least / (math.sqrt(length**2 + 2 * least * curvature) + length), 1.0)


def ric_threshold(k: int, *, gamma: float = 0.1, mean: GeneralizedMean | None = None) -> float:
    """δ(γ): the main theorem needs `δ_3k` below this.

    >>> round(ric_threshold(10, gamma=1, mean=Norm(2)), 2)
    0.22
    """
    return _threshold(selection_gain(k, gamma=gamma, mean=mean))


def beta_limit(
    ric: float | Sequence[float], k: int, *, gamma: float = 0.1, mean: GeneralizedMean | None = None
) -> float:
    """The main theorem needs β below this. Raises `ValueError` unless `δ_3k < δ(γ)`.

    >>> 0 < beta_limit(0.05, 10, gamma=1, mean=Norm(2)) < 0.4
    True
    """
    _, delta_2k, delta_3k = _constants(ric)
    gain = selection_gain(k, gamma=gamma, mean=mean)
    return _beta_limit(_rate_without_memory(delta_2k, delta_3k, gain), delta_2k)


def error_bound(
    ric: float | Sequence[float],
    k: int,
    *,
    gamma: float = 0.1,
    beta: float = 0.4,
    mean: GeneralizedMean | None = None,
) -> ErrorBound:
    """The bound of the main theorem. Raises `ValueError` where its hypotheses do not hold.

    >>> round(error_bound(0.05, 10, gamma=1, beta=0, mean=Norm(2)).rate, 2)
    0.19
    """
    delta_k, delta_2k, delta_3k = _constants(ric)
    beta, gain = check_real("beta", beta, 0, 1), selection_gain(k, gamma=gamma, mean=mean)
    rate = _rate_without_memory(delta_2k, delta_3k, gain)
    if beta:
        limit = _beta_limit(rate, delta_2k)
        if beta >= limit:
            raise ValueError(f"The theorem needs beta below {limit:.3g} here, but it is {beta}")
        rate += beta + beta / ((1 - delta_2k) * (rate + beta))
    c_2 = math.sqrt(1 + delta_2k) * (_ROOT_2 + math.sqrt(1 - gain**2))
    c_beta = (
        (c_2 + math.sqrt(5 + delta_2k)) / (1 - beta)
        + 2 / math.sqrt(1 + delta_2k)
        + math.sqrt(1 + delta_k)
    ) / (1 - delta_2k)
    return ErrorBound(rate, c_beta / (1 - rate) if rate < 1 else math.inf)


def pgrotp_threshold() -> float:
    """δ* ≈ 0.272: PGROTP with `q = k` converges if `δ_3k < δ*`."""
    return _root(lambda t: _ROOT_2 * t * (1 + 1 / math.sqrt(1 + t)) - (1 - t))


@torch.no_grad()
def coherence(A: Any) -> float:
    """The largest `|aᵢᴴ aⱼ|` between two different columns of `A`, each scaled to unit norm.

    >>> round(coherence([[1.0, 0.0, 3.0], [0.0, 1.0, 4.0]]), 3)
    0.8
    """
    operator = as_operator(A)
    if operator.batch_shape or math.prod(operator.shape) > _LARGEST_MATRIX_ENTRIES:
        raise ValueError(
            f"coherence needs one matrix of at most {_LARGEST_MATRIX_ENTRIES:,} entries, but A has "
            f"shape {(*operator.batch_shape, *operator.shape)}"
        )
    matrix = operator.to_dense(torch.promote_types(operator.dtype, torch.float64))
    check_finite("A", matrix)
    atoms, norms = normalise(matrix.mT)
    if not norms.all():
        raise ValueError(f"Column {int(norms.argmin())} of A is zero, so it has no coherence")
    overlaps = (
        (atoms[run].conj() @ atoms[run.start :].mT).abs().triu(1).max()
        for run in slices(len(atoms), len(atoms))
    )
    return min(float(max(overlaps)), 1.0)


def ric_bound(A: Any, order: int) -> float:
    """`(order − 1) · coherence(A)`, which `δ_order` of `A` with unit columns cannot exceed.

    >>> round(ric_bound([[1.0, 0.0, 3.0], [0.0, 1.0, 4.0]], order=2), 3)
    0.8
    """
    return (check_integer("order", order, 1) - 1) * coherence(A)


def _constants(ric: Any) -> tuple[float, ...]:
    values = tuple(ric) if np.ndim(ric) else (ric,) * 3
    constants = tuple(check_real("ric", value, 0) for value in values)
    if len(constants) != 3 or list(constants) != sorted(constants):
        raise ValueError(
            f"ric must be δ_3k, or (δ_k, δ_2k, δ_3k) in increasing order, but is {ric!r}"
        )
    return constants


def _root(increasing: Callable[[float], float]) -> float:
    return float(brentq(increasing, 0, 1, xtol=1e-300))


def _threshold(gain: float) -> float:
    missed = math.sqrt(1 - gain**2)
    margin = gain**2 / (1 + missed)  # 1 − missed, which would cancel for a small gain.
    return _root(lambda t: t * (_ROOT_2 + math.sqrt((5 + t) / (1 + t)) + missed + 1) - margin)


def _rate_without_memory(delta_2k: float, delta_3k: float, gain: float) -> float:
    threshold = _threshold(gain)
    if delta_3k >= threshold:
        raise ValueError(
            f"The theorem needs δ_3k below δ(γ) = {threshold:.3g}, but it is {delta_3k:.3g}. "
            "The condition is only sufficient: DTAM may still recover the signal"
        )
    c_1 = _ROOT_2 * delta_3k + math.sqrt(1 - gain**2) * (1 + delta_3k)
    return (c_1 + delta_3k * math.sqrt((5 + delta_2k) / (1 + delta_2k))) / (1 - delta_2k)


def _beta_limit(rate: float, delta_2k: float) -> float:
    if not rate:
        return 0.0
    return 2 * rate / (delta_2k + math.sqrt(delta_2k**2 + 4 * rate * (1 - delta_2k))) - rate


def _gradient(mean: GeneralizedMean, z: Tensor) -> Tensor:
    return torch.autograd.grad(mean.partial_means(z)[-1], z, create_graph=True)[0]


def _slope_at_zero(mean: GeneralizedMean, k: int) -> Tensor:
    zero = torch.zeros(k, dtype=torch.float64, device="cpu", requires_grad=True)
    slope = _gradient(mean, zero).detach()
    # The proof needs the mean to lie above its tangent at zero, as a convex one does.
    probe = torch.ones_like(slope)
    if not (slope > 0).all() or (mean.partial_means(probe) < slope.cumsum(0) * (1 - 1e-6)).any():
        raise ValueError(f"The theory needs a smooth, strictly increasing, convex mean, not {mean}")
    return slope


def _largest_curvature(mean: GeneralizedMean, theta: np.ndarray) -> float:
    """λ*, the largest eigenvalue that the Hessian of the mean takes on `[0, 1]ᵏ`."""
    k = len(theta)
    if type(mean) is LogSumExp and np.ptp(theta) == 0:
        # Reached with two entries at one and the others at zero.
        return 0.0 if k == 1 else 1 / (mean.sigma * (2 + (k - 2) * math.exp(-1 / mean.sigma)))

    def curvature(point: np.ndarray, scale: float = 1) -> tuple[float, np.ndarray]:
        """The second derivative at `z` along `v`, for `point = (z, v)`, and its gradient."""
        both = torch.from_numpy(point.copy()).requires_grad_()
        z, v = both[:k], both[k:] / both[k:].norm()
        (hessian_v,) = torch.autograd.grad(_gradient(mean, z) @ v + 0 * z @ z, z, create_graph=True)
        value = scale * hessian_v @ v
        return float(value.detach()), torch.autograd.grad(value, both)[0].numpy()

    rank = np.argsort(np.argsort(-theta, kind="stable"))
    directions = [(-0.9) ** rank * (rank < 2), (rank == 0) - 0.5 / k, (-0.9) ** rank]
    corners = [height * (rank < count) for count in (1, 2, 3, k) for height in (0.5, 1.0)]
    starts = [np.concatenate([z, v]) for z in [np.zeros(k), *corners] for v in directions]
    # The search's tolerances suit values near one.
    size = max(abs(curvature(start)[0]) for start in starts) or 1.0
    bounds = [(0, 1)] * k + [(None, None)] * k
    peaks = [
        -size * minimize(curvature, start, (-1 / size,), "L-BFGS-B", jac=True, bounds=bounds).fun
        for start in starts
    ]
    if not np.isfinite(peaks).all():
        raise ValueError(f"The Hessian of {mean} is not finite in float64 on [0, 1]^{k}")
    return max(0.0, *map(float, peaks))
