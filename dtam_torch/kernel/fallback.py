"""The layers, run from the plain numbers that a kernel reads."""

import torch

from ..core.batch import Batch
from ..core.state import State
from ..core.supports import EMPTY
from ..engine.loop import iterate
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
    parts = []
    for chunk, problem in plan.problems(batch):
        zeros = problem.y.new_zeros(len(chunk), problem.n)
        nothing = torch.full_like(zeros[:, :1], EMPTY, dtype=torch.long)
        start = State(zeros, nothing, problem.y, memory=zeros)
        parts.append(iterate(layers, problem, start, chunk.tol, rule, history))
    width = plan.k if plan.sparse else plan.operator.shape[1]
    return Outcome.joined(parts, batch.y, width, history, plan.sparse)
