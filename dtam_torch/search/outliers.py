"""Wild measurements: find them as further nonzeros, and leave them out."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..core.scaling import noise_peak, normalise, round_off
from ..operators import Dense, HStack, Identity
from .arguments import Request
from .devices import median
from .structure import Structure

_MOST_REFITS = 2


def trimmed(request: Request, solve: Callable[[Request], Tensor]) -> Tensor | None:
    """The request's mask, less the measurements that no sparse `x` explains.

    `solve` gives a request's `x (B·L, n)`. The first guess is from `[A I]`, in which each
    measurement has a column of its own. It knows no constraint, so fits under those then revise it.
    """
    operator, batch, (m, n) = request.operator, request.batch, request.operator.shape
    if isinstance(operator, Dense):
        identity = torch.eye(m, dtype=batch.y.dtype, device=batch.y.device)
        operator = Dense(
            torch.cat([operator.matrix, identity.expand(*operator.batch_shape, m, m)], -1)
        )
    else:
        operator = HStack([operator, Identity(m)])
    x = solve(Request(operator, batch, Structure(n + m), None))
    mask, samples = _tame(request, x[:, :n]), torch.arange(len(request), device=x.device)
    for _ in range(_MOST_REFITS if request.bands is None else 0):
        rows, part = request.structure.rows(samples), request.select(samples)
        x = solve(replace(part, batch=replace(part.batch, mask=_unless_whole(mask[rows]))))
        revised = _tame(part, x)
        changed = (revised != mask[rows]).view(len(samples), -1).any(-1)
        mask[rows], samples = revised, samples[changed]
        if not len(samples):
            break
    return batch.mask if torch.equal(mask, _measured(request)) else mask


def whole_residual_norm(request: Request, x: Tensor) -> Tensor:
    """`‖y − Ax‖` for each sample, over the wild measurements too."""
    return normalise(_residual(request, x).view(len(request), -1))[1]


def _measured(request: Request) -> Tensor:
    y, mask = request.batch.y, request.batch.mask
    return torch.ones_like(y, dtype=torch.bool) if mask is None else mask


def _unless_whole(mask: Tensor) -> Tensor | None:
    return None if mask.all() else mask


def _residual(request: Request, x: Tensor) -> Tensor:
    return (request.batch.y - request.operator(x)).masked_fill(~_measured(request), 0)


def _tame(request: Request, x: Tensor) -> Tensor:
    """The measurements whose residual is no larger than Gaussian noise would make any of them."""
    y, measured = request.batch.y, _measured(request)
    size, count = _residual(request, x).abs(), measured.sum(-1, keepdim=True)
    typical = median(size.masked_fill(~measured, torch.nan))
    sigma = typical / (math.log(2) ** 0.5 if y.is_complex() else 0.6745)
    # A fit shrinks the residuals of the measurements that it has seen.
    sigma = sigma * (count / (count - (x != 0).sum(-1, keepdim=True)).clamp(min=1)).to(sigma.dtype)
    if request.sigma is not None:
        sigma = sigma.maximum(request.structure.repeat(request.sigma)[:, None])
    limit = sigma * math.sqrt(noise_peak(2 * y.shape[-1], y.is_complex()))
    limit = limit.maximum(
        10 * round_off(y.dtype) * request.operator(x).abs().amax(-1, keepdim=True)
    )
    return measured & ~(size > limit)
