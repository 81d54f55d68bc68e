"""A shortcut for a few noiseless samples on a large matrix, which DTAM alone fits exactly.

The general search reads all of `A` for its column norms and again to test coherence, which takes
nearly as long as DTAM. Here a subset of the rows shows that no other fit is possible.
"""

import torch
from torch import Tensor

from ..core import supports
from ..core.scaling import norm, round_off, solve_round_off
from ..engine.outcome import Outcome
from ..numerics.least_squares import cholesky, cholesky_solve
from ..operators.arrays import squared_magnitude
from ..recovery import Recovery, Status
from .arguments import Request
from .assessment import CLEAR
from .task import column_lengths

_PROBES = 8
# The least squared distances between the fit's columns, and from their span to any other column.
_LEAST_PIVOT, _LEAST_DISTANCE = 0.1, 0.005
# For a smaller k·n, the general search is about as fast.
_FEWEST_PAIRS = 2**17


def may_be_faster(request: Request) -> bool:
    (m, n), k = request.operator.shape, request.k or 0
    shared = request.is_plain and request.batch.mask is None and not request.operator.batch_shape
    few = 2 * k <= m and len(request) * k < n and k * k < 32 * n
    return shared and few and k * n >= _FEWEST_PAIRS


def exact_result(request: Request, out: Outcome) -> Recovery | None:
    """The result of DTAM's sparse outcome, if each fit is exact and unique, with `k` entries."""
    assert out.entries is not None
    (m, n), support, y_norm = request.operator.shape, out.entries.indices, norm(request.batch.y)
    k, exact = support.shape[-1], solve_round_off(y_norm.dtype) * y_norm
    if not (out.residual_norm < exact).all():
        return None
    part = request.operator.to_dense()[:: m // (k + m // 8)]
    norms = column_lengths(part)
    lengths = norms[support] * (m / len(part)) ** 0.5
    clear = (out.x.abs() * lengths).amin(-1) > CLEAR * exact
    if not (clear.all() and out.x.isfinite().all() and _are_unique(part, norms, support)):
        return None
    # As in `assessment`, for columns whose `inflation` is that of random ones.
    misfit, floor = (out.residual_norm / y_norm).square(), round_off(y_norm.dtype) ** 2
    variance = (misfit / (m - k)).clamp(min=floor / m)
    absorbed = (m * variance - misfit) / k * m / (m - k)
    error = (absorbed.sqrt() * (y_norm * norm(1 / lengths) / norm(out.x))).clamp(floor**0.5, 1)
    status = torch.where(misfit <= floor, int(Status.CONVERGED), int(Status.SETTLED))
    x, noise = supports.scatter(out.x, support, n), variance.sqrt() * y_norm
    return Recovery(x, x != 0, out.residual_norm, out.iterations, status, noise=noise, error=error)


def _are_unique(matrix: Tensor, norms: Tensor, support: Tensor) -> bool:
    """Whether each `support (B, k)` has independent columns, and no other lies near their span.

    A column's squared distance from the span is estimated as the mean square of its products with
    random vectors that are orthogonal to the span.
    """
    atoms = matrix.mT[support] / norms[support, None]
    factor, failed = cholesky(atoms.conj() @ atoms.mT)
    generator = torch.Generator().manual_seed(0)
    probes = torch.randn(len(matrix), _PROBES, generator=generator, device="cpu").to(matrix)
    probes = probes - atoms.mT @ cholesky_solve(factor, atoms.conj() @ probes)
    distances = squared_magnitude(probes.mH @ matrix).mean(1).div_(norms.square())
    pivots = factor.diagonal(dim1=-2, dim2=-1).real.square()
    separated = distances.scatter_(-1, support, 1).min() > _LEAST_DISTANCE
    return bool(separated and pivots.min() > _LEAST_PIVOT and not failed.any())
