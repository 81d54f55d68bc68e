"""The loop that every solver shares. Samples that have stopped leave the batch."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch, select_rows
from ..core.problem import Problem
from ..core.scaling import plain_norm
from ..core.state import State
from ..recovery import History
from .outcome import Entries, Outcome, join_histories
from .plan import Plan
from .stopping import RUNNING, Convergence, StoppingRule, final_status

Step = Callable[[Problem, State], State]
# The state before the first step, from a problem and its warm start `x0`.
Start = Callable[[Problem, Tensor | None], State]


def initial_state(problem: Problem, x0: Tensor | None) -> State:
    """Zero, or least squares on the `k` strongest columns of `x0`. The memory is zero."""
    zeros = problem.y.new_zeros(len(problem.y), problem.n)
    if x0 is None:
        support = torch.full((len(zeros), 1), supports.EMPTY, device=zeros.device)
        return State(zeros, support, problem.y, memory=zeros.clone())
    support = supports.strongest(x0, problem.column_norms.detach(), problem.k)
    return replace(problem.project(support), memory=zeros)


def solve_in_chunks(
    steps: Callable[[], Iterable[Step]],
    start: Start,
    plan: Plan,
    batch: Batch,
    rule: StoppingRule,
    history: bool,
    most_nonzeros: int,
) -> Outcome:
    """Run `iterate` on one chunk at a time. A sparse result has `most_nonzeros` entries."""
    y, width = batch.y, most_nonzeros if plan.sparse else plan.operator.shape[1]
    x, residual_norm = y.new_empty(len(y), width), y.real.new_empty(len(y))
    indices = y.new_empty(len(y), width * plan.sparse, dtype=torch.long)
    iterations, status = (y.new_empty(len(y), dtype=torch.long) for _ in range(2))
    traces, rows = [], slice(0, 0)
    for chunk, problem in plan.problems(batch):
        part = iterate(steps(), problem, start(problem, chunk.x0), chunk.tol, rule, history)
        valid = chunk.measured()[1]
        part = part if valid.all() else part.invalidated(~valid)
        rows, values = slice(rows.stop, rows.stop + len(chunk)), part.x
        if plan.sparse:
            indices[rows] = columns = _nonzero_columns(values.detach(), width)
            values = values.gather(-1, columns)
        if len(chunk) == len(y):
            x = values
        else:
            x[rows] = values
        residual_norm[rows] = part.residual_norm
        iterations[rows], status[rows] = part.iterations, part.status
        traces += [part.history] if part.history else []
    trace = join_histories(traces or [History(x[None], residual_norm[None])]) if history else None
    entries = Entries(indices, x) if plan.sparse else None
    return Outcome(x, residual_norm, iterations, status, trace, entries)


def iterate(
    steps: Iterable[Step],
    problem: Problem,
    state: State,
    tol: Tensor,
    rule: StoppingRule,
    history: bool,
) -> Outcome:
    """Run `steps` from `state` until each sample stops; the outcome is in the user's scale."""
    full = problem = problem if rule.early_stop else replace(problem, early_stop=False)
    progress = Convergence.start(rule, problem, state, tol)
    rows, target = torch.arange(len(tol), device=tol.device), progress.target
    x, residual_norm = torch.empty_like(state.x), torch.zeros_like(tol)
    iterations, status = torch.zeros_like(rows), torch.zeros_like(rows)
    trace = [(state.x.detach(), plain_norm(state.residual))]

    def store(places: Tensor, finished: Convergence, count: int) -> None:
        nonlocal x
        if len(places) == len(x):  # No sample has left before, so they are in order.
            x = finished.result(rule)
        else:
            x[places] = finished.result(rule)
        residual_norm[places] = finished.residual_norm
        iterations[places], status[places] = count, finished.status

    count = 0
    for step in steps:
        running = (progress.status == RUNNING).nonzero()[:, 0] if rule.early_stop else rows
        if not len(running):
            break
        if len(running) < len(rows):
            # Sorting finds the finished samples without a second synchronisation.
            done = progress.status.argsort()[len(running) :]
            store(rows[done], select_rows(progress, done), count)
            rows, problem = rows[running], problem.select(running)
            state, progress = select_rows(state, running), select_rows(progress, running)
        old, state = state, problem.resume(step(problem, state))
        progress = progress.update(rule, problem, old, state)
        count += 1
        if history:
            xs = trace[-1][0].index_copy(0, rows, state.x.detach())
            trace.append((xs, trace[-1][1].index_copy(0, rows, plain_norm(state.residual))))

    store(rows, progress, count)
    x, residual_norm = full.projection.finish(full, x, residual_norm)
    if full.penalty:
        residual_norm = plain_norm(full.y - full.measure(x))
    return Outcome(
        full.to_user_scale(x),
        residual_norm * full.y_norm.detach(),
        iterations,
        final_status(status, residual_norm, target),
        _as_history(full.detached(), trace) if history else None,
    )


def _nonzero_columns(x: Tensor, width: int) -> Tensor:
    """`width` distinct columns for each row of `x (B, n)`, which include all its nonzeros."""
    sizes, columns = x.abs().topk(min(width + 1, x.shape[-1]))
    if (sizes[:, width:] > 0).any():
        raise ValueError(
            f"sparse=True holds {width} entries a sample, but a custom layer, hook or module "
            "left more nonzeros than that; pass sparse=False"
        )
    return columns[:, :width]


def _as_history(problem: Problem, trace: list[tuple[Tensor, Tensor]]) -> History:
    """Entry 0 is the starting point; the solver drops it once the chunks are joined."""
    return History(
        torch.stack([problem.to_user_scale(x) for x, _ in trace]),
        torch.stack([norm * problem.y_norm for _, norm in trace]),
    )
