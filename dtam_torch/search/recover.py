"""`recover`: the best answer that the library has, with nothing to tune."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from ..core import supports
from ..core.checks import has_finite_sum
from ..core.precision import full_precision
from ..core.quiet import quietly
from ..core.scaling import divide
from ..engine.gradients import attach_gradients, needs_gradients
from ..engine.outcome import Outcome
from ..recovery import Recovery, Status
from .arguments import Request, make_request
from .outliers import trimmed, whole_residual_norm
from .problem import Task
from .reductions import condensed, unweighted_parts
from .stages import Search


def recover(
    A: Any,
    y: Any,
    k: int | None = None,
    *,
    noise: Any = None,
    mask: Any = None,
    weights: Any = None,
    robust: bool = False,
    nonneg: bool = False,
    groups: Any = None,
    joint: bool = False,
    compressible: bool = False,
    bands: Any = None,
    quick: bool = False,
) -> Recovery:
    """Find a sparse `x` from `y = Ax + noise`.

    DTAM runs first. A sample that it cannot explain gets better starts, DTAM finishes each, and
    the best result is kept. `x` is differentiable in `y` and `A`, unless it is `compressible`.

    >>> import torch
    >>> A = torch.randn(40, 100)
    >>> out = recover(A, 2 * A[:, 7] - A[:, 50])
    >>> out.support.nonzero().flatten().tolist()
    [7, 50]

    Args:
        A: an `(m, n)` matrix, one matrix per sample `(..., m, n)`, or an operator.
        y: `(..., m)`.
        k: the most nonzeros, or the most groups. By default it is found from the data.
        noise: the standard deviation of the noise in one measurement: a number, or `(...)`. By
            default it is found from the data.
        mask: broadcasts to `y`; true where a measurement exists.
        weights: broadcasts to `y`. The noise's variance goes as `1 / weights`, and 0 is unmeasured.
            `noise` and the result's `noise` are then those at a weight of 1.
        robust: whether a few measurements may be wild. They are found, and left out of the fit.
        nonneg: whether `x` has no negative entry.
        groups: `(n,)` labels. Columns with one label are zero or nonzero together.
        joint: whether `y` is `(..., snapshots, m)`, where the snapshots share one support.
        compressible: whether `x` is only nearly sparse. The estimate is then dense and shrunk.
        bands: `(n,)` labels of the columns whose entries share statistics, if `compressible`.
            Wavelet operators supply their own.
        quick: whether to stop after the first search, and try no dearer start. For large batches.

    Returns:
        A `Recovery`. Its `error` estimates `‖x − truth‖ / ‖truth‖` for each sample.
    """
    options = {"noise": noise, "mask": mask, "weights": weights, "groups": groups, "bands": bands}
    options |= {"robust": robust, "nonneg": nonneg, "joint": joint, "compressible": compressible}
    if torch.compiler.is_dynamo_compiling():  # The search depends on the data, so no graph fits.
        return torch.compiler.disable(recover)(A, y, k, quick=quick, **options)
    request = make_request(A, y, k, quick=quick, **options)
    with full_precision(request.batch.y.device):
        results = [_solve(part, robust, quick) for part in unweighted_parts(request)]
    return _joined(results, request, joint)


def _solve(request: Request, robust: bool, quick: bool) -> tuple[Recovery, Tensor]:
    """The flat result, whose `x` and `support` have `B·L` rows, and the values of its nonzeros."""
    whole = request
    # A start's QP may be singular, which its result does not suffer from.
    with torch.no_grad(), quietly():
        if robust and len(request):
            mask = trimmed(request.constant(), lambda part: _search(part, quick)[0].x)
            request = replace(request, batch=replace(request.batch, mask=mask))
        out, values = _search(request.constant(), quick)
        if request.batch.mask is not whole.batch.mask:
            out = replace(out, residual_norm=whole_residual_norm(whole.constant(), out.x))
    if request.bands is None and needs_gradients(request.operator, request.batch.y):
        x = attach_gradients(request.operator, request.batch, out.x, values.shape[-1])
        out = replace(out, x=x)
    return out, values


def _search(request: Request, quick: bool) -> tuple[Recovery, Tensor]:
    """Run the stages, and give their best fits in the user's scale."""
    structure, y, n = request.structure, request.batch.y, request.operator.shape[1]
    if not len(request):
        none, x = y.real.new_zeros(0), y.new_zeros(0, n)
        return Recovery(x, x != 0, none, none.long(), none.long(), None, none, none), x[:, :1]
    few, expand = condensed(request)
    task = Task.of(few)
    search = Search(task, quick).run()
    fit, found = search.best.trimmed(), search.assessment

    y_norm = task.problem.y_norm[:: task.structure.snapshots]
    values = expand(divide(fit.values * y_norm[:, None, None], task.norms_on(fit.support)))
    support, values = structure.repeat(fit.support), values.flatten(0, 1)
    x, used = (supports.scatter(part, support, n) for part in (values, values != 0))
    noise = ((1 + y.is_complex()) * found.variance).sqrt() * y_norm
    noise = noise if request.sigma is None else request.sigma.clone()
    status = torch.where(found.converged, int(Status.CONVERGED), int(Status.SETTLED))
    norm, iterations, error = fit.residual_norm * y_norm, search.iterations, found.error
    if not y_norm.all() and not has_finite_sum(y):  # The task has zeros for invalid samples.
        invalid = ~request.batch.measured()[1].view(len(request), -1).all(-1)
        x[structure.repeat(invalid)] = norm[invalid] = error[invalid] = torch.nan
        status[invalid], iterations[invalid] = Status.INVALID_INPUT, 0
        noise = noise.masked_fill(invalid & (request.sigma is None), torch.nan)
    return Recovery(x, used, norm, iterations, status, None, noise, error), values


def _joined(results: list[tuple[Recovery, Tensor]], request: Request, joint: bool) -> Recovery:
    """One result in the user's shape, with a warning of any invalid samples."""
    rows, n = request.batch.shape, request.operator.shape[1]
    whole: dict[str, Any] = {}
    for name in (field.name for field in fields(Recovery) if field.name != "history"):
        parts = [getattr(out, name) for out, _ in results]
        shape = (*rows, n) if name in ("x", "support") else rows[: len(rows) - joint]
        whole[name] = (parts[0] if len(parts) == 1 else torch.cat(parts)).view(shape)
    out = Recovery(**whole)
    status = out.status.flatten()
    sound = (
        all(has_finite_sum(values) for _, values in results)
        and not (status == Status.INVALID_INPUT).any()
    )
    flat = out.x.view(len(status), request.structure.snapshots * n)
    Outcome(flat, out.residual_norm, out.iterations, status, sound=sound).report_failures(3)
    return out
