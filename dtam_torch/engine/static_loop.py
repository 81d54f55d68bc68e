"""The static form's loop. No sample leaves the batch; one that has stopped keeps its result."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..core import supports
from ..core.internals import are_constants, in_transform
from ..core.problem import Problem
from ..steps.static import unpacked
from .loop import Step
from .stopping import RUNNING, Progress, StoppingRule


class Carry(NamedTuple):
    """What passes between layers: the iterate, the one to return, and each sample's record."""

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


def run_every_layer(
    layers: Iterable[Step], problem: Problem, tol: Tensor, rule: StoppingRule
) -> tuple[Carry, Tensor]:
    """What the last layer leaves, and the residual norm `(B,)` that counts as converged."""
    values = problem.y.new_zeros(problem.y.shape[0], problem.k)
    support = torch.full_like(values, supports.EMPTY, dtype=torch.long)
    state = unpacked(problem, support[:, :0], values[:, :0], problem.y)
    start = Progress.start(rule, problem, state, tol)
    iterate = (support[:, :0], values[:, :0], problem.y, state.x)
    record = (start.residual_norm, start.failures, start.status, torch.zeros_like(start.status))
    carry = Carry(*iterate, support, values, *record)
    for layer in layers:
        repeats = carry.support.shape[-1] == problem.k and _shares_compiled_code(layer, rule)
        advance = _advance_as_a_region if repeats else _advance
        carry = Carry(*advance(layer, problem, rule, start.target, *carry))
    return carry, start.target


def _advance(
    layer: Step, problem: Problem, rule: StoppingRule, target: Tensor, *tensors: Tensor
) -> tuple[Tensor, ...]:
    carry = Carry(*tensors)
    gradient = None if carry.support.shape[-1] else problem.correlation
    old = unpacked(problem, carry.support, carry.values, carry.residual)
    new = layer(problem, replace(old, memory=carry.memory, gradient=gradient))
    progress = Progress(old.x, carry.best_norm, target, carry.failures, carry.status)
    progress, better = progress.judge(rule, problem, old, new)

    running, values = carry.status == RUNNING, cast(Tensor, new.values)
    taken = (running & better)[:, None]
    return (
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


# Once supports are full, equal layers are the same graph, which is then compiled only once.
_advance_as_a_region = torch.compiler.nested_compile_region(_advance)


def _shares_compiled_code(layer: Any, rule: StoppingRule) -> bool:
    """An exported file and `vmap` need a flat graph, and a region takes no symbolic float."""
    if not torch.compiler.is_dynamo_compiling() or torch.compiler.is_exporting():
        return False
    return not in_transform() and are_constants([rule.min_change, *vars(layer.mean).values()])
