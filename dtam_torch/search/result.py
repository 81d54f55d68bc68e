"""What a search found, as a `Recovery` in the user's scale and shape."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core import supports
from ..core.checks import has_finite_sum
from ..core.scaling import divide
from ..engine.outcome import Outcome
from ..recovery import Recovery, Status
from .arguments import Request
from .stages import StagedSearch

_FIELDS = ("x", "support", "residual_norm", "iterations", "status", "noise", "error")


def combined(function: Callable[..., Tensor], *results: Recovery) -> Recovery:
    """Apply `function` to the results, field by field."""
    found = {name: function(*(getattr(one, name) for one in results)) for name in _FIELDS}
    return Recovery(**found, history=None)


def empty_result(request: Request) -> Recovery:
    x = request.batch.y.new_zeros(0, request.operator.shape[1])
    none = x.real[:, 0]
    return Recovery(x, x != 0, none, none.long(), none.long(), noise=none, error=none)


def result_of(request: Request, search: StagedSearch, basis: Tensor | None = None) -> Recovery:
    """A flat result: `x` and `support` have `B·L` rows, and the other fields `B` entries.

    `basis` maps the search's snapshots to the request's, if they were `condensed`.
    """
    task, fit, found = search.task, search.best.trimmed(), search.assessment
    structure, y, problem = request.structure, request.batch.y, task.problem
    values = divide(fit.values * problem.y_norm[:, None], task.norms_on(fit.support))
    if basis is not None:
        values = (basis @ values.unflatten(0, (len(fit), -1))).flatten(0, 1)
    support, y_norm = structure.repeat(fit.support), problem.y_norm[:: task.structure.snapshots]
    x, used = (supports.scatter(part, support, problem.n) for part in (values, values != 0))
    noise = ((1 + y.is_complex()) * found.variance).sqrt() * y_norm
    status = torch.where(found.converged, int(Status.CONVERGED), int(Status.SETTLED))
    norm, iterations, error = fit.misfit.sqrt() * y_norm, search.iterations, found.error
    if not has_finite_sum(values):
        error = error.where(values.isfinite().reshape(len(fit), -1).all(-1), 1)
    if not y_norm.all() and not has_finite_sum(y):  # The task has zeros for invalid samples.
        invalid = ~request.batch.measured()[1].view(len(request), -1).all(-1)
        for part in (norm, noise, error):
            part[invalid] = torch.nan
        x[structure.repeat(invalid)] = torch.nan
        status[invalid], iterations[invalid] = Status.INVALID_INPUT, 0
    noise = noise if request.sigma is None else request.sigma.clone()
    return Recovery(x, used, norm, iterations, status, noise=noise, error=error)


def joined(
    results: Sequence[Recovery], places: Tensor | None, request: Request, joint: bool
) -> Recovery:
    """The user's result from those of the request's parts, with a warning of any failures.

    `places` says where each sample stands among the parts, if they are in another order.
    """
    out = combined(lambda *parts: torch.cat(parts), *results) if results[1:] else results[0]
    if places is not None:
        rows = request.structure.rows(places)
        out = combined(lambda part: part[rows if part.ndim > 1 else places], out)
    if out.error is not None and not (out.error < 1).all():  # It is 1 on overflow, NaN if invalid.
        x = out.x.view(len(request), -1)
        Outcome(x, out.residual_norm, out.iterations, out.status).report_failures(stacklevel=3)
    shape = request.batch.shape
    shapes = {1: shape[: len(shape) - joint], 2: (*shape, out.x.shape[-1])}
    return combined(lambda part: part.view(shapes[part.ndim]), out)
