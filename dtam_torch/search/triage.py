"""Which of `DTAMNet`'s results need no search, told for a small share of its own time."""

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import select_rows
from ..core.scaling import divide, normalise
from ..engine.outcome import Entries
from ..operators.arrays import squared_magnitude
from ..recovery import Recovery, Status
from .error import LEFT_OVER, Verdict
from .options import Request
from .searching import good_enough
from .structure import packed
from .tally import Tally
from .task import Task

# So many noisy samples get the full tests of A and of their residuals, on behalf of all.
_EXAMINED = 16
_MOST_WITH_LEFTOVERS = 0.2
_LARGEST_MISFIT = 0.25


def triage(
    request: Request, out: Recovery, entries: Entries | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each sample is done, and if so its noise and error; all `(B,)`."""
    batch, k = request.batch, request.k
    assert k is not None
    m, n = request.operator.shape
    rows = torch.full_like(out.residual_norm, m) if batch.mask is None else batch.mask.sum(-1)
    eps = torch.finfo(out.x.dtype).eps
    done = (out.status == Status.CONVERGED) & (rows > k)
    if request.structure.nonneg:
        done &= out.x.amin(-1) >= 0
    noise = out.residual_norm / (rows - k).clamp(min=1).sqrt()
    error = torch.full_like(noise, 8 * eps)

    noisy = ((out.status == Status.SETTLED) | (out.status == Status.MAX_DEPTH)).nonzero()[:, 0]
    alike = batch.mask is None and batch.matrix_index is None
    if not len(noisy) or not alike or request.sigma is not None or request.structure.nonneg:
        return done, noise, error
    step = -(-len(noisy) // _EXAMINED)
    task = Task.of(request.operator, select_rows(batch, noisy[::step]), request.structure, k)
    problem, norms = task.problem, task.problem.column_norms[0]
    x = divide(out.x[noisy[::step]] * norms, problem.y_norm[:, None])
    if task.probed(x).coherent:
        return done, noise, error

    # On incoherent columns the values and the residual's norm tell all that `judge` would find.
    if entries is None:
        support = packed(out.support)[noisy]
        values = out.x[noisy[:, None], support] * (support != supports.EMPTY)
    else:
        support, values = (part[noisy] for part in entries)
        support = support.masked_fill(values == 0, supports.EMPTY)
    y_norm = normalise(batch.y[noisy])[1]
    size, parts = supports.size(support).to(noise.dtype), task.parts
    misfit = (out.residual_norm[noisy] / y_norm).square()
    tally = Tally(parts * rows[noisy], parts * size, size, n, misfit)
    outside = tally.spare / tally.measured
    loss = squared_magnitude(values * (norms[support] / y_norm[:, None])) * outside[:, None]
    variance = tally.variance(loss)
    best_left = problem.correlate(problem.y - problem.measure(x)).abs().amax(-1).square()
    left_over = best_left > (LEFT_OVER * tally.luck * variance * outside)[::step]
    if left_over.float().mean() > _MOST_WITH_LEFTOVERS:
        return done, noise, error
    # In the user's scale an entry's error is its share of the noise over its column's norm.
    reach = divide((support != supports.EMPTY) * y_norm[:, None], norms[support])
    noisiness = parts * divide(normalise(reach)[1], normalise(values)[1]).square() / outside
    verdict = Verdict.of(tally, loss, variance, noisiness)
    done[noisy] = (
        (verdict.doubt < good_enough(k, n, rows[noisy]))
        & (misfit < _LARGEST_MISFIT)
        & (size > 0)
        & (size < m)
    )
    noise[noisy] = (parts * variance).sqrt() * y_norm
    error[noisy] = verdict.error
    return done, noise, error
