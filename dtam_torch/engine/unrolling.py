"""`DTAMNet.unroll`: the iterate after every step, so that a loss can use each."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..core import supports
from ..core.batch import Batch
from ..core.precision import full_precision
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

    def join(parts: list[Tensor]) -> Tensor:
        return groups.join(parts).view(*batch.shape, parts[0].shape[-1])

    pairs = zip(plans, groups.parts, strict=True)
    runs = [_states(steps, start, plan, samples, trained) for plan, (_, samples) in pairs]
    for count, states in enumerate(zip(*runs, strict=True), 1):
        state = _joined(states, join)
        x = state.x.masked_fill(invalid.view(*batch.shape, 1), torch.nan)
        residual = state.residual.masked_fill(invalid.view(*batch.shape, 1), torch.nan)
        yield replace(state, x=x, residual=residual, iteration=count)


def _states(
    steps: Iterable[Step], start: Start, plan: Plan, batch: Batch, trained: list[Tensor]
) -> Iterator[State]:
    """The flat states of one plan, in the user's scale."""
    device, operator = batch.y.device, plan.operator
    no_columns = batch.y.new_zeros(0, 1, dtype=torch.long)
    empty = State(batch.y.new_zeros(0, operator.shape[1]), no_columns, batch.y)
    with full_precision(device), recording(plan, trained):
        running = [(problem, start(problem, chunk.x0)) for chunk, problem in plan.problems(batch)]
    for step in steps:
        # No context is held across the yield, where it would apply to the caller's code.
        with full_precision(device):
            with recording(plan, trained):
                running = [(problem, problem.resume(step(problem, s))) for problem, s in running]
                chunks = [replace(s, x=problem.to_user_scale(s.x)) for problem, s in running]
                state = _joined(chunks or [empty], torch.cat)
            x = with_gradients(plan, batch, state.x, trained)
            residual = batch.measured()[0] - operator_for(operator, batch)(x)
        residual = residual if batch.mask is None else residual * batch.mask
        yield replace(state, x=x, residual=residual)


def _joined(states: Sequence[State], join: Callable[[list[Tensor]], Tensor]) -> State:
    """One state from those of several sets of samples."""
    width = max(state.support.shape[-1] for state in states)
    logits = [state.logits for state in states if state.logits is not None]
    return State(
        join([state.x for state in states]),
        join([supports.widen(state.support, width) for state in states]),
        join([state.residual for state in states]),
        logits=join(logits) if logits else None,
    )
