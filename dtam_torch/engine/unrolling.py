"""Every step's iterate, for a loss to sit on each."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.precision import full_precision
from ..core.problem import Problem
from ..core.state import State
from .gradients import recording, with_gradients
from .loop import Step
from .outcome import warn_of_invalid
from .plan import Plan, operator_for


def unroll(
    steps: Iterable[Step],
    start: Callable[[Problem, Tensor | None], State],
    plan: Plan,
    batch: Batch,
    trained: list[Tensor],
) -> Iterator[State]:
    """Run each step on the whole batch, and yield its state in the user's scale and shape."""
    device = batch.y.device
    invalid = ~batch.measured()[1]
    warn_of_invalid(invalid, stacklevel=2)
    with full_precision(device), recording(plan, trained):
        running = [(problem, start(problem, chunk.x0)) for chunk, problem in plan.problems(batch)]
    for count, step in enumerate(steps, 1):
        # No context is held across the yield, where it would reach into the caller's code.
        with full_precision(device):
            with recording(plan, trained):
                running = [(problem, problem.resume(step(problem, s))) for problem, s in running]
                x, support = _joined(running, batch, plan.operator.shape[1])
            x = with_gradients(plan, batch, x, trained)
            residual = _residual(plan, batch, x)
        x, residual = (value.masked_fill(invalid[:, None], torch.nan) for value in (x, residual))
        x, support, residual = (v.view(*batch.shape, v.shape[-1]) for v in (x, support, residual))
        logits = _logits(running, batch)
        yield State(x, support, residual, iteration=count, logits=logits)


def _joined(running: list[tuple[Problem, State]], batch: Batch, n: int) -> tuple[Tensor, Tensor]:
    """The chunks' `x` in the user's scale, and their supports."""
    if not running:
        return batch.y.new_zeros(0, n), batch.y.new_zeros(0, 1, dtype=torch.long)
    width = max(state.support.shape[-1] for _, state in running)
    return (
        torch.cat([problem.to_user_scale(state.x) for problem, state in running]),
        torch.cat([supports.widen(state.support, width) for _, state in running]),
    )


def _logits(running: list[tuple[Problem, State]], batch: Batch) -> Tensor | None:
    parts = [state.logits for _, state in running if state.logits is not None]
    return torch.cat(parts).view(*batch.shape, -1) if parts else None


def _residual(plan: Plan, batch: Batch, x: Tensor) -> Tensor:
    residual = batch.measured()[0] - operator_for(plan.operator, batch)(x)
    return residual if batch.mask is None else residual * batch.mask
