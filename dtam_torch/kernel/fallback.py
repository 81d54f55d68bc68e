"""The layers, run from the plain numbers that a kernel reads."""

from ..core.batch import Batch
from ..engine.loop import initial_state, solve_in_chunks
from ..engine.outcome import Outcome
from ..engine.plan import Plan
from ..engine.stopping import StoppingRule
from ..layer import DTAMLayer
from .schedule import Schedule


def solve_by_layers(
    plan: Plan, batch: Batch, schedule: Schedule, rule: StoppingRule, history: bool
) -> Outcome:
    """What a kernel gives for valid samples, a start from zero and the default mean."""
    layers = [DTAMLayer(*pair) for pair in zip(schedule.gammas, schedule.betas, strict=True)]
    return solve_in_chunks(lambda: layers, initial_state, plan, batch, rule, history, plan.k)
