"""`DTAMNet.unroll`: the iterate after every step, so that a loss can use each."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.precision import full_precision
from ..core.problem import Problem
from ..core.state import State
from .gradients import recording, with_gradients
from .groups import Groups
from .loop import Start, Step
from .outcome import warn_of_invalid
from .plan import Plan, operator_for


def unroll(
    steps: Iterable[Step],
    start: Start,
    plans: list[Plan],
    groups: Groups,
    batch: Batch,
    trained: list[Tensor],
) -> Iterator[State]:
    """Run each step on the whole batch, and yield its state in the user's scale and shape."""
    invalid = ~batch.measured()[1]
    warn_of_invalid(invalid, stacklevel=2)

    def shaped(parts: list[Tensor], fill: bool = False) -> Tensor:
        value = groups.join(parts)
        value = value.masked_fill(invalid[:, None], torch.nan) if fill else value
        return value.view(*batch.shape, value.shape[-1])

    pairs = zip(plans, groups.parts, strict=True)
    runs = [_states(steps, start, plan, samples, trained) for plan, (_, samples) in pairs]
    for count, states in enumerate(zip(*runs, strict=True), 1):
        logits = [state.logits for state in states if state.logits is not None]
        yield State(
            shaped([state.x for state in states], fill=True),
            shaped(_equally_wide([state.support for state in states])),
            shaped([state.residual for state in states], fill=True),
            iteration=count,
            logits=shaped(logits) if logits else None,
        )


def _states(
    steps: Iterable[Step], start: Start, plan: Plan, batch: Batch, trained: list[Tensor]
) -> Iterator[State]:
    """The flat states of one plan, in the user's scale."""
    device = batch.y.device
    with full_precision(device), recording(plan, trained):
        running = [(problem, start(problem, chunk.x0)) for chunk, problem in plan.problems(batch)]
    for step in steps:
        # No context is held across the yield, where it would apply to the caller's code.
        with full_precision(device):
            with recording(plan, trained):
                running = [(problem, problem.resume(step(problem, s))) for problem, s in running]
                x, support = _joined(running, batch, plan.operator.shape[1])
            x = with_gradients(plan, batch, x, trained)
            residual = _residual(plan, batch, x)
        logits = [state.logits for _, state in running if state.logits is not None]
        yield State(x, support, residual, logits=torch.cat(logits) if logits else None)


def _joined(running: list[tuple[Problem, State]], batch: Batch, n: int) -> tuple[Tensor, Tensor]:
    """The chunks' `x` in the user's scale, and their supports."""
    if not running:
        return batch.y.new_zeros(0, n), batch.y.new_zeros(0, 1, dtype=torch.long)
    return (
        torch.cat([problem.to_user_scale(state.x) for problem, state in running]),
        torch.cat(_equally_wide([state.support for _, state in running])),
    )


def _equally_wide(parts: list[Tensor]) -> list[Tensor]:
    width = max(part.shape[-1] for part in parts)
    return [supports.widen(part, width) for part in parts]


def _residual(plan: Plan, batch: Batch, x: Tensor) -> Tensor:
    residual = batch.measured()[0] - operator_for(plan.operator, batch)(x)
    return residual if batch.mask is None else residual * batch.mask
