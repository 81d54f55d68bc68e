"""Local search over supports: add, drop or exchange one column while that lowers the residual.

This is forward selection followed by single best replacement. Here it runs in PyTorch, on any
device and operator; `kernel.cpu.local_search` makes the same moves on a stored matrix.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...core import supports
from ...core.batch import select_rows
from ...core.dictionary import Dictionary
from ...core.internals import in_transform
from ...core.problem import Problem
from ...kernel.availability import Availability
from ...numerics.tableau import Tableau, Tolerances, rows_of
from ...operators import Dense
from ..fit import LocalOptimum

# The entries of the tableaux that PyTorch works on at once.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**20, 2**25

_kernels = Availability("local_search.driver.search_exchanges")


@dataclass(frozen=True)
class _Rules:
    """What a search may do. The tensors are `(B,)`."""

    limit: Tensor
    penalty: Tensor
    nonneg: bool
    moves: bool
    detours: int
    restarts: int


@torch.no_grad()
def local_search(
    problem: Problem,
    k: int | Tensor,
    start: Tensor | None = None,
    *,
    working_sets: Tensor | None = None,
    snapshots: int = 1,
    nonneg: bool = False,
    penalty: Tensor | None = None,
    moves: bool = True,
    detours: int = 0,
    restarts: int = 0,
    compiled: bool | None = None,
) -> LocalOptimum:
    """A support of at most `k` columns that no single move improves. `iterations` counts the moves.

    Args:
        problem: `B·L` rows.
        k: the most columns, of all samples or of each, `(B,)`. The result has room for the most.
        start: `(B, w)`, or None for no columns. Those that depend on earlier ones are left out,
            and the weakest while there are more than `k`.
        working_sets: `(B, p)`, the only columns of a shared matrix that each sample may use, for
            one snapshot. `start` and the result then give places in these.
        snapshots: `L`, how many rows in a run share a support.
        nonneg: keep every value positive.
        penalty: `(B,)`, what a column must explain to be added or kept.
        moves: if false, only fit `start` and report.
        detours: at an optimum, hold 1, 2, 4, … and up to so many more columns for a while. That
            frees correlated columns that nearly cancel, of which neither can move alone.
        restarts: how often to begin again, from the second best single column, the third, and so
            on. A restart is given up unless its forward selection beats all before it.
        compiled: whether to use the kernel where possible. By default it is used once the time
            that it saves outweighs that of loading it.
    """
    count, device = len(problem.y) // snapshots, problem.y.device
    if start is None or not start.shape[-1]:
        start = torch.full((count, 1), supports.EMPTY, device=device)
    zeros = torch.zeros(count, dtype=problem.y.dtype.to_real(), device=device)
    # Penalties are summed, so they must be finite.
    penalty = zeros if penalty is None else zeros + penalty.to(zeros).clamp(max=1e18)
    limit = k.expand(count) if isinstance(k, Tensor) else start.new_full((count,), k)
    k = max(int(k.max()) if isinstance(k, Tensor) else k, 1)
    effort = (min(detours, problem.n), min(restarts, problem.n)) if moves else (0, 0)
    rules = _Rules(limit, penalty, nonneg and snapshots == 1, moves, *effort)
    found = _by_kernel(problem, k, start, working_sets, snapshots, rules, compiled)
    if found is None:
        found = _by_pytorch(_restricted(problem, working_sets), k, start, snapshots, rules)
    if nonneg and snapshots > 1:
        return _without_negatives(problem, found, snapshots, compiled)
    return found


def _by_kernel(
    problem: Problem,
    k: int,
    start: Tensor,
    working_sets: Tensor | None,
    snapshots: int,
    rules: _Rules,
    compiled: bool | None,
) -> LocalOptimum | None:
    y, operator = problem.y, problem.dictionary.operator
    if compiled is False or not y.is_cpu or not isinstance(operator, Dense):
        return None
    if in_transform() or not _snapshots_agree(problem, snapshots):
        return None
    # About how long PyTorch would take.
    rounds = (2 + 2 * k * rules.moves) * (1 + 2 * rules.detours + rules.restarts)
    seconds = rounds * (3e-4 + 2e-9 * len(y) * problem.n * (k + y.shape[-1] / 10))
    precision = str(y.dtype).removeprefix("torch.")
    kernel = _kernels.offer(precision, math.inf if compiled else seconds)
    if kernel is None:
        return None
    from ...kernel.cpu.local_search import driver  # It imports Numba.

    limit, penalty = rules.limit, rules.penalty
    options = (snapshots, rules.nonneg, rules.moves, rules.detours, rules.restarts)
    found = driver.search(kernel, problem, k, start, working_sets, limit, penalty, *options)
    support, values, misfit, *gains, moves = found.values()
    return LocalOptimum(support, values, misfit, moves, *gains)


def _restricted(problem: Problem, working_sets: Tensor | None) -> Problem:
    """The problem with a matrix for each sample, of the columns in its working set."""
    if working_sets is None:
        return problem
    norms = supports.gather(problem.column_norms, working_sets)
    own = Dictionary(Dense(problem.atoms(working_sets).mT), norms)
    return replace(problem, dictionary=own, column_norms=norms, column_scale=None, correlation=None)


def _snapshots_agree(problem: Problem, snapshots: int) -> bool:
    """Whether those of each sample are known to have the same columns."""
    if snapshots > 1 and problem.dictionary.operator.batch_shape:
        return False
    if snapshots == 1 or problem.mask is None:
        return True
    masks = problem.mask.unflatten(0, (-1, snapshots))
    return bool((masks == masks[:, :1]).all())


def _by_pytorch(
    problem: Problem, k: int, start: Tensor, snapshots: int, rules: _Rules
) -> LocalOptimum:
    width = max(k + rules.detours, start.shape[-1])
    budget = _CPU_CHUNK if problem.y.is_cpu else _ACCELERATOR_CHUNK
    entries = snapshots * (width + 1) * (max(problem.dictionary.operator.shape) + width)
    start, parts = supports.widen(start, width), []
    for samples in torch.arange(len(start), device=start.device).split(max(budget // entries, 1)):
        own = _select(problem, samples, len(start))
        parts.append(_search(own, start[samples], select_rows(rules, samples)))
    return LocalOptimum.joined(parts).widened(k)


def _search(problem: Problem, start: Tensor, rules: _Rules) -> LocalOptimum:
    """The best of all attempts and their detours."""
    count, margin = len(start), Tolerances.of(problem.y.dtype).margin
    best, least = None, torch.full_like(rules.penalty, torch.inf)
    done, moves = torch.zeros_like(least, dtype=torch.bool), torch.zeros_like(rules.limit)
    for samples, support in _attempts(problem, start, rules, done, moves):
        extra = torch.ones_like(samples)
        while len(samples):
            own, strict = _select(problem, samples, count), select_rows(rules, samples)
            now, cost, exact = _settle(own, support, strict)
            moves[samples] += now.iterations
            now = replace(now, iterations=moves[samples])
            better = cost < (1 - margin) * least[samples]
            best = now if best is None else best.updated(samples, now, better)
            least[samples] = cost.where(better, least[samples])
            done[samples] = better & (now.misfit <= exact)
            extra = extra.masked_fill(better, 1)
            going = (extra <= rules.detours) & ~done[samples]
            samples, support, extra = samples[going], now.support[going], extra[going]
            if len(samples):
                nothing, limit = torch.zeros_like(cost[going]), supports.size(support) + extra
                loose = replace(rules, limit=limit, penalty=nothing)
                wide = _settle(_select(problem, samples, count), support, loose)[0]
                moves[samples] += wide.iterations
                support, extra = wide.support, 2 * extra
    assert best is not None
    return best


def _attempts(
    problem: Problem, start: Tensor, rules: _Rules, done: Tensor, moves: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """The samples that are not `done`, and their start; then likewise for each restart."""
    (count, width), margin = start.shape, Tolerances.of(problem.y.dtype).margin
    samples = torch.arange(count, device=start.device)
    if not rules.restarts:
        yield samples, start
        return
    alone = Tableau.of(problem, torch.full_like(start, supports.EMPTY), 1).additions(rules.nonneg)
    gains, ranked = alone.sort(descending=True, stable=True)
    least = torch.full_like(rules.penalty, torch.inf)
    for attempt in range(min(rules.restarts + 1, problem.n)):
        if attempt:
            if not len(samples := (~done & (gains[:, attempt] > 0)).nonzero()[:, 0]):
                return
            start = supports.widen(ranked[samples, attempt, None], width)
        if rules.nonneg:
            yield samples, start
            continue
        tableau = Tableau.of(_select(problem, samples, count), start, width)
        moves[samples] += _select_forward(tableau, select_rows(rules, samples))
        cost = tableau.misfit + rules.penalty[samples] * tableau.size
        better = cost < (1 - margin) * least[samples]
        counts = better if attempt else supports.size(start) == 0
        least[samples] = cost.where(counts, least[samples])
        yield samples[better], tableau.support[better]


def _select_forward(tableau: Tableau, rules: _Rules) -> Tensor:
    """Add columns while that gains enough and the misfit stays accurate. Returns how many."""
    tolerances, before = tableau.tolerances, tableau.size
    floor = tolerances.cancellation * tableau.energy
    threshold = rules.penalty.maximum(tolerances.exact * tableau.energy)
    while True:
        gain, column = tableau.additions(nonneg=False).max(-1)
        adding = (tableau.size < rules.limit) & (tableau.misfit > floor) & (gain > threshold)
        if not adding.any():
            return tableau.size - before
        tableau.enter(column.masked_fill(~adding, supports.EMPTY))


def _settle(problem: Problem, start: Tensor, rules: _Rules) -> tuple[LocalOptimum, Tensor, Tensor]:
    """A local optimum, its misfit with its columns' penalties, and the misfit of an exact fit.

    Each run of moves is checked on a new tableau, and kept only if it proves to have gained.
    """
    count, support, best = len(start), start, None
    samples = torch.arange(count, device=start.device)
    moves, least = torch.zeros_like(samples), torch.full_like(rules.penalty, torch.inf)
    exact = torch.zeros_like(least)
    while True:
        own = select_rows(rules, samples)
        tableau = Tableau.of(_select(problem, samples, count), support, start.shape[-1])
        while _restrict(tableau, own, torch.ones_like(tableau.inflation[:, 0])):
            tableau = Tableau.of(tableau.problem, tableau.support, start.shape[-1])
        exact[samples] = tableau.round_off
        cost = tableau.misfit + own.penalty.maximum(tableau.round_off) * tableau.size
        better, found = cost < least[samples], _report(tableau, own.nonneg, moves[samples])
        best = found if best is None else best.updated(samples, found, better)
        least[samples] = cost.minimum(least[samples])
        if not rules.moves or not len(going := better.nonzero()[:, 0]):
            return best, least, exact
        support, made = _descend(tableau.select(going), select_rows(own, going))
        moves[samples[going]] += made
        support, samples = support[made > 0], samples[going[made > 0]]
        if not len(samples):
            return best, least, exact


def _descend(tableau: Tableau, rules: _Rules) -> tuple[Tensor, Tensor]:
    """Move while that gains and the tableau stays accurate. Returns the support and the moves."""
    support, tolerances = tableau.support.clone(), tableau.tolerances
    samples = torch.arange(len(support), device=support.device)
    made = torch.zeros_like(samples)
    while True:
        round_off = tableau.round_off
        threshold = rules.penalty.maximum(round_off)
        accurate = tableau.error_growth <= tolerances.most_error_growth
        accurate &= made[samples] <= 4 * rules.limit + 32
        accurate &= tableau.misfit >= tolerances.cancellation * tableau.measured
        gain, column = tableau.additions(rules.nonneg).max(-1)
        moving = accurate & (tableau.size < rules.limit) & (tableau.misfit > 0) & (gain > threshold)
        column = column.masked_fill(~moving, supports.EMPTY)
        if not moving.any():  # Exchanges are expensive, so wait until no sample can add.
            loss, weakest = tableau.weakest()
            gains, entering = tableau.best_exchanges(rules.nonneg)
            gain, slot = gains.max(-1)
            drops = loss < (1 - tolerances.margin) * threshold
            improves = gain > round_off.maximum(tolerances.margin * tableau.misfit)
            moving = accurate & (drops | improves)
            support[samples] = tableau.support
            if not len(going := moving.nonzero()[:, 0]):
                return support, made
            column = entering.gather(-1, slot[:, None])[:, 0].masked_fill(drops, supports.EMPTY)
            tableau, rules = tableau.select(going), select_rows(rules, going)
            samples, moving, column = samples[going], moving[going], column[going]
            tableau.leave(weakest.where(drops, slot)[going])
        feasible = tableau.values[:, 0, 0].real.clamp(min=0)
        tableau.enter(column)
        if rules.nonneg:
            _restrict(tableau, rules, feasible)
        made[samples] += moving


def _restrict(tableau: Tableau, rules: _Rules, feasible: Tensor) -> bool:
    """Drop columns until the rules hold, and say whether any were.

    As in Lawson and Hanson's method, the first negative value to go is the one that first reaches
    zero on the way from a `feasible (B, w)` point, so the misfit never rises above that point's.
    """
    dropped = False
    while True:
        slot = tableau.weakest()[1].masked_fill(tableau.size <= rules.limit, supports.EMPTY)
        if rules.nonneg:
            values = tableau.values[:, 0, 0]
            shares = torch.where(feasible > 0, feasible / (feasible - values), 0)
            negative = (values <= 0) & (tableau.support != supports.EMPTY)
            reach, blocking = shares.masked_fill(~negative, torch.inf).min(-1)
            slot = blocking.where(negative.any(-1), slot)
            feasible = feasible.lerp(values, reach.nan_to_num(posinf=0)[:, None])
        if (slot == supports.EMPTY).all():
            return dropped
        tableau.leave(slot)
        dropped = True


def _report(tableau: Tableau, nonneg: bool, moves: Tensor) -> LocalOptimum:
    order = (tableau.support == supports.EMPTY).argsort(dim=-1, stable=True)
    values = tableau.values.flatten(1, 2)
    values = values.gather(-1, order[:, None].expand_as(values))
    gain, competitor = tableau.best_exchanges(nonneg)
    return LocalOptimum(
        tableau.support.gather(-1, order),
        (values.clamp(min=0) if nonneg else values).flatten(0, 1),
        tableau.misfit,
        moves,
        tableau.inflation.amax(1).gather(-1, order),
        gain.gather(-1, order),
        competitor.gather(-1, order),
        tableau.additions(nonneg).amax(-1),
    )


def _select(problem: Problem, samples: Tensor, count: int) -> Problem:
    """The problem of some of its `count` samples."""
    if len(samples) == count:
        return problem
    return problem.select(rows_of(samples, len(problem.y) // count))


def _without_negatives(
    problem: Problem, found: LocalOptimum, snapshots: int, compiled: bool | None
) -> LocalOptimum:
    """`found`, where each snapshot leaves at zero the columns that it would make negative."""
    shared, k = found.support.repeat_interleave(snapshots, 0), found.support.shape[-1]
    own = local_search(problem, k, shared, nonneg=True, moves=False, compiled=compiled)
    values = supports.gather(supports.scatter(own.values, own.support, problem.n), shared)
    return replace(found, values=values, misfit=own.misfit.view(-1, snapshots).sum(-1))
