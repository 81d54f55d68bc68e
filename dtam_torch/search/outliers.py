"""`robust=True`: find the outliers among the measurements, and leave them out."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.dictionary import Dictionary, column_norms
from ..core.problem import Problem
from ..core.scaling import divide, noise_peak, normalise, round_off
from ..engine.plan import chunk_size, parts_for
from ..operators import Dense, HStack, Identity
from ..operators.arrays import squared_magnitude
from .arguments import Request
from .devices import median
from .message_passing.spectrum import on_host
from .structure import Structure

# Maps a request to its `x (B·L, n)`.
Solve = Callable[[Request], Tensor]

_MOST_REFITS = 2
# With more rows per column than this, robust regression replaces the search on `[A I]`.
_TALL = 4
# Each step's weights are 1 / |residual| to this power: Huber's loss, then a logarithmic one.
_POWERS = (1,) * 12 + (2,) * 6
# A column is a suspect if the discarded rows hold this share of its energy: by whether it is used.
_SUSPECT_SHARE = {True: 0.2, False: 0.45}
_MOST_SUSPECTS = 32


def inlier_mask(request: Request, solve: Solve) -> Tensor | None:
    """The request's mask without the outliers, or that same mask if there are none.

    The first guess ignores the constraints on `x`, so fits under them then revise it.
    """
    mask = _inliers(request, _first_guess(request, solve))
    samples = torch.arange(len(request), device=mask.device)
    for _ in range(_MOST_REFITS if request.bands is None else 0):
        rows, part = request.structure.rows(samples), request.select(samples)
        revised = _inliers(part, solve(part.masked(None if mask[rows].all() else mask[rows])))
        changed = (revised != mask[rows]).view(len(samples), -1).any(-1)
        mask[rows], samples = revised, samples[changed]
        if not len(samples):
            break
    return request.batch.mask if torch.equal(mask, _measured(request.batch)) else mask


def whole_residual_norm(request: Request, x: Tensor) -> Tensor:
    """`‖y − Ax‖` for each sample, over the outliers too."""
    return normalise(_residual(request, x).view(len(request), -1))[1]


def ambiguity(request: Request, x: Tensor, mask: Tensor) -> Tensor:
    """The squared relative error `(B,)` if other measurements are the outliers.

    A column with few large entries can explain discarded measurements, at the price of discarding
    others. That is as likely as `x` if it needs no more outliers and nonzeros in total.
    """
    batch, structure = request.batch, request.structure
    dictionary = Dictionary.of(request.operator, batch.y)
    problem = Problem.of(dictionary, batch, 1, *parts_for(request.operator, 1))
    discarded = (_measured(batch) & ~mask).to(problem.y_norm.dtype)
    scale = 1 if problem.column_scale is None else problem.column_scale
    share = (scale * column_norms(dictionary.operator, discarded)).square()
    suspect = share > torch.where(x != 0, _SUSPECT_SHARE[True], _SUSPECT_SHARE[False])

    limit = divide(_limit(request, x), problem.y_norm[:, None]).square()
    scaled = divide(x * problem.column_norms, problem.y_norm[:, None])
    residual = problem.y - problem.measure(scaled)
    strength = problem.correlate(residual * discarded).abs() * suspect
    before, steps = squared_magnitude(residual), torch.zeros_like(scaled)
    count = min(int(suspect.sum(-1).max()), _MOST_SUSPECTS)
    for column in supports.largest(strength, max(count, 1))[1].T[..., None]:
        # The new value fits the discarded row where the column is largest; zero if that does too.
        atom, old = problem.atoms(column)[:, 0], supports.gather(scaled, column)
        row = (atom.abs() * discarded).argmax(-1, keepdim=True)
        entry = atom.gather(-1, row)
        new = structure.allowed(old + residual.gather(-1, row) / entry)
        new = new.where(squared_magnitude(new * entry) > limit, 0)
        after = squared_magnitude(residual - (new - old) * atom)
        outliers = (after > limit).int() - (before > limit).int()
        rise = divide(after - before, limit).where(after.maximum(before) <= limit, outliers)
        tied = rise.sum(-1, keepdim=True) + (new != 0).int() - (old != 0).int() < 0.5
        supports.add_(steps, column, (new - old) * tied)

    both = torch.stack([x, problem.to_user_scale(steps)]).view(2, len(request), -1)
    size, distance = normalise(both)[1]
    return divide(distance, size.maximum(distance)).square().nan_to_num(0) / 2


def _first_guess(request: Request, solve: Solve) -> Tensor:
    """`x` from a search on `[A I]`, where each outlier is one more nonzero."""
    operator, y, (m, n) = request.operator, request.batch.y, request.operator.shape
    if not isinstance(operator, Dense):
        operator = HStack([operator, Identity(m)])
    elif m > _TALL * n:  # The identity would be far larger than the data.
        parts = torch.arange(len(y), device=y.device).split(chunk_size(y, 8 * m * n))
        plain = Request(operator, request.batch, Structure(n), None)
        return torch.cat([_robust_regression(plain.select(part)) for part in parts])
    else:
        identity = torch.eye(m, dtype=y.dtype, device=y.device).expand(*operator.batch_shape, m, m)
        operator = Dense(torch.cat([operator.matrix, identity], -1))
    return solve(Request(operator, request.batch, Structure(n + m), None))[:, :n]


def _robust_regression(request: Request) -> Tensor:
    """`x` on all columns, by iteratively reweighted least squares in double precision."""
    batch = request.batch
    atoms, norms = normalise(on_host(request.operator.to_dense().mT))
    y, y_norm = normalise(on_host(batch.measured()[0]))
    weights = measured = _measured(batch).to(y.device)
    for power in _POWERS:
        weighted = atoms.conj() * weights[:, None]
        gram = weighted @ atoms.mT
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + 1e-12).add_(1e-100)  # Columns may be dependent.
        x = torch.linalg.solve_ex(gram, weighted @ y[..., None])[0].mT
        size = (y - (x @ atoms)[:, 0]).abs().masked_fill(~measured, torch.nan)
        typical = median(size).clamp(min=1e-12)
        weights = ((typical / size).clamp(max=1) ** power).nan_to_num(0)
    return divide(x[:, 0] * y_norm[:, None], norms).to(batch.y.dtype).to(batch.y.device)


def _measured(batch: Batch) -> Tensor:
    return torch.ones_like(batch.y, dtype=torch.bool) if batch.mask is None else batch.mask


def _residual(request: Request, x: Tensor) -> Tensor:
    return (request.batch.y - request.operator(x)).masked_fill(~_measured(request.batch), 0)


def _inliers(request: Request, x: Tensor) -> Tensor:
    return _measured(request.batch) & ~(_residual(request, x).abs() > _limit(request, x))


def _limit(request: Request, x: Tensor) -> Tensor:
    """The largest residual `(B·L, 1)` that Gaussian noise or round-off is likely to leave."""
    y, measured = request.batch.y, _measured(request.batch)
    size, count = _residual(request, x).abs(), measured.sum(-1, keepdim=True)
    typical = median(size.masked_fill(~measured, torch.nan))
    sigma = typical / (math.log(2) ** 0.5 if y.is_complex() else 0.6745)
    # A fit shrinks the residuals of the measurements that it has seen.
    sigma = sigma * (count / (count - (x != 0).sum(-1, keepdim=True)).clamp(min=1)).to(sigma.dtype)
    if request.sigma is not None:
        sigma = sigma.maximum(request.structure.repeat(request.sigma)[:, None])
    limit = sigma * math.sqrt(noise_peak(2 * y.shape[-1], y.is_complex()))
    return limit.maximum(10 * round_off(y.dtype) * request.operator(x).abs().amax(-1, keepdim=True))
