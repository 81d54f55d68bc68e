"""The loop that every solver shares. Samples that have stopped leave the batch."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import torch
from torch import Tensor

from ..core.batch import select_rows
from ..core.problem import Problem
from ..core.state import State
from ..recovery import History, Status
from .outcome import Outcome
from .stopping import RUNNING, Convergence, StoppingRule

Step = Callable[[Problem, State], State]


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
    trace = [(state.x.detach(), _norm(state.residual))]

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
            trace.append((xs, trace[-1][1].index_copy(0, rows, _norm(state.residual))))

    store(rows, progress, count)
    x, residual_norm = full.projection.finish(full, x, residual_norm)
    if full.penalty:
        residual_norm = _norm(full.y - full.measure(x))
    status.masked_fill_(status == RUNNING, Status.MAX_DEPTH)
    status.masked_fill_(residual_norm <= target, Status.CONVERGED)
    return Outcome(
        full.to_user_scale(x),
        residual_norm * full.y_norm.detach(),
        iterations,
        status,
        _as_history(full.detached(), trace) if history else None,
    )


def _norm(residual: Tensor) -> Tensor:
    return torch.linalg.vector_norm(residual.detach(), dim=-1)


def _as_history(problem: Problem, trace: list[tuple[Tensor, Tensor]]) -> History:
    """Entry 0 is the starting point; the solver drops it once the chunks are joined."""
    return History(
        torch.stack([problem.to_user_scale(x) for x, _ in trace]),
        torch.stack([norm * problem.y_norm for _, norm in trace]),
    )
