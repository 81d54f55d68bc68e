"""DTAM on a task: `DTAMNet` itself, or its steps with a ranking and projection to match."""

from copy import copy
from dataclasses import replace
from functools import cache, partial
from itertools import repeat
from typing import cast

import torch
from torch import Tensor, nn

from ..core import supports
from ..core.problem import Problem
from ..core.scaling import divide
from ..core.state import State
from ..engine.loop import iterate
from ..engine.stopping import StoppingRule
from ..layer import DTAMLayer
from ..network import DTAMNet
from ..numerics.qp import QP, solve_qp, solve_qp_matrix_free
from ..operators import Identity, Operator
from ..steps.compression import keep_largest
from ..steps.memory import followed_gradient, remember
from ..steps.top_q import top_q
from .problem import SearchTask, SparseFit

DEPTH = 50
_RULE = StoppingRule(early_stop=True, min_change=None, patience=4)
_PAPER = DTAMLayer()


def descend(task: SearchTask, k: int, start: Tensor | None = None, depth: int = DEPTH) -> SparseFit:
    """At most `k` units by DTAM, from the strongest of `start (B·L, n)` or from zero."""
    if task.structure.grouped:
        return descend_constrained(task, k, start, depth)
    problem, scale, nonneg = task.problem, task.problem.column_scale, task.structure.nonneg
    if start is None and task.request is not None:
        # On the user's own numbers, so that the result is the one that `DTAMNet` gives them.
        given = task.request.batch
        out = _paper_network(task.request.operator, k, depth, nonneg)._run(
            given.y, given.mask, None, None, history=False, sparse=True
        )[0]
        assert out.entries is not None
        support = out.entries.indices
        values = divide(out.x * task.norms_on(support)[:, 0], problem.y_norm[:, None])
        # Rounded down, or it could come back larger than it was.
        norm = divide(out.residual_norm, problem.y_norm).nextafter(values.real.new_zeros(()))
        if not out.sound:
            lost = ~values.isfinite().all(-1)
            values = values.masked_fill(lost[:, None], 0)
            norm = torch.where(lost, task.empty_fit().residual_norm, norm)
    else:
        start = start if start is None or scale is None else start * scale
        net = _paper_network(task.operator, k, depth, nonneg)
        out = net._run(problem.y, problem.mask, start, None, history=False, sparse=True)[0]
        assert out.entries is not None
        support, norm = out.entries.indices, out.residual_norm
        values = out.x if scale is None else divide(out.x, scale.gather(-1, support))
    return SparseFit(
        support.masked_fill(values == 0, supports.EMPTY), values[:, None], norm, out.iterations
    )


def _paper_network(operator: Operator, k: int, depth: int, nonneg: bool) -> DTAMNet:
    """The default `DTAMNet`, without building its layers anew or checking `A` a second time."""
    net = copy(_template(depth))
    vars(net).update(A=operator, k=k, nonneg=nonneg)  # The template's submodules stay as they are.
    return net


@cache
def _template(depth: int) -> DTAMNet:
    net = DTAMNet(Identity(1), 1, depth=1)
    net.layers = nn.ModuleList([_PAPER] * depth)
    return net


def descend_constrained(
    task: SearchTask,
    k: int,
    start: Tensor | None = None,
    depth: int = DEPTH,
    like: DTAMLayer = _PAPER,
) -> SparseFit:
    """`descend` by steps that rank whole units, and keep to the allowed signs throughout.

    They have the γ, β and mean of the layer `like`.
    """
    structure, problem = task.structure, task.problem
    start = problem.y.new_zeros(len(problem.y), problem.n) if start is None else start
    units = supports.largest(structure.merit(start, problem.y.shape[-1]), k)[1]
    first = _state(task, task.fit_on(units, start), torch.zeros_like(start))
    tol = torch.zeros_like(problem.y_norm)
    steps = repeat(partial(_iteration, like, task, k), depth)
    outcome = iterate(steps, _unscaled(problem), first, tol, _RULE, history=False)
    return replace(task.fit_of(outcome.x), iterations=outcome.iterations[:: structure.snapshots])


def _unscaled(problem: Problem) -> Problem:
    """The problem with its own scale as the user's, so that the loop's result stays in it."""
    ones = torch.ones_like(problem.y_norm)
    return replace(problem, y_norm=ones, column_norms=ones[:1].expand(len(ones), problem.n))


def _state(
    task: SearchTask, fit: SparseFit, memory: Tensor, searched: Tensor | None = None
) -> State:
    """Each row holds its whole sample's units and residual norm, so that they stop together."""
    repeated, x = task.structure.repeat, task.x(fit)
    return State(
        x,
        repeated(task.structure.units(fit.support)),
        repeated(fit.residual_norm)[:, None],
        memory,
        searched=None if searched is None else repeated(searched),
        gradient=task.problem.correlate(task.problem.y - task.problem.measure(x)),
    )


def _iteration(like: DTAMLayer, whole: SearchTask, k: int, problem: Problem, state: State) -> State:
    structure, m, gradient = whole.structure, problem.y.shape[-1], problem.gradient(state)
    places = whole.places[: len(problem.y) // structure.snapshots]
    task = SearchTask(problem, structure, k, None, None, places, whole.coherent)
    memory = remember(cast(Tensor, state.memory), gradient, like.beta)
    proposed = top_q(structure.merit(memory, m), k, float(like.gamma), like.mean)
    units = supports.union(state.support[:: structure.snapshots], proposed, structure.count)
    if units.shape[-1] > k:
        crowded = (supports.size(units) > k).nonzero()[:, 0]
        moved = supports.scatter(proposed != supports.EMPTY, proposed, structure.count)
        u = (state.x + structure.allowed(memory) * structure.spread(moved))[structure.rows(crowded)]
        strength = supports.gather(structure.strength(u), units[crowded])
        weights = _relaxed_weights(task.select(crowded), units[crowded], u, strength, k)
        kept = keep_largest(units[crowded], weights * strength, k)
        units = units[:, :k].index_copy(0, crowded, kept)
    searched = followed_gradient(structure.merit(gradient, m), proposed)
    return _state(task, task.fit_on(units, state.x), memory, searched)


def _relaxed_weights(
    task: SearchTask, units: Tensor, u: Tensor, strength: Tensor, k: int
) -> Tensor:
    """The compression QP with one weight for each of the `units (B, p)`, in `s = 1 − w`."""
    structure, width = task.structure, units.shape[-1]
    support = structure.repeat(structure.columns(units))
    problem = task.sized(support.shape[-1])
    slots = torch.arange(width, device=units.device).expand_as(units)
    owner = supports.gather(
        structure.spread(supports.scatter(slots, units, structure.count)), support
    )
    peak = strength.amax(-1, keepdim=True)
    values = supports.gather(u, support)
    misfit = divide(problem.misfit(support, values, None), structure.repeat(peak))
    values = divide(values, structure.repeat(peak))

    def by_unit(vectors: Tensor) -> Tensor:
        products = (values.conj() * vectors).real
        return structure.total(
            products.new_zeros(len(owner), width).scatter_add_(-1, owner, products)
        )

    def multiply(s: Tensor) -> Tensor:
        return by_unit(problem.gram_times(support, values * structure.repeat(s).gather(-1, owner)))

    upper = (units != supports.EMPTY).to(strength.dtype)
    total = upper.sum(-1) - k
    if not problem.projection.factorises:
        lengths = divide(strength, peak)
        return upper - solve_qp_matrix_free(multiply, lengths, by_unit(misfit), upper, total)
    members = values[..., None] * (owner[..., None] == slots[0])
    hessian = structure.total((members.mH @ problem.gram(support) @ members).real)
    return upper - solve_qp(QP(hessian, by_unit(misfit), upper, total))
