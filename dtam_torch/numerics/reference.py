"""The QP through qpth, scaled so that it can be solved, and checked afterwards."""

import threading
from typing import Any

import torch
from torch import Tensor

from ..core.batch import select_rows
from ..core.forking import wait_before_forking
from .qp import QP, optimality_error, solve_qp, tolerance

_ACCEPTED_ERROR = 1e-7
_SHORTEST_UNIT = 1e-6
# qpth factorises matrices of twice this size. Once `torch.set_num_threads` has been called, MKL's
# batched LU fails or hangs from about 150 rows on.
_LARGEST_BATCHED = 60
# qpth keeps a mask in a global, which each call overwrites in both passes.
_IN_QPTH = threading.Lock()
wait_before_forking(_IN_QPTH)


def require_qpth() -> None:
    """Raise an ImportError that says how to install qpth, if it is missing."""
    try:
        import qpth  # noqa: F401
    except ImportError as error:
        raise ImportError(
            'backend="reference" needs qpth: install this package with its [qpth] extra, '
            "under Python 3.11 or 3.12"
        ) from error


def solve_qp_with_qpth(qp: QP) -> Tensor:
    """The solution `(B, p)`, with qpth's gradients.

    qpth can stop early without a warning. Samples that fail the optimality test go to `solve_qp`.
    """
    count, size = qp.linear.shape
    if count > 1 and size > _LARGEST_BATCHED and qp.linear.device.type == "cpu":
        singles = (select_rows(qp, slice(row, row + 1)) for row in range(count))
        return torch.cat([solve_qp_with_qpth(single) for single in singles])
    dtype = qp.linear.dtype
    wide = QP(qp.hessian.double(), qp.linear.double(), qp.upper.double(), qp.total.double())
    s = _run_qpth(wide, ridge=tolerance(dtype))
    passed = optimality_error(wide, s) <= max(_ACCEPTED_ERROR, 10 * tolerance(dtype))
    if passed.all():
        return s.to(dtype)
    good, bad = passed.nonzero()[:, 0], (~passed).nonzero()[:, 0]
    solution = torch.zeros_like(qp.upper).index_copy(0, bad, solve_qp(select_rows(qp, bad)))
    if not len(good):
        return solution
    # A failed sample would put NaN into the backward pass, so the others are solved without it.
    again = solve_qp_with_qpth(select_rows(qp, good)) if s.requires_grad else s[good].to(dtype)
    return solution.index_copy(0, good, again)


def _run_qpth(qp: QP, ridge: float) -> Tensor:
    region = qp.region()
    used = qp.upper > 0
    # The variable is t = unit · s / scale, which has a unit Hessian diagonal and a size near 1.
    unit = (region.unit / region.scale).clamp(min=_SHORTEST_UNIT).masked_fill(~used, 1)
    weight = used / (unit * region.scale)
    hessian = qp.hessian * weight[:, :, None] * weight[:, None, :]
    diagonal = hessian.detach().diagonal(dim1=-2, dim2=-1)
    hessian = (hessian + hessian.mT) / 2 + torch.diag_embed(1 + ridge - diagonal)
    identity = torch.diag_embed(torch.ones_like(unit))
    # An interior-point method needs an interior, so unused variables are kept in [-2, 1]. At
    # the centre of the box qpth would divide by a step of zero.
    limits = torch.cat(
        [(qp.upper * unit).masked_fill(~used, 1), 2 * (~used).to(unit.dtype)], dim=-1
    )
    normal = used / unit
    length = torch.linalg.vector_norm(normal, dim=-1, keepdim=True)
    solver = _qpth_function(accuracy=max(ridge * 1e-4, 1e-13))
    try:
        with _IN_QPTH, torch.device(unit.device):
            t = solver.apply(
                hessian,
                qp.linear * weight / region.scale,
                torch.cat([identity, -identity], dim=1),
                limits,
                (normal / length)[:, None],
                qp.total[:, None] / length,
            )
        return t * normal
    except (RuntimeError, TypeError):  # When a factorisation breaks, qpth raises or returns None.
        return torch.full_like(unit, torch.nan)


def _qpth_function(accuracy: float) -> Any:
    """qpth's autograd function, with a backward pass that waits for `_IN_QPTH`."""
    from qpth.qp import QPFunction

    function = QPFunction(
        eps=accuracy, verbose=-1, notImprovedLim=5, maxIter=100, check_Q_spd=False
    ).__self__

    class Guarded(function):  # type: ignore[misc, valid-type]
        @staticmethod
        def backward(ctx: Any, upstream: Tensor) -> Any:
            with _IN_QPTH:
                return function.backward(ctx, upstream)

    return Guarded
