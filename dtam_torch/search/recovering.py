"""`recover`: the best answer that the library has, with nothing to tune."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.batch import select_rows
from ..core.checks import check_finite
from ..core.precision import full_precision
from ..core.quiet import quietly
from ..core.scaling import divide, normalise, round_off
from ..engine.gradients import attach_gradients, needs_gradients
from ..engine.outcome import Outcome
from ..engine.plan import chunk_size, operator_for
from ..operators import Dense
from ..recovery import Recovery, Status
from .ambiguity import ambiguous_share
from .compressible import shrunk
from .descent import paper_network, within_constraints
from .evidence import GOOD_ENOUGH
from .options import Request, constant, make_request
from .searching import Search
from .spectrum import Spectrum
from .starts import from_zero
from .task import Task
from .triage import triage


def recover(
    A: Any,
    y: Any,
    k: int | None = None,
    *,
    noise: Any = None,
    mask: Any = None,
    nonneg: bool = False,
    groups: Any = None,
    joint: bool = False,
    compressible: bool = False,
    bands: Any = None,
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
        nonneg: whether `x` has no negative entry.
        groups: `(n,)` labels. Columns with one label are zero or nonzero together.
        joint: whether `y` is `(..., snapshots, m)`, where the snapshots share one support.
        compressible: whether `x` is only nearly sparse. The estimate is then dense and shrunk.
        bands: `(n,)` labels of the columns whose entries share statistics, if `compressible`.
            Wavelet operators supply their own.

    Returns:
        A `Recovery`. Its `error` estimates `‖x − truth‖ / ‖truth‖` for each sample.
    """
    switches = {"nonneg": nonneg, "joint": joint, "compressible": compressible}
    if torch.compiler.is_dynamo_compiling():  # The search depends on the data, so no graph fits.
        given = {"noise": noise, "mask": mask, "groups": groups, "bands": bands}
        return torch.compiler.disable(recover)(A, y, k, **given, **switches)
    request = make_request(A, y, k, noise, mask, groups, bands, **switches)
    operator, batch = request.operator, request.batch
    with full_precision(batch.y.device):
        # A start's QP may be singular, which its result does not suffer from.
        with torch.no_grad(), quietly():
            out, sound = _solve(constant(request))
        flat = out.x.view(-1, request.structure.snapshots * operator.shape[1])
        outcome = Outcome(flat, out.residual_norm, out.iterations, out.status, sound=sound)
        outcome.report_failures(stacklevel=2)
        if not compressible and needs_gradients(operator, batch.y):
            width = int(out.support.sum(-1).max()) if len(batch) else 1
            out = replace(out, x=attach_gradients(operator, batch, out.x, max(width, 1)))
    rows = {
        name: getattr(out, name).view(*batch.shape, operator.shape[1]) for name in ("x", "support")
    }
    names = ("residual_norm", "iterations", "status", "noise", "error")
    return Recovery(**rows, **{name: getattr(out, name).view(request.shape) for name in names})


def _solve(request: Request) -> tuple[Recovery, bool]:
    """The flat result, and whether it is known to be finite.

    Its `x` and `support` have `B·L` rows, and the rest `B` entries.
    """
    batch, structure, (m, n) = request.batch, request.structure, request.operator.shape
    tried = request.k is not None and not structure.grouped and len(batch) > 0
    out, waiting, sound = _by_dtam(request) if tried else (*_blank(request), False)
    entries = 50 * (m + n) + (0 if request.k is None else 4 * m * structure.widest(request.k))
    if isinstance(request.operator, Dense):
        if request.k is None:
            entries += 2 * m * min(m, n)
        if batch.mask is not None or batch.matrix_index is not None:
            entries += 12 * m * n
    for samples in waiting.split(chunk_size(batch.y, entries * structure.snapshots)):
        if len(samples):
            _search(request, samples, out, tried)
    _doubt_ambiguous_fits(request, out)
    out = out if request.sigma is None else replace(out, noise=request.sigma.clone())
    return out, sound and not len(waiting)


def _doubt_ambiguous_fits(request: Request, out: Recovery) -> None:
    """Raise the `error` of results that look usable, where other columns would fit as well."""
    assert out.error is not None
    trusted = (out.error < GOOD_ENOUGH).nonzero()[:, 0]
    # A constraint can rule the other columns out.
    constrained = request.structure.grouped or request.structure.nonneg
    if not len(trusted) or constrained or request.bands is not None:
        return
    if (share := ambiguous_share(request.operator, request.batch, out.x, trusted)) is not None:
        out.error[trusted] = out.error[trusted].maximum(share).clamp(max=1)


def _by_dtam(request: Request) -> tuple[Recovery, Tensor, bool]:
    """`DTAMNet`'s result, the samples that need more, and whether it is known to be finite."""
    batch, k = request.batch, request.k
    assert k is not None
    net = paper_network(operator_for(request.operator, batch), k)
    found = net._run(batch.y, batch.mask, None, None, history=False)[0]
    invalid = found.status == Status.INVALID_INPUT
    out = found.shaped((len(batch),))
    done, noise, error = triage(request, out, found.entries)
    out = replace(out, noise=noise, error=error.masked_fill(invalid, torch.nan))
    return out, (~done & ~invalid).nonzero()[:, 0], found.sound


def _blank(request: Request) -> tuple[Recovery, Tensor]:
    """A result in which every sample is invalid, and the samples that are not."""
    batch, operator = request.batch, request.operator
    if isinstance(operator, Dense):
        check_finite("A", operator.matrix)
    valid = batch.measured()[1].view(-1, request.structure.snapshots).all(-1)
    x = batch.y.new_full((len(batch), operator.shape[1]), torch.nan)
    norm, noise, error = (x.real.new_full(valid.shape, torch.nan) for _ in range(3))
    iterations = torch.zeros_like(valid, dtype=torch.long)
    support = torch.zeros_like(x, dtype=torch.bool)
    out = Recovery(
        x, support, norm, iterations, iterations + Status.INVALID_INPUT, None, noise, error
    )
    return out, valid.nonzero()[:, 0]


def _search(request: Request, samples: Tensor, out: Recovery, tried: bool) -> None:
    """Search for these `samples`, and write them into `out`, which holds DTAM's if `tried`."""
    structure, rows = request.structure, request.structure.rows(samples)
    chunk = select_rows(request.batch, rows)
    sigma = None if request.sigma is None else request.sigma[samples]
    task = Task.of(operator_for(request.operator, chunk), chunk, structure, request.k, sigma)
    problem, y_norm = task.problem, task.problem.y_norm[:: structure.snapshots]
    changed, given = torch.ones_like(samples, dtype=torch.bool), None
    if request.bands is not None:
        task = replace(task, spectrum=Spectrum.of(problem)).probed(problem.correlate(problem.y))
        x, error, rounds = shrunk(task, request.bands)
        fit = task.fit_of(x, rounds)
        variance, exact = fit.misfit / task.measured.clamp(min=1), torch.zeros_like(changed)
    else:
        if tried:
            given = divide(out.x[rows] * problem.column_norms, y_norm[:, None]).nan_to_num(0, 0, 0)
        first = (
            from_zero(task)
            if given is None
            else within_constraints(task, given, out.iterations[rows])
        )
        search = Search(task, first)
        fit = search.run()
        variance, error, _ = search.verdict(task.everyone())
        # CONVERGED means what it does for DTAMNet, which is stricter than `task.exact`.
        exact = fit.misfit <= task.allowance(fit) + round_off(variance.dtype) ** 2
        changed = changed if given is None else (fit.rows != given).any(-1)

    # What the search left alone stays DTAM's, to the last bit.
    x = problem.to_user_scale(fit.rows)[structure.repeat(changed)]
    rows = structure.rows(samples[changed])
    out.x[rows], out.support[rows] = x, x != 0
    out.residual_norm[samples[changed]] = (normalise(fit.residual.flatten(1))[1] * y_norm)[changed]
    out.iterations[samples] = fit.iterations
    status = torch.where(changed, Status.SETTLED, out.status[samples])
    out.status[samples] = status.masked_fill(exact, Status.CONVERGED)
    assert out.noise is not None and out.error is not None
    out.noise[samples], out.error[samples] = (task.parts * variance).sqrt() * y_norm, error
