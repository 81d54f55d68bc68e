"""DTAM on a task: `DTAMNet` itself, or a layer that works on groups of entries."""

from dataclasses import replace
from functools import cache
from typing import Any, cast

import torch
from torch import Tensor, nn

from ..core import supports
from ..core.batch import Batch
from ..core.problem import Problem
from ..core.scaling import divide
from ..core.state import State
from ..engine.loop import iterate
from ..engine.outcome import Entries, Outcome
from ..engine.plan import Plan
from ..engine.solver import Solver
from ..engine.stopping import StoppingRule
from ..layer import DTAMLayer
from ..network import DTAMNet
from ..numerics.qp import QP, solve_qp, solve_qp_matrix_free
from ..operators import Operator
from ..steps.compression import keep_largest
from ..steps.memory import followed_gradient
from ..steps.top_q import top_q
from .arguments import Request
from .fit import SparseFit
from .task import SearchTask

DEPTH = 50
_RULE = StoppingRule(early_stop=True, min_change=None, patience=4)


class _DefaultNet(DTAMNet):
    """`DTAMNet` with its default settings, on arguments that have been checked already."""

    coherent: bool

    def __init__(self, A: Operator, k: int, depth: int, nonneg: bool, coherent: bool) -> None:
        super(Solver, self).__init__()
        vars(self).update(A=A, k=k, nonneg=nonneg, layers=_default_layers(depth))
        vars(self).update(tol=None, min_change=None, early_stop=True, coherent=coherent)

    def _plan(self, operator: Operator, batch: Batch, every_iterate: bool) -> Plan:
        # Among coherent columns round-off decides the fit, so it must not vary with the batch.
        return replace(super()._plan(operator, batch, every_iterate), may_pack=not self.coherent)


@cache
def _default_layers(depth: int) -> nn.ModuleList:
    return nn.ModuleList([DTAMLayer()] * depth)


def dtam_outcome(request: Request, k: int, depth: int = DEPTH, coherent: bool = False) -> Outcome:
    """The sparse outcome of `DTAMNet`, in the user's scale."""
    net = _DefaultNet(request.operator, k, depth, request.structure.nonneg, coherent)
    return net._run(request.batch.y, request.batch.mask, None, None, history=False, sparse=True)[0]


def descend(task: SearchTask, k: int, start: Tensor | None = None, depth: int = DEPTH) -> SparseFit:
    """At most `k` units by DTAM, from the strongest of `start (B·L, n)` or from zero."""
    if task.structure.grouped:
        return descend_on_units(task, k, start, depth)
    problem, scale, nonneg = task.problem, task.problem.column_scale, task.structure.nonneg
    if start is None and (given := task.request) is not None:
        # On the user's unscaled data, so that the result is exactly that of `DTAMNet`.
        out = given.outcome or dtam_outcome(given, k, depth, task.coherent)
        support = cast(Entries, out.entries).indices
        values = divide(out.x * task.norms_on(support), problem.y_norm[:, None])
        # Rounded down, so that scaling it back cannot make it larger.
        norm = divide(out.residual_norm, problem.y_norm).nextafter(values.real.new_zeros(()))
        if not out.sound:
            lost = ~values.isfinite().all(-1)
            values = values.masked_fill(lost[:, None], 0)
            norm = torch.where(lost, task.empty_fit().misfit, norm)
    else:
        start = start if start is None or scale is None else start * scale
        net = _DefaultNet(task.operator, k, depth, nonneg, task.coherent)
        out = net._run(problem.y, problem.mask, start, None, history=False, sparse=True)[0]
        support, norm = cast(Entries, out.entries).indices, out.residual_norm
        values = out.x if scale is None else divide(out.x, scale.gather(-1, support))
    support = support.masked_fill(values == 0, supports.EMPTY)
    return SparseFit(support, values, norm.square(), out.iterations)


def descend_on_units(
    task: SearchTask, k: int, start: Tensor | None, depth: int, **settings: Any
) -> SparseFit:
    """`descend` with a `_UnitLayer` of these `settings`."""
    structure, problem = task.structure, task.problem
    start = problem.y.new_zeros(len(problem.y), problem.n) if start is None else start
    units = supports.largest(structure.merit(start, problem.y.shape[-1]), k)[1]
    first = replace(_state(task, task.fit_on(units, start)), memory=torch.zeros_like(start))
    # The loop returns `x` in the user's scale, so make that the task's scale.
    ones = torch.ones_like(problem.y_norm)
    problem = replace(problem, y_norm=ones, column_norms=ones[:1].expand(len(ones), problem.n))
    layers = [_UnitLayer(task, k, **settings)] * depth
    outcome = iterate(layers, problem, first, 0 * ones, _RULE, history=False)
    return replace(task.fit_of(outcome.x), iterations=outcome.iterations[:: structure.snapshots])


class _UnitLayer(DTAMLayer):
    """An iteration whose supports hold units, and which keeps to the allowed signs."""

    def __init__(self, task: SearchTask, k: int, **settings: Any) -> None:
        super().__init__(**settings)
        self.task, self.structure, self.k = task, task.structure, k

    def top_q(self, problem: Problem, state: State, memory: Tensor) -> Tensor:
        merit = self.structure.merit(memory, problem.y.shape[-1])
        return top_q(merit, self.k, float(self.gamma), self.mean)

    def compress(self, problem: Problem, state: State, memory: Tensor, proposed: Tensor) -> Tensor:
        structure, k = self.structure, self.k
        units = supports.union(state.support[:: structure.snapshots], proposed, structure.count)
        if units.shape[-1] <= k:
            return units
        over = (supports.size(units) > k).nonzero()[:, 0]
        moved = supports.scatter(proposed != supports.EMPTY, proposed, structure.count)
        u = (state.x + structure.allowed(memory) * structure.spread(moved))[structure.rows(over)]
        strength = supports.gather(structure.strength(u), units[over])
        weights = _relaxed_weights(self._running(problem).select(over), units[over], u, strength, k)
        return units[:, :k].index_copy(0, over, keep_largest(units[over], weights * strength, k))

    def project(self, problem: Problem, state: State, support: Tensor) -> State:
        task = self._running(problem)
        return _state(task, task.fit_on(support, state.x))

    def _leave(self, problem: Problem, before: State, *steps: Any) -> State:
        memory, proposed, _, fitted = steps
        merit = self.structure.merit(problem.gradient(before), problem.y.shape[-1])
        searched = self.structure.repeat(followed_gradient(merit, proposed))
        return replace(fitted, memory=memory, searched=searched)

    def _running(self, problem: Problem) -> SearchTask:
        """The task of the samples that are still in the loop."""
        places = self.task.places[: len(problem.y) // self.structure.snapshots]
        return SearchTask(problem, self.structure, self.k, None, None, places, self.task.coherent)


def _state(task: SearchTask, fit: SparseFit) -> State:
    """Each row holds its whole sample's units and residual norm, so that they stop together."""
    repeat, x, problem = task.structure.repeat, task.x(fit), task.problem
    units, norm = repeat(task.structure.units(fit.support)), repeat(fit.misfit.sqrt())[:, None]
    return State(x, units, norm, gradient=problem.correlate(problem.y - problem.measure(x)))


def _relaxed_weights(
    task: SearchTask, units: Tensor, u: Tensor, strength: Tensor, k: int
) -> Tensor:
    """The compression QP with one weight for each of the `units (B, p)`, in `s = 1 − w`."""
    structure, width = task.structure, units.shape[-1]
    support = structure.repeat(structure.columns(units))
    problem = task.sized(support.shape[-1])
    slots = torch.arange(width, device=units.device).expand_as(units)
    owner = structure.spread(supports.scatter(slots, units, structure.count))
    owner = supports.gather(owner, support)
    peak = strength.amax(-1, keepdim=True)
    values = supports.gather(u, support)
    misfit = divide(problem.misfit(support, values, None), structure.repeat(peak))
    values = divide(values, structure.repeat(peak))

    def by_unit(vectors: Tensor) -> Tensor:
        products = (values.conj() * vectors).real
        return structure.total(supports.scatter(products, owner, width))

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
