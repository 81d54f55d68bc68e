"""The static form's loop. A sample that has stopped stays in the batch, and keeps its result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.loops import as_count, graph_can_loop, repeat
from ..core.state import State
from ..steps.static import settings_of
from ..steps.static_problem import Setting, StaticProblem, unpacked
from ..steps.top_q import share_for
from .loop import Step
from .stopping import RUNNING, Convergence, StoppingRule


class Carry(NamedTuple):
    """The loop's variables: the current iterate, the best one, and the stopping state."""

    support: Tensor
    values: Tensor
    residual: Tensor
    memory: Tensor
    best_support: Tensor
    best_values: Tensor
    best_norm: Tensor
    failures: Tensor
    status: Tensor
    iterations: Tensor


def run_layers(
    layers: Sequence[Any], problem: StaticProblem, tol: Tensor, rule: StoppingRule, incoherent: bool
) -> tuple[Carry, Tensor]:
    """The variables after the last layer, and the residual norm `(B,)` that counts as converged."""
    numbers = [(one.beta, share_for(one.gamma, problem.nonneg), one.mean) for one in layers]
    settings = settings_of(numbers, problem.k, incoherent)
    values = problem.y.new_zeros(problem.y.shape[0], problem.k)
    support = torch.full_like(values, supports.EMPTY, dtype=torch.long)
    state = State(values, support, problem.y, values=values)
    start = Convergence.start(rule, problem, state, tol)
    record = (start.residual_norm, start.failures, start.status, torch.zeros_like(start.status))
    memory = values.new_zeros(values.shape[0], problem.n)
    carry = Carry(support, values, problem.y, memory, support, values, *record)
    alike = all(one.score is layers[0].score and one.mean is layers[0].mean for one in layers)
    if graph_can_loop() and alike and len(layers) > 1:
        return _loop(layers[0], settings, problem, rule, start.target, carry), start.target
    # Outside a `while_loop`, supports can grow from zero slots, so the first layers cost less.
    if not problem.onnx:  # ONNX Runtime 1.22 gives a sum over an empty axis the wrong shape.
        carry = carry._replace(support=support[:, :0], values=values[:, :0])
    for layer, setting in zip(layers, settings, strict=True):
        own = replace(problem, setting=setting, slots=setting.most)
        carry = _advance(layer, own, rule, start.target, carry)
    return carry, start.target


def _loop(
    layer: Step,
    settings: list[Setting],
    problem: StaticProblem,
    rule: StoppingRule,
    target: Tensor,
    carry: Carry,
) -> Carry:
    """Run one layer with each of the `settings` in turn, until every sample has stopped."""

    def table(column: tuple[Any, ...]) -> Any:
        if len(set(column)) == 1:
            return column[0]
        return (target if isinstance(column[0], float) else carry.status).new_tensor(column)

    tables = [table(column) for column in zip(*settings, strict=True)]
    slots = max(setting.most for setting in settings)

    def advance(index: Tensor, *tensors: Tensor) -> Carry:
        setting = Setting(*(one[index][0] if isinstance(one, Tensor) else one for one in tables))
        own = replace(problem, setting=setting, slots=slots)
        return _advance(layer, own, rule, target, Carry(*tensors))

    def unfinished(*tensors: Tensor) -> Tensor:
        return (Carry(*tensors).status == RUNNING).any()

    return Carry(*repeat(advance, carry, as_count(len(settings), target.device), unfinished))


def _advance(
    layer: Step, problem: StaticProblem, rule: StoppingRule, target: Tensor, carry: Carry
) -> Carry:
    gradient = None if carry.support.shape[-1] else problem.correlation
    old = unpacked(problem, carry.support, carry.values, carry.residual)
    new = layer(problem, replace(old, memory=carry.memory, gradient=gradient))
    progress = Convergence(old.x, carry.best_norm, target, carry.failures, carry.status)
    progress, better = progress.assess(rule, problem, old, new)

    running, values = carry.status == RUNNING, cast(Tensor, new.values)
    taken = (running & better)[:, None]
    return Carry(
        new.support,
        values,
        new.residual,
        cast(Tensor, new.memory),
        supports.widen(new.support, problem.k).where(taken, carry.best_support),
        pad(values, (0, problem.k - values.shape[-1])).where(taken, carry.best_values),
        progress.residual_norm.where(running, carry.best_norm),
        progress.failures.where(running, carry.failures),
        progress.status.where(running, carry.status),
        carry.iterations + running,
    )
