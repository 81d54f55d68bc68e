"""Step 4 while a support only grows: update the inverse of its Gram matrix, not factorise anew.

This serves well-conditioned fits that leave a residual. `projection` redoes all others.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import dot
from ..core.state import State
from ..numerics.least_squares import DOUBT, HARMLESS, cholesky, solve_triangular

# No support starts with this, so a sample that is marked with it is never extended again.
_SPOILT = -2
# With more new columns than this share of `k`, an update costs as much as a factorisation.
_LARGEST_SHARE = 0.25


@dataclass(frozen=True)
class Extension:
    """`x + step (B, w)` is least squares where `fitted (B,)`; the rest is as in `State`."""

    step: Tensor
    fitted: Tensor
    inverse: Tensor
    inverted: Tensor


def extend(problem: Problem, support: Tensor, before: State) -> Extension | None:
    """Fit the samples whose `support (B, w)` only adds a few columns to the last one.

    Returns None where no sample can be served.
    """
    if before.inverse is not None and before.inverted is not None:
        inverse, inverted = before.inverse, before.inverted
    elif before.iteration == 0:
        inverse = problem.y.new_zeros(len(support), 1, 1)
        warm = supports.size(before.support)[:, None] > 0
        inverted = torch.where(warm, _SPOILT, supports.EMPTY)
    else:
        return None
    most_new = max(int((supports.size(support) - supports.size(before.support)).max()), 1)
    if most_new > max(_LARGEST_SHARE * problem.k, 1):
        return None

    width = support.shape[-1]
    inverted = supports.widen(inverted, width)
    slots = supports.size(inverted)[:, None] + torch.arange(most_new, device=support.device)
    new = supports.widen(support, width + most_new).gather(-1, slots)
    expected = supports.widen(inverted, width + most_new).scatter_(-1, slots, new)[:, :width]
    grew = (expected == support).all(-1)
    if not grew.any():
        return None

    spare = width - inverse.shape[-1]
    inverse = pad(inverse, (0, spare, 0, spare))
    update, sound = _update(inverse, problem.gram_rows(new, support), slots, new)
    inverse = torch.baddbmm(inverse, update.mH, update)
    # The slope on the old columns is only round-off, so this also refines their values.
    slope = supports.gather(problem.gradient(before), support)
    step = (slope[:, None] @ inverse.mT)[:, 0]

    unexplained = (dot(before.residual, before.residual) - dot(slope, step))[:, 0]
    amplification = inverse.diagonal(dim1=-2, dim2=-1).real.sum(-1)
    sound &= grew & (amplification < 2 * (HARMLESS + supports.size(support)))
    return Extension(
        step=step,
        fitted=sound & (unexplained > DOUBT * torch.finfo(step.dtype).eps),
        inverse=inverse,
        inverted=support.masked_fill(~sound[:, None], _SPOILT),
    )


def _update(inverse: Tensor, rows: Tensor, slots: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """The `U (B, d, w)` whose `UᴴU` the inverse gains from the Gram `rows (B, d, w)` of `new`.

    Also returns whether their Schur complement was positive definite, `(B,)`.
    """
    unused = new == supports.EMPTY
    # Each row combines the support into the part of a new column that the old ones do not span.
    outside = (rows @ inverse).neg_()
    own_slots = slots.clamp(max=rows.shape[-1] - 1)[..., None]
    outside.scatter_add_(-1, own_slots, (~unused)[..., None].to(rows.dtype))
    schur = outside @ rows.mH
    schur.diagonal(dim1=-2, dim2=-1).add_(unused)
    factor, failed = cholesky(schur)
    identity = torch.eye(new.shape[-1], dtype=rows.dtype, device=rows.device)
    return solve_triangular(factor, identity, upper=False) @ outside, failed == 0
