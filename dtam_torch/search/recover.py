"""`recover`: the best answer that the library has, with nothing to tune."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.checks import check_complex_support
from ..core.precision import full_precision
from ..core.quiet import quietly
from ..engine.gradients import attach_gradients, needs_gradients
from ..recovery import Recovery
from .arguments import Request, make_request
from .devices import belongs_on_cpu, on_cpu, starts_on_device
from .outliers import ambiguity, inlier_mask, whole_residual_norm
from .problem import SearchTask
from .reductions import by_matrix, condensed, unweighted_parts
from .result import Result, joined
from .stages import StagedSearch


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
        shared, places = by_matrix(request)
        results = [_solve(part, robust, quick) for one in shared for part in unweighted_parts(one)]
    return joined(results, places, request, joint)


def _solve(request: Request, robust: bool, quick: bool) -> Result:
    """StagedSearch, and give the fit its gradients."""
    # A start's QP may be singular, which its result does not suffer from.
    with torch.no_grad(), quietly():
        out, mask = _solve_constant(request.constant(), robust, quick)
    if request.bands is None and needs_gradients(request.operator, request.batch.y):
        batch, width = replace(request.batch, mask=mask), out.values.shape[-1]
        out = out._replace(x=attach_gradients(request.operator, batch, out.x, width))
    return out


def _solve_constant(request: Request, robust: bool, quick: bool) -> tuple[Result, Tensor | None]:
    """The result, and the mask less any outliers, on the request's device."""
    mask, device = request.batch.mask, request.batch.y.device
    if belongs_on_cpu(request):
        if starts_on_device(request) and not robust:
            return _search_from_device(request, quick), mask
        out, mask = _solve_constant(on_cpu(request), robust, quick)
        return out.to(device), None if mask is None else mask.to(device)
    check_complex_support(request.batch.y)
    if robust and len(request):
        mask = inlier_mask(request, lambda part: _search(part, quick).x)
    if mask is None or mask is request.batch.mask:
        return _search(request, quick), mask
    out = _search(request.masked(mask), quick)
    error = (out.error.square() + ambiguity(request, out.x, mask)).sqrt().clamp(max=1)
    return out._replace(residual_norm=whole_residual_norm(request, out.x), error=error), mask


def _search(request: Request, quick: bool) -> Result:
    if not len(request):
        return Result.empty(request)
    few_snapshots, expand = condensed(request)
    return Result.of(request, StagedSearch(SearchTask.of(few_snapshots), quick).run(), expand)


def _search_from_device(request: Request, quick: bool) -> Result:
    """DTAM on the accelerator, and the whole search on the CPU for the samples that need more."""
    search = StagedSearch(SearchTask.of(request), quick)
    rest = search.run_dtam()
    out = Result.of(request, search, lambda values: values)
    if not len(rest):
        return out
    return out.updated(rest, _search(on_cpu(request.select(rest)), quick).to(rest.device))
