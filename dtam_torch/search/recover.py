"""`recover`: the library's most accurate solver, with no settings to tune."""

from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from ..core.checks import check_complex_support
from ..core.precision import full_precision
from ..core.quiet import quietly
from ..engine.gradients import attach_gradients, needs_gradients
from ..kernel.cpu.runtime.torch_threads import between_tensor_operations
from ..recovery import Recovery
from .arguments import Request, make_request
from .descent import dtam_outcome
from .devices import belongs_on_cpu, on_cpu, starts_on_device
from .exact import exact_result, may_be_faster
from .outliers import ambiguity, inlier_mask, whole_residual_norm
from .reductions import by_matrix, condensed, unweighted_parts
from .result import combined, empty_result, joined, result_of
from .stages import StagedSearch
from .task import SearchTask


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

    DTAM runs first. A sample that it cannot explain is solved again from other initialisations,
    and the best is kept. `x` is differentiable in `y` and `A`, unless it is `compressible`.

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
        weights: broadcasts to `y`. The noise variance is ∝ `1 / weights`, and 0 means unmeasured.
            `noise` and the result's `noise` are then those at a weight of 1.
        robust: whether a few measurements may be outliers. They are found, and left out of the fit.
        nonneg: whether `x` has no negative entry.
        groups: `(n,)` labels. Columns with one label are zero or nonzero together.
        joint: whether `y` is `(..., snapshots, m)`, where the snapshots share one support.
        compressible: whether `x` is only nearly sparse. The estimate is then dense and shrunk.
        bands: `(n,)` labels of the columns whose entries share statistics, if `compressible`.
            Wavelet operators supply their own.
        quick: whether to skip the more expensive initialisations. For large batches.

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


def _solve(request: Request, robust: bool, quick: bool) -> Recovery:
    """Search, and give the fit its gradients."""
    # The QP of an initialisation may be singular, which does not harm the result.
    with torch.no_grad(), quietly(), between_tensor_operations():
        out, mask = _solve_constant(request.constant(), robust, quick)
    if request.bands is None and needs_gradients(request.operator, request.batch.y):
        check_complex_support(request.batch.y)  # The search may have run on the CPU.
        width = max(int(out.support.sum(-1).max()), 1) if len(request) else 1
        x = attach_gradients(request.operator, request.masked(mask).batch, out.x, width)
        out = replace(out, x=x)
    return out


def _solve_constant(request: Request, robust: bool, quick: bool) -> tuple[Recovery, Tensor | None]:
    """The result, and the mask less any outliers, on the request's device."""
    mask, device = request.batch.mask, request.batch.y.device
    if belongs_on_cpu(request):
        if starts_on_device(request) and not robust:
            return _search_from_device(request, quick), mask
        out, mask = _solve_constant(on_cpu(request), robust, quick)
        mask = None if mask is None else mask.to(device)
        return combined(lambda part: part.to(device), out), mask
    check_complex_support(request.batch.y)
    if robust and len(request):
        mask = inlier_mask(request, lambda part: _search(part, quick).x)
    if mask is None or mask is request.batch.mask:
        return _search(request, quick), mask
    out = _search(request.masked(mask), quick)
    error = (cast(Tensor, out.error).square() + ambiguity(request, out.x, mask)).sqrt().clamp(max=1)
    return replace(out, residual_norm=whole_residual_norm(request, out.x), error=error), mask


def _search(request: Request, quick: bool) -> Recovery:
    if not len(request):
        return empty_result(request)
    if request.k and not quick and may_be_faster(request):
        outcome = dtam_outcome(request, request.k)
        if exact := exact_result(request, outcome):
            return exact
        request = replace(request, outcome=outcome)
    few_snapshots, basis = condensed(request)
    return result_of(request, StagedSearch(SearchTask.of(few_snapshots), quick).run(), basis)


def _search_from_device(request: Request, quick: bool) -> Recovery:
    """DTAM on the accelerator, and the whole search on the CPU for the samples that need more."""
    search = StagedSearch(SearchTask.of(request), quick)
    rest = search.run_dtam()
    out = result_of(request, search)
    if not len(rest):
        return out
    found = _search(on_cpu(request.select(rest)), quick)
    return combined(lambda old, new: old.index_copy(0, rest, new.to(old.device)), out, found)
